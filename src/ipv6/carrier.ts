/** What UDP, TCP and ICMPv6 need to know of the IP packet, of either version, that carries them. */
import { addressSum, fold, plainSum } from '../checksum/sum.ts';
import { invalidArgument } from '../common/arguments.ts';
import { isPartial, type ParseOptions } from '../common/codec.ts';
import { endOfSourceRoute } from '../ip/options.ts';
import * as ipv4 from '../ipv4/address.ts';
import { ADDRESS_LENGTH, parseAddress } from './address.ts';
import { FRAGMENT, ROUTING } from './extensions.ts';
import type { Extension } from './packet.ts';

/** What a checksum covers of the IP header. A parsed IPv4 or IPv6 packet will do. */
export interface Addresses {
  source: string;
  destination: string;
}

/** A number for IPv4, and 16 bytes for IPv6. */
export type IpAddress = number | Uint8Array;

/** The other fields of a parsed packet that bear on a checksum. */
interface IpFields extends Addresses {
  options?: unknown;
  extensions?: Extension[];
  moreFragments?: boolean;
  missing?: number;
}

export interface Carrier {
  readonly isIpv6: boolean;
  /** Of the source and the final destination. */
  readonly addressSum: number;
  /** Bytes that were cut off the end. */
  readonly missing: number;
  /** False if it was cut, or more fragments follow. */
  readonly isWhole: boolean;
  /** `partial` with bare addresses: nothing tells how long the packet was, so a wrong checksum proves nothing. */
  readonly mayBeCut?: boolean;
}

export function sumOfAddresses(source: IpAddress, destination: IpAddress): number {
  if (typeof source === 'number' && typeof destination === 'number') return addressSum(source, destination);
  if (typeof source === 'number' || typeof destination === 'number')
    throw invalidArgument('destination', "of the source's family", destination);
  return plainSum(source, 0, ADDRESS_LENGTH) + plainSum(destination, 0, ADDRESS_LENGTH);
}

const SOURCE_ROUTE = 0;
const MOBILE_ROUTE = 2;
const RPL_ROUTE = 3;
const SEGMENT_ROUTE = 4;
/** In a Routing header, counted from its third byte. */
const ROUTE = { type: 0, segmentsLeft: 1, elided: 2, padding: 3, addresses: 6 };

/**
 * RFC 8200 §8.1: checksums cover the final destination. Writes it over `destination`, if the Routing header whose third
 * byte is at `at` has segments left.
 */
export function followRoute(bytes: Uint8Array, at: number, end: number, destination: Uint8Array): void {
  if (bytes[at + ROUTE.segmentsLeft] === 0) return;
  const type = bytes[at + ROUTE.type];
  let shared = 0;
  if (type === SEGMENT_ROUTE) {
    // RFC 8754 §2: the list starts with the last segment.
    end = Math.min(end, at + ROUTE.addresses + ADDRESS_LENGTH);
  } else if (type === RPL_ROUTE) {
    // RFC 6554 §3: the last address leaves out the bytes that it shares with the destination.
    shared = bytes[at + ROUTE.elided] & 0xf;
    end -= bytes[at + ROUTE.padding] >> 4;
  } else if (type !== SOURCE_ROUTE && type !== MOBILE_ROUTE) return;
  const start = end - ADDRESS_LENGTH;
  if (start + shared < at + ROUTE.addresses) return;
  for (let index = shared; index < ADDRESS_LENGTH; index++) destination[index] = bytes[start + index];
}

function addressSumOfIpv4({ source, destination, options }: IpFields): number {
  const [from, next] = [ipv4.parseAddress(source, 'source'), ipv4.parseAddress(destination, 'destination')];
  return addressSum(
    from,
    options instanceof Uint8Array ? endOfSourceRoute(options, 0, options.length, next) : next,
  );
}

function addressSumOfIpv6({ source, destination, extensions = [] }: IpFields): number {
  const [from, to] = [parseAddress(source, 'source'), parseAddress(destination, 'destination')];
  for (const each of extensions)
    if (each.type === ROUTING && 'data' in each) followRoute(each.data, 0, each.data.length, to);
  return sumOfAddresses(from, to);
}

export function hasMoreFragments({ moreFragments, extensions }: IpFields): boolean {
  return (
    moreFragments ??
    extensions?.some((each) => each.type === FRAGMENT && 'more' in each && each.more) ??
    false
  );
}

export function carrierOf(addresses: Addresses, isIpv6 = String(addresses?.source).includes(':')): Carrier {
  const packet: IpFields = addresses ?? {};
  const { missing = 0 } = packet;
  return {
    isIpv6,
    addressSum: fold(isIpv6 ? addressSumOfIpv6(packet) : addressSumOfIpv4(packet)),
    missing,
    isWhole: missing === 0 && !hasMoreFragments(packet),
  };
}

/** Sorts out the arguments of a `parse` whose addresses may be left out before its options. */
export function parseArguments(
  where: string,
  addresses: Addresses | ParseOptions | undefined,
  options: ParseOptions | undefined,
  isIpv6?: boolean,
): [carrier: Carrier | undefined, partial: boolean] {
  if (!addresses) return [undefined, isPartial(where, options)];
  if (Object.hasOwn(addresses, 'partial') && !Object.hasOwn(addresses, 'source'))
    return [undefined, isPartial(where, addresses as ParseOptions)];
  const carrier = carrierOf(addresses as Addresses, isIpv6);
  const partial = isPartial(where, options);
  const isBare = !('payload' in addresses || 'missing' in addresses);
  return [partial && isBare ? { ...carrier, mayBeCut: true } : carrier, partial];
}
