/**
 * UDP (RFC 768). Accessors take `(datagram, at)` and trust that `checkLength` has passed; `parse` and `build`
 * are the friendly forms.
 *
 * @module
 */
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { parseAddress } from '../ipv4/address.ts';
import { addressSum } from '../ipv4/address-sum.ts';
import {
  checkLength,
  type ChecksumVerdict,
  destinationPort,
  emit,
  HEADER_LENGTH,
  length,
  seal,
  sealPartly,
  sourcePort,
  verify,
} from './header.ts';

export {
  checkLength,
  checksumField,
  type ChecksumVerdict,
  destinationPort,
  emit,
  HEADER_LENGTH,
  length,
  sourcePort,
} from './header.ts';

/** The most that one datagram carries over IPv4. */
export const MAX_PAYLOAD = 65_507;

/** `source` and `destination` are the IP header's addresses. */
export function verifyChecksum(
  datagram: Uint8Array,
  at: number,
  source: number,
  destination: number,
): ChecksumVerdict {
  return verify(datagram, at, addressSum(source, destination));
}

/** Writes only the pseudo-header's sum, as for a NIC to finish. */
export function setPartialChecksum(
  datagram: Uint8Array,
  at: number,
  source: number,
  destination: number,
): void {
  sealPartly(datagram, at, addressSum(source, destination));
}

/** Computes the checksum, and writes it. */
export function setChecksum(datagram: Uint8Array, at: number, source: number, destination: number): void {
  seal(datagram, at, addressSum(source, destination));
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
