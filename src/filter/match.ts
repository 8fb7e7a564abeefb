/** Finds the rule that decides a packet. `matches` in bpf/ringstack.bpf.c must give the same answers. */
import { readU32 } from '../common/bytes.ts';
import * as ipv4 from '../ipv4/header.ts';
import { isDiscovery } from '../ipv6/discovery.ts';
import { HeaderChain } from '../ipv6/extensions.ts';
import * as ipv6 from '../ipv6/header.ts';
import * as udp from '../udp/header.ts';
import { ANY_PROTOCOL, type CompiledRule, hasPorts, type Side } from './rule.ts';

export const NO_MATCH = -1;
/** TCP starts with the same two ports as UDP. */
const PORTS_LENGTH = 4;
/** In place of where the ports are. */
const [CUT_OFF, LATER_FRAGMENT] = [-1, -2];

const chain = new HeaderChain();

const isIpv6 = (frame: Uint8Array, ipAt: number): boolean => frame[ipAt] >> 4 === 6;

export function totalLength(frame: Uint8Array, ipAt: number): number {
  return isIpv6(frame, ipAt) ? ipv6.totalLength(frame, ipAt) : ipv4.totalLength(frame, ipAt);
}

function inPrefix(side: Side, address: number): boolean {
  return (address & side.mask) === side.address;
}

function inIpv6Prefix(side: Side, frame: Uint8Array, at: number): boolean {
  if (!inPrefix(side, readU32(frame, at))) return false;
  for (const { address, mask } of side.rest) if ((readU32(frame, (at += 4)) & mask) !== address) return false;
  return true;
}

function inRange(side: Side, port: number): boolean {
  return port >= side.firstPort && port <= side.lastPort;
}

function findPorts(fragmentOffset: number, payloadAt: number, end: number): number {
  if (fragmentOffset !== 0) return LATER_FRAGMENT;
  return payloadAt + PORTS_LENGTH <= end ? payloadAt : CUT_OFF;
}

function portsMatch(rule: CompiledRule, protocol: number, frame: Uint8Array, portsAt: number): boolean {
  if (!hasPorts(protocol) || portsAt === CUT_OFF) return false;
  // Only the first fragment has ports. The others get the benefit of the doubt: without it they are useless.
  if (portsAt === LATER_FRAGMENT) return !rule.drop;
  return (
    inRange(rule.source, udp.sourcePort(frame, portsAt)) &&
    inRange(rule.destination, udp.destinationPort(frame, portsAt))
  );
}

function firstIpv4Match(rules: readonly CompiledRule[], frame: Uint8Array, ipAt: number): number {
  const protocol = ipv4.protocol(frame, ipAt);
  const source = ipv4.sourceAddress(frame, ipAt) | 0;
  const destination = ipv4.destinationAddress(frame, ipAt) | 0;
  const payloadAt = ipAt + ipv4.headerLength(frame, ipAt);
  const portsAt = findPorts(
    ipv4.fragmentOffset(frame, ipAt),
    payloadAt,
    ipAt + ipv4.totalLength(frame, ipAt),
  );
  for (let index = 0; index < rules.length; index++) {
    const rule = rules[index];
    if (!inPrefix(rule.source, source) || !inPrefix(rule.destination, destination)) continue;
    if (rule.version === 6 || (rule.protocol !== ANY_PROTOCOL && rule.protocol !== protocol)) continue;
    if (!rule.needsPorts || portsMatch(rule, protocol, frame, portsAt)) return index;
  }
  return NO_MATCH;
}

function firstIpv6Match(rules: readonly CompiledRule[], frame: Uint8Array, ipAt: number): number {
  const end = ipAt + ipv6.totalLength(frame, ipAt);
  chain.read(frame, ipAt, end);
  const { protocol, payloadAt } = chain;
  // The rules do not apply to neighbour discovery, as they do not to ARP.
  if (
    protocol === ipv6.PROTOCOL_ICMP &&
    !chain.isFragment &&
    payloadAt < end &&
    isDiscovery(frame[payloadAt])
  )
    return NO_MATCH;
  const portsAt = findPorts(chain.fragmentOffset, payloadAt, end);
  for (let index = 0; index < rules.length; index++) {
    const rule = rules[index];
    if (rule.version === 4 || (rule.protocol !== ANY_PROTOCOL && rule.ipv6Protocol !== protocol)) continue;
    if (!inIpv6Prefix(rule.source, frame, ipAt + ipv6.SOURCE)) continue;
    if (!inIpv6Prefix(rule.destination, frame, ipAt + ipv6.DESTINATION)) continue;
    if (!rule.needsPorts || portsMatch(rule, protocol, frame, portsAt)) return index;
  }
  return NO_MATCH;
}

/** The index of the first rule that matches, or `NO_MATCH`. */
export function firstMatch(rules: readonly CompiledRule[], frame: Uint8Array, ipAt: number): number {
  return isIpv6(frame, ipAt) ? firstIpv6Match(rules, frame, ipAt) : firstIpv4Match(rules, frame, ipAt);
}
