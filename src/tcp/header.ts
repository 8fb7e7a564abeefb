/** TCP's header, over either version of IP. */
import { finish, fold, sum } from '../checksum/index.ts';
import { readU16, readU32, writeU16, writeU32 } from '../common/bytes.ts';
import { PROTOCOL_TCP } from '../ipv4/header.ts';
import { type IpAddress, sumOfAddresses } from '../ipv6/carrier.ts';

/** Without options. */
export const HEADER_LENGTH = 20;

/** The flag that says that the sender has no more data. */
export const FIN = 0x001;
/** The flag that opens a connection. */
export const SYN = 0x002;
/** The flag that resets a connection. */
export const RST = 0x004;
/** The flag that asks for the data to be delivered at once. */
export const PSH = 0x008;
/** The flag that says that the acknowledgment number counts. */
export const ACK = 0x010;
/** The flag that says that the urgent pointer counts. */
export const URG = 0x020;
/** The flag ECN-Echo (RFC 3168). */
export const ECE = 0x040;
/** The flag Congestion Window Reduced (RFC 3168). */
export const CWR = 0x080;
/** The flag of Accurate ECN, which older tools call NS. */
export const AE = 0x100;

const SOURCE_PORT = 0;
const DESTINATION_PORT = 2;
const SEQUENCE_NUMBER = 4;
const ACKNOWLEDGMENT_NUMBER = 8;
const OFFSET_AND_FLAGS = 12;
const WINDOW = 14;
/** Where the checksum is in a segment. */
export const CHECKSUM = 16;
const URGENT_POINTER = 18;

/** Whether `length` bytes hold the whole header, options included. */
export function checkLength(segment: Uint8Array, at: number, length: number): boolean {
  return (
    length >= HEADER_LENGTH &&
    headerLength(segment, at) >= HEADER_LENGTH &&
    headerLength(segment, at) <= length
  );
}

/** The sender's port. */
export function sourcePort(segment: Uint8Array, at: number): number {
  return readU16(segment, at + SOURCE_PORT);
}

/** The receiver's port. */
export function destinationPort(segment: Uint8Array, at: number): number {
  return readU16(segment, at + DESTINATION_PORT);
}

/** As on the wire, and not relative to the start of the connection. */
export function sequenceNumber(segment: Uint8Array, at: number): number {
  return readU32(segment, at + SEQUENCE_NUMBER);
}

/** The next sequence number that the sender expects. */
export function acknowledgmentNumber(segment: Uint8Array, at: number): number {
  return readU32(segment, at + ACKNOWLEDGMENT_NUMBER);
}

/** In bytes, options included. */
export function headerLength(segment: Uint8Array, at: number): number {
  return (segment[at + OFFSET_AND_FLAGS] >> 4) * 4;
}

/** The flags as bits, such as `SYN | ACK`. */
export function flags(segment: Uint8Array, at: number): number {
  return readU16(segment, at + OFFSET_AND_FLAGS) & 0x1ff;
}

/** As on the wire, before any scaling. */
export function window(segment: Uint8Array, at: number): number {
  return readU16(segment, at + WINDOW);
}

/** The checksum as it is stored. */
export function checksumField(segment: Uint8Array, at: number): number {
  return readU16(segment, at + CHECKSUM);
}

/** Where the urgent data ends, counted from the sequence number. */
export function urgentPointer(segment: Uint8Array, at: number): number {
  return readU16(segment, at + URGENT_POINTER);
}

/** The fields that every header has. */
export interface HeaderFields {
  sourcePort: number;
  destinationPort: number;
  sequenceNumber: number;
  acknowledgmentNumber: number;
  /** Bits, such as `SYN | ACK`. */
  flags: number;
  /** As on the wire, before any scaling. */
  window: number;
  urgentPointer: number;
}

/** Writes a header of `length` bytes, with zeros for its checksum and its options. */
export function emit(segment: Uint8Array, at: number, fields: HeaderFields, length = HEADER_LENGTH): void {
  segment.fill(0, at, at + length);
  writeU16(segment, at + SOURCE_PORT, fields.sourcePort);
  writeU16(segment, at + DESTINATION_PORT, fields.destinationPort);
  writeU32(segment, at + SEQUENCE_NUMBER, fields.sequenceNumber);
  writeU32(segment, at + ACKNOWLEDGMENT_NUMBER, fields.acknowledgmentNumber);
  writeU16(segment, at + OFFSET_AND_FLAGS, ((length / 4) << 12) | fields.flags);
  writeU16(segment, at + WINDOW, fields.window);
  writeU16(segment, at + URGENT_POINTER, fields.urgentPointer);
}

/**
 * `length` is that of the whole segment, and `source` and `destination` are the IP addresses. `partial` means that the
 * sender left the checksum for its network card to finish.
 */
export function verifyChecksum(
  segment: Uint8Array,
  at: number,
  length: number,
  source: IpAddress,
  destination: IpAddress,
): 'good' | 'partial' | 'bad' {
  const addresses = sumOfAddresses(source, destination);
  if (finish(addresses + PROTOCOL_TCP + length + sum(segment, at, length)) === 0) return 'good';
  return looksPartial(checksumField(segment, at), addresses, length) ? 'partial' : 'bad';
}

/** For segmentation offload, some senders leave the length out of the pseudo-header's sum. */
export function looksPartial(field: number, addressSum: number, length: number): boolean {
  return field === fold(addressSum + PROTOCOL_TCP + length) || field === fold(addressSum + PROTOCOL_TCP);
}

/** Computes the checksum of a segment of `length` bytes, and writes it. */
export function setChecksum(
  segment: Uint8Array,
  at: number,
  length: number,
  source: IpAddress,
  destination: IpAddress,
): void {
  writeU16(segment, at + CHECKSUM, fold(sumOfAddresses(source, destination) + PROTOCOL_TCP + length));
  writeU16(segment, at + CHECKSUM, finish(sum(segment, at, length)));
}
