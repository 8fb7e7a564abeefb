/**
 * The TCP header (RFC 9293), with its flags, common options and checksum. There are no connections here. Accessors take
 * `(segment, at)` and trust that `checkLength` has passed; `parse` and `build` are the friendly forms.
 *
 * @module ringstack/tcp
 */
export {
  ACK,
  acknowledgmentNumber,
  AE,
  checkLength,
  checksumField,
  CWR,
  destinationPort,
  ECE,
  emit,
  FIN,
  flags,
  HEADER_LENGTH,
  type HeaderFields,
  headerLength,
  PSH,
  RST,
  sequenceNumber,
  setChecksum,
  sourcePort,
  SYN,
  URG,
  urgentPointer,
  verifyChecksum,
  window,
} from './header.ts';
export * from './options.ts';
export { build, parse, type PartialTcpSegment, type TcpSegment, type TcpSegmentInit } from './segment.ts';
