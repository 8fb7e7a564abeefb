/** Addresses of either family, between text and the stack's form. */
import type { PrefixOf } from '../ip/prefix-table.ts';
import * as ipv4 from '../ipv4/index.ts';
import * as ipv6 from '../ipv6/index.ts';
import { isOnThisLinkOnly } from './ipv6/network.ts';
import type { Address, Network, Route } from './network.ts';

export type Prefix = PrefixOf<Address>;

export const ANY_ADDRESS = { IPv4: ipv4.ANY_ADDRESS, IPv6: '::' } as const;

export const familyOf = (address: Address): Network['family'] =>
  typeof address === 'number' ? 'IPv4' : 'IPv6';
export const isAny = (address: Address): boolean => address === ANY_ADDRESS[familyOf(address)];
export const isLinkLocal = (address: Address): boolean =>
  typeof address === 'string' && isOnThisLinkOnly(address);
export const isGroup = (address: Address): boolean =>
  typeof address === 'number' ? address >>> 28 === 0xe : /^ff[\da-f]{2}:/.test(address);

export function parseAddress(text: string, name?: string): Address {
  if (!String(text).includes(':')) return ipv4.parseAddress(text, name);
  return ipv6.formatAddress(ipv6.parseAddress(text, name));
}

export function parsePrefix(text: string, name: string): Prefix {
  if (!String(text).includes(':')) return ipv4.parsePrefix(text, name);
  const { address, prefixLength } = ipv6.parsePrefix(text, name);
  return { address: ipv6.formatAddress(address), prefixLength };
}

/** As a socket writes it: IPv4 may be mapped, and a link-local address has a zone, which stays unless it is `iface`. */
export function parseSocketAddress(text: string, iface?: string): Address {
  if (!text.includes(':')) return ipv4.parseAddress(text);
  const [bare, zone = iface] = text.split('%');
  const bytes = ipv6.parseAddress(bare);
  const address = ipv6.formatAddress(bytes);
  if (ipv6.isMapped(bytes)) return ipv4.parseAddress(address.slice('::ffff:'.length));
  const isScoped = ipv6.isLinkLocal(bytes) || ipv6.isMulticast(bytes);
  return isScoped && zone !== iface ? `${address}%${zone}` : address;
}

/** As the kernel's tables have it. */
export const withoutZone = (text: string): Address => parseSocketAddress(text.split('%')[0]);

/** With `zone`, a link-local address is given it. */
export function formatAddress(address: Address, zone?: string | number): string {
  if (typeof address === 'number') return ipv4.formatAddress(address);
  return zone !== undefined && isLinkLocal(address) ? `${address}%${zone}` : address;
}

/** Whether a host on a wire can have it. */
export function isHostAddress(address: Address): boolean {
  return typeof address === 'number'
    ? ipv4.isValidSource(address)
    : ipv6.isValidSource(ipv6.parseAddress(address));
}

export function networkOf(address: Address, prefixLength: number): Address {
  if (typeof address === 'number') return address & ipv4.maskOf(prefixLength);
  return ipv6.formatAddress(ipv6.networkOf(ipv6.parseAddress(address), prefixLength));
}

/** RFC 3021: longer prefixes have no broadcast address. */
const LONGEST_WITH_BROADCAST = 30;

export function broadcastRoutes({ address, prefixLength }: Prefix): (Prefix & Route<Address>)[] {
  if (typeof address !== 'number') return [];
  const subnet = prefixLength > LONGEST_WITH_BROADCAST ? [] : [(address | ~ipv4.maskOf(prefixLength)) >>> 0];
  return [...subnet, ipv4.BROADCAST_ADDRESS].map((all) => ({
    address: all,
    prefixLength: 32,
    kind: 'broadcast',
    source: address,
  }));
}
