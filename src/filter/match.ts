/** Finds the rule that decides a packet. `matches` in bpf/ringstack.bpf.c must give the same answers. */
import * as ipv4 from '../ipv4/header.ts';
import * as udp from '../udp/index.ts';
import { ANY_PROTOCOL, type CompiledRule, hasPorts, type Side } from './rule.ts';

export const NO_MATCH = -1;
/** TCP starts with the same two ports as UDP. */
const PORTS_LENGTH = 4;

function inPrefix(side: Side, address: number): boolean {
  return (address & side.mask) === side.address;
}

function inRange(side: Side, port: number): boolean {
  return port >= side.firstPort && port <= side.lastPort;
}

function portsMatch(rule: CompiledRule, frame: Uint8Array, ipAt: number): boolean {
  // Only the first fragment has ports. The others get the benefit of the doubt: without it they are useless.
  if (ipv4.fragmentOffset(frame, ipAt) !== 0) return !rule.drop;
  const headerLength = ipv4.headerLength(frame, ipAt);
  return (
    ipv4.totalLength(frame, ipAt) >= headerLength + PORTS_LENGTH &&
    inRange(rule.source, udp.sourcePort(frame, ipAt + headerLength)) &&
    inRange(rule.destination, udp.destinationPort(frame, ipAt + headerLength))
  );
}

/** The index of the first rule that matches, or `NO_MATCH`. */
export function firstMatch(rules: readonly CompiledRule[], frame: Uint8Array, ipAt: number): number {
  const protocol = ipv4.protocol(frame, ipAt);
  const source = ipv4.sourceAddress(frame, ipAt) | 0;
  const destination = ipv4.destinationAddress(frame, ipAt) | 0;
  for (let index = 0; index < rules.length; index++) {
    const rule = rules[index];
    if (!inPrefix(rule.source, source) || !inPrefix(rule.destination, destination)) continue;
    if (rule.protocol !== ANY_PROTOCOL && rule.protocol !== protocol) continue;
    if (!rule.needsPorts || (hasPorts(protocol) && portsMatch(rule, frame, ipAt))) return index;
  }
  return NO_MATCH;
}
