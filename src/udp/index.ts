/**
 * UDP (RFC 768). Accessors take `(datagram, at)` and trust that `checkLength` has passed; `parse` and `build`
 * are the friendly forms.
 *
 * @module
 */
import { sum } from '../checksum/index.ts';
import { addressSum } from '../checksum/sum.ts';
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { parseAddress } from '../ipv4/address.ts';
import * as ipv6 from '../ipv6/address.ts';
import * as header from './header.ts';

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
const MAX_IPV6_PAYLOAD = 65_527;

/** A number for IPv4, and 16 bytes for IPv6. */
type IpAddress = number | Uint8Array;

function sumOf(source: IpAddress, destination: IpAddress): number {
  if (typeof source === 'number' && typeof destination === 'number') return addressSum(source, destination);
  if (typeof source === 'number' || typeof destination === 'number')
    throw invalidArgument('destination', "of the source's family", destination);
  return sum(source, 0, ipv6.ADDRESS_LENGTH) + sum(destination, 0, ipv6.ADDRESS_LENGTH);
}

/** `source` and `destination` are the IP header's addresses. Over IPv6 a checksum is never `absent`, but `bad`. */
export function verifyChecksum(
  datagram: Uint8Array,
  at: number,
  source: IpAddress,
  destination: IpAddress,
): header.ChecksumVerdict {
  const verdict = header.verify(datagram, at, sumOf(source, destination));
  return verdict === 'absent' && typeof source !== 'number' ? 'bad' : verdict;
}

/** Writes only the pseudo-header's sum, as for a NIC to finish. */
export function setPartialChecksum(
  datagram: Uint8Array,
  at: number,
  source: IpAddress,
  destination: IpAddress,
): void {
  header.sealPartly(datagram, at, sumOf(source, destination));
}

/** Computes the checksum, and writes it. */
export function setChecksum(
  datagram: Uint8Array,
  at: number,
  source: IpAddress,
  destination: IpAddress,
): void {
  header.seal(datagram, at, sumOf(source, destination));
}

/** What `parse` gives and `build` takes. */
export interface UdpDatagram {
  sourcePort: number;
  destinationPort: number;
  /** A view of the datagram. */
  payload: Uint8Array;
}

/** What the checksum covers of the IP header. A parsed IPv4 or IPv6 packet will do. */
export interface Addresses {
  source: string;
  destination: string;
}

const isIpv6 = (addresses: Addresses | undefined): boolean => String(addresses?.source).includes(':');

function parseAddresses(addresses: Addresses): [source: IpAddress, destination: IpAddress] {
  const read = isIpv6(addresses) ? ipv6.parseAddress : parseAddress;
  return [read(addresses.source, 'source'), read(addresses.destination, 'destination')];
}

/** Undefined unless `bytes` holds a whole datagram. Given `addresses`, it reports on the checksum too. */
export function parse(
  bytes: Uint8Array,
  addresses?: Addresses,
): (UdpDatagram & { checksum: header.ChecksumVerdict | 'unchecked' }) | undefined {
  if (!header.checkLength(bytes, 0, bytes.length)) return undefined;
  return {
    sourcePort: header.sourcePort(bytes, 0),
    destinationPort: header.destinationPort(bytes, 0),
    checksum: addresses ? verifyChecksum(bytes, 0, ...parseAddresses(addresses)) : 'unchecked',
    payload: bytes.subarray(header.HEADER_LENGTH, header.length(bytes, 0)),
  };
}

/** A new datagram. Without `addresses` it has no checksum, which only IPv4 allows. */
export function build(
  { sourcePort, destinationPort, payload }: UdpDatagram,
  addresses?: Addresses,
): Uint8Array {
  checkInteger('sourcePort', sourcePort, 0, 0xffff);
  checkInteger('destinationPort', destinationPort, 0, 0xffff);
  const longest = isIpv6(addresses) ? MAX_IPV6_PAYLOAD : MAX_PAYLOAD;
  const bytes = new Uint8Array(header.HEADER_LENGTH + checkBytes('payload', payload, longest).length);
  header.emit(bytes, 0, sourcePort, destinationPort, bytes.length);
  bytes.set(payload, header.HEADER_LENGTH);
  if (addresses) setChecksum(bytes, 0, ...parseAddresses(addresses));
  return bytes;
}
