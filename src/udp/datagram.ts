/** The friendly forms of a UDP datagram. */
import { finish } from '../checksum/index.ts';
import { fold, sumOnce } from '../checksum/sum.ts';
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { writeU16 } from '../common/bytes.ts';
import {
  applyOverride,
  type BitFields,
  type Missing,
  type ParseOptions,
  reportedIn,
} from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import { PROTOCOL_UDP } from '../ipv4/header.ts';
import { type Addresses, type Carrier, carrierOf, parseArguments } from '../ipv6/carrier.ts';
import * as header from './header.ts';

/** The most that one datagram carries over IPv4. */
export const MAX_PAYLOAD = 65_507;
const MAX_IPV6_PAYLOAD = 65_527;
const PORTS_LENGTH = 4;

/** What `parse` gives. */
export interface UdpDatagram {
  sourcePort: number;
  destinationPort: number;
  /** A view of the datagram. */
  payload: Uint8Array;
}

/** What `build` takes. */
export interface UdpDatagramInit extends UdpDatagram {
  /** Values to write in place of the right ones. A checksum of 0 means that there is none. */
  override?: { length?: number; checksum?: number };
}

export type ParsedDatagram = UdpDatagram &
  Partial<Missing> & { checksum: header.ChecksumVerdict | 'unchecked' };

const FIELDS = names('sourcePort destinationPort payload override');
const OVERRIDES: BitFields<UdpDatagramInit['override']> = {
  length: [4, 0, 16],
  checksum: [header.CHECKSUM, 0, 16],
};

/**
 * Undefined unless `bytes` holds a whole datagram. Given `addresses`, it reports on the checksum too. With `partial`,
 * the two ports are enough, and a length of 0 stands for all of `bytes`.
 */
export function parse(
  bytes: Uint8Array,
  addresses?: Addresses | ParseOptions,
  options?: ParseOptions,
): ParsedDatagram | undefined {
  return readDatagram(bytes, ...parseArguments('udp.parse', addresses, options));
}

export function readDatagram(
  bytes: Uint8Array,
  carrier: Carrier | undefined,
  partial: boolean,
): ParsedDatagram | undefined {
  if (partial ? bytes.length < PORTS_LENGTH : !header.checkLength(bytes, 0, bytes.length)) return undefined;
  const stated = bytes.length < header.HEADER_LENGTH ? 0 : header.length(bytes, 0);
  const length = stated || Math.max(bytes.length + (carrier?.missing ?? 0), header.HEADER_LENGTH);
  if (length < header.HEADER_LENGTH) return undefined;
  const datagram: ParsedDatagram = {
    sourcePort: header.sourcePort(bytes, 0),
    destinationPort: header.destinationPort(bytes, 0),
    checksum: carrier && stated > 0 ? verdictOf(bytes, length, carrier) : 'unchecked',
    payload: bytes.subarray(header.HEADER_LENGTH, length),
  };
  if (partial) datagram.missing = Math.max(length - bytes.length, 0);
  return datagram;
}

function verdictOf(bytes: Uint8Array, length: number, carrier: Carrier): ParsedDatagram['checksum'] {
  const field = header.checksumField(bytes, 0);
  if (field === 0) return carrier.isIpv6 ? 'bad' : 'absent';
  if (length > bytes.length) return 'unchecked';
  const pseudoHeader = fold(carrier.addressSum + PROTOCOL_UDP + length);
  if (finish(pseudoHeader + sumOnce(length < bytes.length ? bytes.subarray(0, length) : bytes)) === 0)
    return 'good';
  return field === pseudoHeader ? 'partial' : 'bad';
}

/** A new datagram. Without `addresses` it has no checksum, which only IPv4 allows. */
export function build(datagram: UdpDatagramInit, addresses?: Addresses): Uint8Array {
  warnOfUnknownOptions('udp.build', datagram, FIELDS, reportedIn(datagram));
  const { sourcePort, destinationPort, payload } = datagram;
  checkInteger('sourcePort', sourcePort, 0, 0xffff);
  checkInteger('destinationPort', destinationPort, 0, 0xffff);
  const carrier = addresses ? carrierOf(addresses) : undefined;
  const longest = carrier?.isIpv6 ? MAX_IPV6_PAYLOAD : MAX_PAYLOAD;
  const bytes = new Uint8Array(header.HEADER_LENGTH + checkBytes('payload', payload, longest).length);
  header.emit(bytes, 0, sourcePort, destinationPort, bytes.length);
  bytes.set(payload, header.HEADER_LENGTH);
  applyOverride(bytes, datagram.override, OVERRIDES, () => {
    if (!carrier) return;
    const total = carrier.addressSum + PROTOCOL_UDP + bytes.length + sumOnce(bytes);
    writeU16(bytes, header.CHECKSUM, header.onWire(finish(total)));
  });
  return bytes;
}
