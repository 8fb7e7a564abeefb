/** An IPv6 address (RFC 4291) is 16 bytes, read in place at `(bytes, at)`, and text at the edge. */
import { invalidArgument } from '../common/arguments.ts';
import { equalBytes, readU16, readU32, toHex } from '../common/bytes.ts';
import { tryParseIpv6 as tryParse } from '../ip/address-text.ts';
import { PrefixTable } from '../ip/prefix-table.ts';

/** In bytes. */
export const ADDRESS_LENGTH = 16;
const GROUPS = 8;
/** Where an IPv4 address is, in an address that maps one. */
const MAPPED = 12;

/** Any form of RFC 4291 §2.2. A `%zone` is refused, since no packet can carry it. */
export function parseAddress(text: string, name = 'an IPv6 address'): Uint8Array {
  const address = tryParse(text);
  if (!address) throw invalidArgument(name, 'groups of hex digits with colons, such as 2001:db8::1', text);
  return address;
}

/** The shortest form: lower case, and `::` for the first of the longest runs of two or more zero groups. */
export function formatAddress(bytes: Uint8Array, at = 0): string {
  if (isMapped(bytes, at)) return `::ffff:${bytes.subarray(at + MAPPED, at + ADDRESS_LENGTH).join('.')}`;
  const groups: string[] = [];
  let [longest, end] = [0, 0];
  for (let index = 0, zeros = 0; index < GROUPS; index++) {
    const group = readU16(bytes, at + 2 * index);
    groups.push(group.toString(16));
    zeros = group === 0 ? zeros + 1 : 0;
    if (zeros > longest) [longest, end] = [zeros, index + 1];
  }
  if (longest < 2) return groups.join(':');
  return [groups.slice(0, end - longest).join(':'), groups.slice(end).join(':')].join('::');
}

/** An address, and how many of its first bits name the network. */
export interface Prefix {
  readonly address: Uint8Array;
  readonly prefixLength: number;
}

/** Reads `2001:db8::1/64`. The address keeps its host bits. */
export function parsePrefix(text: string, name = 'an IPv6 prefix'): Prefix {
  const [, groups, bits] = /^(.*)\/(0|[1-9]\d{0,2})$/.exec(text) ?? [];
  const address = tryParse(groups);
  if (!address || Number(bits) > 8 * ADDRESS_LENGTH)
    throw invalidArgument(name, 'an address and a prefix length, such as 2001:db8::1/64', text);
  return { address, prefixLength: Number(bits) };
}

/** A copy of `address` with zeros after its first `prefixLength` bits. */
export function networkOf(address: Uint8Array, prefixLength: number): Uint8Array {
  return Uint8Array.from(
    address.subarray(0, ADDRESS_LENGTH),
    (byte, index) => byte & (0xff00 >> Math.min(Math.max(prefixLength - 8 * index, 0), 8)),
  );
}

/** Whether the address at `at` is inside `prefix`. */
export function contains({ address, prefixLength }: Prefix, bytes: Uint8Array, at = 0): boolean {
  return equalBytes(networkOf(address, prefixLength), networkOf(bytes.subarray(at), prefixLength));
}

function startsWithZeros(bytes: Uint8Array, at: number, third: number): boolean {
  return readU32(bytes, at) === 0 && readU32(bytes, at + 4) === 0 && readU32(bytes, at + 8) === third;
}

/** `::`. */
export function isUnspecified(bytes: Uint8Array, at = 0): boolean {
  return startsWithZeros(bytes, at, 0) && readU32(bytes, at + 12) === 0;
}

/** `::ffff:0:0/96`: an IPv4 address, as an IPv6 socket shows it. */
export function isMapped(bytes: Uint8Array, at = 0): boolean {
  return startsWithZeros(bytes, at, 0xffff);
}

/** `ff00::/8`. */
export function isMulticast(bytes: Uint8Array, at = 0): boolean {
  return bytes[at] === 0xff;
}

/** `fe80::/10`, which means something on one link only. */
export function isLinkLocal(bytes: Uint8Array, at = 0): boolean {
  return (readU16(bytes, at) & 0xffc0) === 0xfe80;
}

/** Whether a host on a wire can have it: not `::`, `::1`, a group, or an IPv4 address in disguise. */
export function isValidSource(bytes: Uint8Array, at = 0): boolean {
  if (bytes[at] !== 0) return !isMulticast(bytes, at);
  return !isMapped(bytes, at) && !(startsWithZeros(bytes, at, 0) && readU32(bytes, at + 12) <= 1);
}

/** RFC 4291 §2.7.1: the group where neighbours ask for `address`. */
export function solicitedNode(address: Uint8Array): Uint8Array {
  return Uint8Array.of(0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, ...address.subarray(13, ADDRESS_LENGTH));
}

/** The MAC that Ethernet carries a group's packets to. */
export function multicastMac(group: Uint8Array): Uint8Array {
  return Uint8Array.of(0x33, 0x33, ...group.subarray(12, ADDRESS_LENGTH));
}

/** Longest-prefix match. Of two equal prefixes the first wins. */
export class RouteTable<Route extends Prefix> extends PrefixTable<Uint8Array, Route> {
  constructor(routes: readonly Route[]) {
    super(routes, (address, prefixLength) => toHex(networkOf(address, prefixLength)));
  }
}
