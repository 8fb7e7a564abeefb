/**
 * UDP (RFC 768). Accessors take `(datagram, at)` and trust that `checkLength` has passed; `parse` and `build`
 * are the friendly forms.
 *
 * @module ringstack/udp
 */
import { type IpAddress, sumOfAddresses } from '../ipv6/carrier.ts';
import * as header from './header.ts';

export type { Addresses } from '../ipv6/carrier.ts';
export { build, MAX_PAYLOAD, parse, type UdpDatagram, type UdpDatagramInit } from './datagram.ts';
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

/** `source` and `destination` are the IP header's addresses. Over IPv6 a checksum is never `absent`, but `bad`. */
export function verifyChecksum(
  datagram: Uint8Array,
  at: number,
  source: IpAddress,
  destination: IpAddress,
): header.ChecksumVerdict {
  const verdict = header.verify(datagram, at, sumOfAddresses(source, destination));
  return verdict === 'absent' && typeof source !== 'number' ? 'bad' : verdict;
}

/** Writes only the pseudo-header's sum, as for a NIC to finish. */
export function setPartialChecksum(
  datagram: Uint8Array,
  at: number,
  source: IpAddress,
  destination: IpAddress,
): void {
  header.sealPartly(datagram, at, sumOfAddresses(source, destination));
}

/** Computes the checksum, and writes it. */
export function setChecksum(
  datagram: Uint8Array,
  at: number,
  source: IpAddress,
  destination: IpAddress,
): void {
  header.seal(datagram, at, sumOfAddresses(source, destination));
}
