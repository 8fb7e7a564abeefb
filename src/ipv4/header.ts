/** The IPv4 header (RFC 791). Accessors trust that `checkLength` has passed. */
import { checksum, fold } from '../checksum/index.ts';
import { addressSum } from '../checksum/sum.ts';
import { readU16, readU32, writeU16, writeU32 } from '../common/bytes.ts';

/** Without options. */
export const HEADER_LENGTH = 20;
/** Header included. */
export const MAX_PACKET_LENGTH = 0xffff;
/** What `build` writes if it is given no `ttl`. */
export const DEFAULT_TTL = 64;

export const PROTOCOL_ICMP = 1;
export const PROTOCOL_TCP = 6;
export const PROTOCOL_UDP = 17;

const TOS = 1;
const TOTAL_LENGTH = 2;
const IDENTIFICATION = 4;
const FRAGMENT = 6;
const TTL = 8;
const PROTOCOL = 9;
const CHECKSUM = 10;
const SOURCE = 12;
const DESTINATION = 16;

const DONT_FRAGMENT = 0x4000;
const MORE_FRAGMENTS = 0x2000;
const OFFSET_BITS = 0x1fff;

/** Whether `length` bytes hold an IPv4 header. That is all there is of a packet that ICMP quotes. */
export function checkHeaderLength(packet: Uint8Array, at: number, length: number): boolean {
  if (length < HEADER_LENGTH || packet[at] >> 4 !== 4) return false;
  return headerLength(packet, at) >= HEADER_LENGTH && headerLength(packet, at) <= length;
}

/** Whether `length` bytes hold a whole IPv4 packet. Padding may follow it. */
export function checkLength(packet: Uint8Array, at: number, length: number): boolean {
  if (!checkHeaderLength(packet, at, length)) return false;
  return totalLength(packet, at) >= headerLength(packet, at) && totalLength(packet, at) <= length;
}

/** In bytes, options included. */
export function headerLength(packet: Uint8Array, at: number): number {
  return (packet[at] & 0xf) * 4;
}

/** DSCP in the top six bits, and ECN in the low two. */
export function tos(packet: Uint8Array, at: number): number {
  return packet[at + TOS];
}

/** In bytes, header included. */
export function totalLength(packet: Uint8Array, at: number): number {
  return readU16(packet, at + TOTAL_LENGTH);
}

/** The number that the fragments of one packet share. */
export function identification(packet: Uint8Array, at: number): number {
  return readU16(packet, at + IDENTIFICATION);
}

/** The flags and the offset, as one word. */
export function fragmentField(packet: Uint8Array, at: number): number {
  return readU16(packet, at + FRAGMENT);
}

/** Whether routers are forbidden to fragment the packet. */
export function dontFragment(packet: Uint8Array, at: number): boolean {
  return (fragmentField(packet, at) & DONT_FRAGMENT) !== 0;
}

/** Whether this is a fragment, and not the last. */
export function moreFragments(packet: Uint8Array, at: number): boolean {
  return (fragmentField(packet, at) & MORE_FRAGMENTS) !== 0;
}

/** In bytes. */
export function fragmentOffset(packet: Uint8Array, at: number): number {
  return (fragmentField(packet, at) & OFFSET_BITS) * 8;
}

/** Whether this is any fragment, the first and the last included. */
export function isFragment(packet: Uint8Array, at: number): boolean {
  return (fragmentField(packet, at) & (MORE_FRAGMENTS | OFFSET_BITS)) !== 0;
}

export function ttl(packet: Uint8Array, at: number): number {
  return packet[at + TTL];
}

/** What the payload is, such as `PROTOCOL_UDP`. */
export function protocol(packet: Uint8Array, at: number): number {
  return packet[at + PROTOCOL];
}

/** The checksum as it is stored. */
export function checksumField(packet: Uint8Array, at: number): number {
  return readU16(packet, at + CHECKSUM);
}

/** As an unsigned number. */
export function sourceAddress(packet: Uint8Array, at: number): number {
  return readU32(packet, at + SOURCE);
}

/** As an unsigned number. */
export function destinationAddress(packet: Uint8Array, at: number): number {
  return readU32(packet, at + DESTINATION);
}

/** The checksum covers the header only. */
export function hasValidChecksum(packet: Uint8Array, at: number): boolean {
  return checksum(packet, at, headerLength(packet, at)) === 0;
}

/** The sum of the pseudo-header that UDP and TCP put before a segment of `length` bytes. */
export function pseudoHeaderSum(
  source: number,
  destination: number,
  protocol: number,
  length: number,
): number {
  return fold(addressSum(source, destination) + protocol + length);
}

/** The fields that every packet of a flow shares. */
export interface FlowFields {
  readonly source: number;
  readonly destination: number;
  readonly protocol: number;
  readonly ttl: number;
  readonly tos: number;
}

/** Writes the shared fields, and zeroes the others: finish with the setters, and `setChecksum` last. */
export function emit(packet: Uint8Array, at: number, fields: FlowFields, length = HEADER_LENGTH): void {
  packet.fill(0, at, at + length);
  packet[at] = 0x40 | (length / 4);
  packet[at + TOS] = fields.tos;
  packet[at + TTL] = fields.ttl;
  packet[at + PROTOCOL] = fields.protocol;
  writeU32(packet, at + SOURCE, fields.source);
  writeU32(packet, at + DESTINATION, fields.destination);
}

/** It leaves the checksum alone. `setEcn` of `ringstack/packet` does not. */
export function setTos(packet: Uint8Array, at: number, value: number): void {
  packet[at + TOS] = value;
}

/** Header included. It leaves the checksum alone. */
export function setTotalLength(packet: Uint8Array, at: number, length: number): void {
  writeU16(packet, at + TOTAL_LENGTH, length);
}

/** It leaves the checksum alone. */
export function setIdentification(packet: Uint8Array, at: number, id: number): void {
  writeU16(packet, at + IDENTIFICATION, id);
}

/** `offset` is in bytes, and a multiple of eight. */
export function setFragment(
  packet: Uint8Array,
  at: number,
  offset: number,
  more: boolean,
  dont: boolean,
): void {
  writeU16(packet, at + FRAGMENT, (offset >> 3) | (more ? MORE_FRAGMENTS : 0) | (dont ? DONT_FRAGMENT : 0));
}

/** Writes `value` as the checksum, right or not. */
export function setChecksumField(packet: Uint8Array, at: number, value: number): void {
  writeU16(packet, at + CHECKSUM, value);
}

/** Computes the checksum, and writes it. */
export function setChecksum(packet: Uint8Array, at: number): void {
  setChecksumField(packet, at, 0);
  setChecksumField(packet, at, checksum(packet, at, headerLength(packet, at)));
}
