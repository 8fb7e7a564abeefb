/** An IPv4 address is an unsigned 32-bit number wherever speed matters, and dotted text at the edge. */
import { invalidArgument } from '../common/arguments.ts';
import { tryParseIpv4 as tryParse } from '../ip/address-text.ts';
import { PrefixTable } from '../ip/prefix-table.ts';

/** `0.0.0.0`. */
export const ANY_ADDRESS = 0;
/** `255.255.255.255`. */
export const BROADCAST_ADDRESS = 0xffffffff;

/** `192.0.2.1` as a number. Leading zeros are refused, since other programs read them as octal. */
export function parseAddress(text: string, name = 'an IPv4 address'): number {
  const address = tryParse(text);
  if (address === undefined) throw invalidArgument(name, 'four numbers with dots, such as 192.0.2.1', text);
  return address;
}

/** The dotted form of an address. */
export function formatAddress(address: number): string {
  return `${address >>> 24}.${(address >>> 16) & 0xff}.${(address >>> 8) & 0xff}.${address & 0xff}`;
}

/** An address, and how many of its first bits name the network. */
export interface Prefix {
  readonly address: number;
  readonly prefixLength: number;
}

/** Reads `192.0.2.1/24`. The address keeps its host bits. */
export function parsePrefix(text: string, name = 'an IPv4 prefix'): Prefix {
  const [, dotted, bits] = /^(.*)\/(3[0-2]|[12]?\d)$/.exec(text) ?? [];
  const address = tryParse(dotted);
  if (address === undefined)
    throw invalidArgument(name, 'an address and a prefix length, such as 192.0.2.1/24', text);
  return { address, prefixLength: Number(bits) };
}

/** The netmask of a prefix length from 0 to 32. */
export function maskOf(prefixLength: number): number {
  return prefixLength === 0 ? 0 : (-1 << (32 - prefixLength)) >>> 0;
}

/** Whether `address` is inside `prefix`. */
export function contains(prefix: Prefix, address: number): boolean {
  return ((prefix.address ^ address) & maskOf(prefix.prefixLength)) === 0;
}

/** RFC 1122 §3.2.1.3: no packet on a wire comes from network 0 or 127, or from a group. */
export function isValidSource(address: number): boolean {
  const network = address >>> 24;
  return network !== 0 && network !== 127 && (network & 0xf0) !== 0xe0 && address !== BROADCAST_ADDRESS;
}

/** Longest-prefix match. Of two equal prefixes the first wins. */
export class RouteTable<Route extends Prefix> extends PrefixTable<number, Route> {
  constructor(routes: readonly Route[]) {
    super(routes, (address, prefixLength) => address & maskOf(prefixLength));
  }
}
