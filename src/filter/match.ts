/** Finds the rule that decides a packet. `matches` in bpf/ringstack.bpf.c must give the same answers. */
import { readU16, readU32 } from '../common/bytes.ts';
import { ANY_PROTOCOL, type CompiledRule, hasPorts, type Side } from './rule.ts';

export const NO_MATCH = -1;
const PORTS_LENGTH = 4;

function inPrefix(side: Side, address: number): boolean {
  return (address & side.mask) === side.address;
}

function inRange(side: Side, port: number): boolean {
  return port >= side.firstPort && port <= side.lastPort;
}

function portsMatch(rule: CompiledRule, frame: Uint8Array, ipAt: number): boolean {
  // Only the first fragment has ports. The others get the benefit of the doubt: without it they are useless.
  if ((readU16(frame, ipAt + 6) & 0x1fff) !== 0) return !rule.drop;
  const headerLength = (frame[ipAt] & 15) * 4;
  return (
    readU16(frame, ipAt + 2) >= headerLength + PORTS_LENGTH &&
    inRange(rule.source, readU16(frame, ipAt + headerLength)) &&
    inRange(rule.destination, readU16(frame, ipAt + headerLength + 2))
  );
}

/** The index of the first rule that matches, or `NO_MATCH`. */
export function firstMatch(rules: readonly CompiledRule[], frame: Uint8Array, ipAt: number): number {
  const protocol = frame[ipAt + 9];
  const source = readU32(frame, ipAt + 12) | 0;
  const destination = readU32(frame, ipAt + 16) | 0;
  for (let index = 0; index < rules.length; index++) {
    const rule = rules[index];
    if (!inPrefix(rule.source, source) || !inPrefix(rule.destination, destination)) continue;
    if (rule.protocol !== ANY_PROTOCOL && rule.protocol !== protocol) continue;
    if (!rule.needsPorts || (hasPorts(protocol) && portsMatch(rule, frame, ipAt))) return index;
  }
  return NO_MATCH;
}
