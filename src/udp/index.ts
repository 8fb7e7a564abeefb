/**
 * UDP (RFC 768). Accessors take `(datagram, at)` and trust that `checkLength` has passed; `parse` and `build`
 * are the friendly forms.
 *
 * @module
 */
import { finish, sum } from '../checksum/index.ts';
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { readU16, writeU16 } from '../common/bytes.ts';
import { parseAddress } from '../ipv4/address.ts';
import { PROTOCOL_UDP, pseudoHeaderSum } from '../ipv4/header.ts';

export const HEADER_LENGTH = 8;
/** The most that one datagram carries over IPv4. */
export const MAX_PAYLOAD = 65_507;

const SOURCE_PORT = 0;
const DESTINATION_PORT = 2;
const LENGTH = 4;
const CHECKSUM = 6;

/** Whether `available` bytes, as the IP header counts them, hold a whole datagram. */
export function checkLength(datagram: Uint8Array, at: number, available: number): boolean {
  return (
    available >= HEADER_LENGTH && length(datagram, at) >= HEADER_LENGTH && length(datagram, at) <= available
  );
}

export function sourcePort(datagram: Uint8Array, at: number): number {
  return readU16(datagram, at + SOURCE_PORT);
}

export function destinationPort(datagram: Uint8Array, at: number): number {
  return readU16(datagram, at + DESTINATION_PORT);
}

/** Header included. */
export function length(datagram: Uint8Array, at: number): number {
  return readU16(datagram, at + LENGTH);
}

export function checksumField(datagram: Uint8Array, at: number): number {
  return readU16(datagram, at + CHECKSUM);
}

/** `partial` is only the pseudo-header's sum, which a sender leaves for its NIC to finish. On veth nobody does. */
export type ChecksumVerdict = 'good' | 'absent' | 'partial' | 'bad';

/** `source` and `destination` are the IP header's addresses. */
export function verifyChecksum(
  datagram: Uint8Array,
  at: number,
  source: number,
  destination: number,
): ChecksumVerdict {
  const field = checksumField(datagram, at);
  if (field === 0) return 'absent';
  const pseudoHeader = pseudoHeaderSum(source, destination, PROTOCOL_UDP, length(datagram, at));
  if (finish(pseudoHeader + sum(datagram, at, length(datagram, at))) === 0) return 'good';
  return field === pseudoHeader ? 'partial' : 'bad';
}

/** Writes a header with no checksum. `length` includes it. */
export function emit(
  datagram: Uint8Array,
  at: number,
  source: number,
  destination: number,
  length: number,
): void {
  writeU16(datagram, at + SOURCE_PORT, source);
  writeU16(datagram, at + DESTINATION_PORT, destination);
  writeU16(datagram, at + LENGTH, length);
  writeU16(datagram, at + CHECKSUM, 0);
}

/** Writes only the pseudo-header's sum, as for a NIC to finish. */
export function setPartialChecksum(
  datagram: Uint8Array,
  at: number,
  source: number,
  destination: number,
): void {
  writeU16(datagram, at + CHECKSUM, pseudoHeaderSum(source, destination, PROTOCOL_UDP, length(datagram, at)));
}

/** Computes the checksum, and writes it. */
export function setChecksum(datagram: Uint8Array, at: number, source: number, destination: number): void {
  setPartialChecksum(datagram, at, source, destination);
  // RFC 768: zero means "no checksum", so a computed zero is sent as all ones.
  writeU16(datagram, at + CHECKSUM, finish(sum(datagram, at, length(datagram, at))) || 0xffff);
}

export interface UdpDatagram {
  sourcePort: number;
  destinationPort: number;
  /** A view of the datagram. */
  payload: Uint8Array;
}

/** What the checksum covers of the IP header. A parsed IPv4 packet will do. */
export interface Addresses {
  source: string;
  destination: string;
}

function parseAddresses({ source, destination }: Addresses): [source: number, destination: number] {
  return [parseAddress(source, 'source'), parseAddress(destination, 'destination')];
}

/** Undefined unless `bytes` holds a whole datagram. Given `addresses`, it reports on the checksum too. */
export function parse(
  bytes: Uint8Array,
  addresses?: Addresses,
): (UdpDatagram & { checksum: ChecksumVerdict | 'unchecked' }) | undefined {
  if (!checkLength(bytes, 0, bytes.length)) return undefined;
  return {
    sourcePort: sourcePort(bytes, 0),
    destinationPort: destinationPort(bytes, 0),
    checksum: addresses ? verifyChecksum(bytes, 0, ...parseAddresses(addresses)) : 'unchecked',
    payload: bytes.subarray(HEADER_LENGTH, length(bytes, 0)),
  };
}

/** A new datagram. Without `addresses` it has no checksum, which IPv4 allows. */
export function build(
  { sourcePort, destinationPort, payload }: UdpDatagram,
  addresses?: Addresses,
): Uint8Array {
  checkInteger('sourcePort', sourcePort, 0, 0xffff);
  checkInteger('destinationPort', destinationPort, 0, 0xffff);
  const bytes = new Uint8Array(HEADER_LENGTH + checkBytes('payload', payload, MAX_PAYLOAD).length);
  emit(bytes, 0, sourcePort, destinationPort, bytes.length);
  bytes.set(payload, HEADER_LENGTH);
  if (addresses) setChecksum(bytes, 0, ...parseAddresses(addresses));
  return bytes;
}
