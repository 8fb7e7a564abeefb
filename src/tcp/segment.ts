/** The friendly forms of a TCP segment. */
import { finish } from '../checksum/index.ts';
import { fold, sumOnce } from '../checksum/sum.ts';
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { EMPTY, writeU16 } from '../common/bytes.ts';
import {
  applyOverride,
  type BitFields,
  type Missing,
  type ParseOptions,
  reportedIn,
} from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import { MAX_OPTIONS_LENGTH } from '../ip/options.ts';
import * as ipv4 from '../ipv4/header.ts';
import { type Addresses, type Carrier, carrierOf, parseArguments } from '../ipv6/carrier.ts';
import * as header from './header.ts';

const PORTS_LENGTH = 4;

/** What `parse` gives. */
export interface TcpSegment extends header.HeaderFields {
  checksum: 'good' | 'partial' | 'bad' | 'unchecked';
  /** As on the wire; `parseOptions` takes them apart. */
  options: Uint8Array;
  /** A view of the segment. */
  payload: Uint8Array;
}

/** What `parse` gives with `partial`. A field is undefined if the bytes end before it, as in an ICMP error's quotation. */
export type PartialTcpSegment = Pick<
  TcpSegment,
  'sourcePort' | 'destinationPort' | 'checksum' | 'options' | 'payload'
> &
  Partial<header.HeaderFields & Missing>;

/** What `build` takes. Fields that are left out are 0 or empty, but `window` is 65,535. */
export interface TcpSegmentInit extends Partial<Omit<TcpSegment, 'checksum'>> {
  sourcePort: number;
  destinationPort: number;
  /** Values to write in place of the right ones. `headerLength` is in bytes, and `reserved` has three bits. */
  override?: { headerLength?: number; reserved?: number; checksum?: number };
}

const FIELDS = names(
  'sourcePort destinationPort sequenceNumber acknowledgmentNumber flags window urgentPointer options payload',
  'override',
);
const OVERRIDES: BitFields<TcpSegmentInit['override']> = {
  headerLength: [12, 0, 4, 4],
  reserved: [12, 4, 3],
  checksum: [header.CHECKSUM, 0, 16],
};

/**
 * Undefined unless `bytes` holds a whole header. Given `addresses`, it reports on the checksum too, unless they are a
 * parsed packet that is not whole.
 */
export function parse(bytes: Uint8Array, addresses?: Addresses): TcpSegment | undefined;
/** With `partial`, the two ports are enough. */
export function parse(
  bytes: Uint8Array,
  addresses: Addresses | ParseOptions | undefined,
  options?: ParseOptions,
): PartialTcpSegment | undefined;
export function parse(
  bytes: Uint8Array,
  addresses?: Addresses | ParseOptions,
  options?: ParseOptions,
): PartialTcpSegment | undefined {
  return readSegment(bytes, ...parseArguments('tcp.parse', addresses, options));
}

export function readSegment(
  bytes: Uint8Array,
  carrier: Carrier | undefined,
  partial: boolean,
): PartialTcpSegment | undefined {
  const { length } = bytes;
  if (partial ? length < PORTS_LENGTH : !header.checkLength(bytes, 0, length)) return undefined;
  const payloadAt = length > 12 ? header.headerLength(bytes, 0) : header.HEADER_LENGTH;
  if (payloadAt < header.HEADER_LENGTH) return undefined;
  const segment: PartialTcpSegment = {
    sourcePort: header.sourcePort(bytes, 0),
    destinationPort: header.destinationPort(bytes, 0),
    sequenceNumber: length >= 8 ? header.sequenceNumber(bytes, 0) : undefined,
    acknowledgmentNumber: length >= 12 ? header.acknowledgmentNumber(bytes, 0) : undefined,
    flags: length >= 14 ? header.flags(bytes, 0) : undefined,
    window: length >= 16 ? header.window(bytes, 0) : undefined,
    urgentPointer: length >= 20 ? header.urgentPointer(bytes, 0) : undefined,
    checksum: carrier?.isWhole && length >= payloadAt ? verdictOf(bytes, carrier) : 'unchecked',
    options: payloadAt === header.HEADER_LENGTH ? EMPTY : bytes.subarray(header.HEADER_LENGTH, payloadAt),
    payload: bytes.subarray(payloadAt),
  };
  if (partial) segment.missing = Math.max(payloadAt - length, carrier?.missing ?? 0);
  return segment;
}

const pseudoHeaderSum = (bytes: Uint8Array, { addressSum }: Carrier): number =>
  fold(addressSum + ipv4.PROTOCOL_TCP + bytes.length);

function verdictOf(bytes: Uint8Array, carrier: Carrier): TcpSegment['checksum'] {
  if (finish(pseudoHeaderSum(bytes, carrier) + sumOnce(bytes)) === 0) return 'good';
  if (header.looksPartial(header.checksumField(bytes, 0), carrier.addressSum, bytes.length)) return 'partial';
  return carrier.mayBeCut ? 'unchecked' : 'bad';
}

/** A new segment, with its checksum. Options are padded with zeros to whole words. */
export function build(segment: TcpSegmentInit, addresses: Addresses): Uint8Array {
  warnOfUnknownOptions('tcp.build', segment, FIELDS, reportedIn(segment));
  const { sequenceNumber = 0, acknowledgmentNumber = 0, flags = 0, window = 0xffff } = segment;
  const { urgentPointer = 0, options = EMPTY, payload = EMPTY } = segment;
  const fields = {
    sourcePort: checkInteger('sourcePort', segment.sourcePort, 0, 0xffff),
    destinationPort: checkInteger('destinationPort', segment.destinationPort, 0, 0xffff),
    sequenceNumber: checkInteger('sequenceNumber', sequenceNumber, 0, 0xffffffff),
    acknowledgmentNumber: checkInteger('acknowledgmentNumber', acknowledgmentNumber, 0, 0xffffffff),
    flags: checkInteger('flags', flags, 0, 0x1ff),
    window: checkInteger('window', window, 0, 0xffff),
    urgentPointer: checkInteger('urgentPointer', urgentPointer, 0, 0xffff),
  };
  const carrier = carrierOf(addresses);
  const payloadAt =
    header.HEADER_LENGTH + Math.ceil(checkBytes('options', options, MAX_OPTIONS_LENGTH).length / 4) * 4;
  const longest = ipv4.MAX_PACKET_LENGTH - (carrier.isIpv6 ? 0 : ipv4.HEADER_LENGTH);
  const bytes = new Uint8Array(payloadAt + checkBytes('payload', payload, longest - payloadAt).length);
  header.emit(bytes, 0, fields, payloadAt);
  bytes.set(options, header.HEADER_LENGTH);
  bytes.set(payload, payloadAt);
  applyOverride(bytes, segment.override, OVERRIDES, () =>
    writeU16(bytes, header.CHECKSUM, finish(pseudoHeaderSum(bytes, carrier) + sumOnce(bytes))),
  );
  return bytes;
}
