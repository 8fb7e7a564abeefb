/** The IPv6 header (RFC 8200 §3). Accessors trust that `checkLength` has passed. */
import { fold, sum } from '../checksum/index.ts';
import { readU16, readU32, writeU16, writeU32 } from '../common/bytes.ts';
import { ADDRESS_LENGTH } from './address.ts';

/** Without extension headers. */
export const HEADER_LENGTH = 40;
/** Extension headers included. */
export const MAX_PAYLOAD_LENGTH = 0xffff;
/** RFC 8200 §5: every link carries this much. */
export const MIN_MTU = 1280;
/** What `build` writes if it is given no `hopLimit`. */
export const DEFAULT_HOP_LIMIT = 64;

export const PROTOCOL_TCP = 6;
export const PROTOCOL_UDP = 17;
/** ICMPv6. */
export const PROTOCOL_ICMP = 58;
/** Nothing follows. */
export const PROTOCOL_NONE = 59;

/** Where the payload length is in a packet. */
export const PAYLOAD_LENGTH = 4;
/** Where the type of the next header is in a packet. */
export const NEXT_HEADER = 6;
const HOP_LIMIT = 7;
/** Where the source address starts in a packet. */
export const SOURCE = 8;
/** Where the destination address starts in a packet. */
export const DESTINATION = 24;

/** Whether `length` bytes hold an IPv6 header. That may be all there is of a packet that ICMPv6 quotes. */
export function checkHeaderLength(packet: Uint8Array, at: number, length: number): boolean {
  return length >= HEADER_LENGTH && packet[at] >> 4 === 6;
}

/** Whether `length` bytes hold a whole IPv6 packet. Padding may follow it. */
export function checkLength(packet: Uint8Array, at: number, length: number): boolean {
  return checkHeaderLength(packet, at, length) && totalLength(packet, at) <= length;
}

/** DSCP in the top six bits, and ECN in the low two. */
export function trafficClass(packet: Uint8Array, at: number): number {
  return (readU16(packet, at) >> 4) & 0xff;
}

/** It has 20 bits. */
export function flowLabel(packet: Uint8Array, at: number): number {
  return readU32(packet, at) & 0xfffff;
}

/** Extension headers included. */
export function payloadLength(packet: Uint8Array, at: number): number {
  return readU16(packet, at + PAYLOAD_LENGTH);
}

/** In bytes, header included. */
export function totalLength(packet: Uint8Array, at: number): number {
  return HEADER_LENGTH + payloadLength(packet, at);
}

/** The protocol, or the first extension header. `HeaderChain` finds what is behind those. */
export function nextHeader(packet: Uint8Array, at: number): number {
  return packet[at + NEXT_HEADER];
}

export function hopLimit(packet: Uint8Array, at: number): number {
  return packet[at + HOP_LIMIT];
}

/** What a packet's two addresses add to a pseudo-header's sum. */
export function addressSum(packet: Uint8Array, at: number): number {
  return sum(packet, at + SOURCE, 2 * ADDRESS_LENGTH);
}

/** RFC 8200 §8.1: the sum of the pseudo-header that UDP, TCP and ICMPv6 put before `length` bytes. */
export function pseudoHeaderSum(
  source: Uint8Array,
  destination: Uint8Array,
  protocol: number,
  length: number,
): number {
  return fold(sum(source, 0, ADDRESS_LENGTH) + sum(destination, 0, ADDRESS_LENGTH) + protocol + length);
}

/** The fields that every packet of a flow shares. */
export interface FlowFields {
  readonly source: Uint8Array;
  readonly destination: Uint8Array;
  readonly nextHeader: number;
  readonly hopLimit: number;
  readonly trafficClass: number;
  readonly flowLabel: number;
}

/** Writes the header of an empty packet: finish with `setPayloadLength`. */
export function emit(packet: Uint8Array, at: number, fields: FlowFields): void {
  writeU32(packet, at, (6 << 28) | (fields.trafficClass << 20) | fields.flowLabel);
  setPayloadLength(packet, at, 0);
  setNextHeader(packet, at, fields.nextHeader);
  packet[at + HOP_LIMIT] = fields.hopLimit;
  packet.set(fields.source, at + SOURCE);
  packet.set(fields.destination, at + DESTINATION);
}

/** DSCP goes in the top six bits, and ECN in the low two. */
export function setTrafficClass(packet: Uint8Array, at: number, value: number): void {
  writeU16(packet, at, (readU16(packet, at) & 0xf00f) | (value << 4));
}

/** Extension headers included. */
export function setPayloadLength(packet: Uint8Array, at: number, length: number): void {
  writeU16(packet, at + PAYLOAD_LENGTH, length);
}

/** `type` is the protocol, or the type of the first extension header. */
export function setNextHeader(packet: Uint8Array, at: number, type: number): void {
  packet[at + NEXT_HEADER] = type;
}
