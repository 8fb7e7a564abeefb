/** The friendly forms of an IPv4 packet and its options. */
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { EMPTY } from '../common/bytes.ts';
import { formatAddress, parseAddress } from './address.ts';
import * as header from './header.ts';

const MAX_OPTIONS_LENGTH = 40;
const END_OF_LIST = 0;
const NO_OPERATION = 1;
const LOOSE_SOURCE_ROUTE = 131;
const STRICT_SOURCE_ROUTE = 137;

/** What `parse` gives. */
export interface Ipv4Packet {
  source: string;
  destination: string;
  protocol: number;
  ttl: number;
  tos: number;
  identification: number;
  dontFragment: boolean;
  moreFragments: boolean;
  /** In bytes. */
  fragmentOffset: number;
  /** As on the wire; `parseOptions` takes them apart. */
  options: Uint8Array;
  /** A view of the packet, without the link's padding. */
  payload: Uint8Array;
}

/** What `build` takes. Fields that are left out get their usual values. */
export type Ipv4PacketInit = Pick<Ipv4Packet, 'source' | 'destination' | 'protocol' | 'payload'> &
  Partial<Ipv4Packet>;

/** Undefined unless `bytes` holds a whole IPv4 packet. A wrong checksum is reported, not refused. */
export function parse(bytes: Uint8Array): (Ipv4Packet & { checksum: 'good' | 'bad' }) | undefined {
  if (!header.checkLength(bytes, 0, bytes.length)) return undefined;
  const payloadAt = header.headerLength(bytes, 0);
  return {
    source: formatAddress(header.sourceAddress(bytes, 0)),
    destination: formatAddress(header.destinationAddress(bytes, 0)),
    protocol: header.protocol(bytes, 0),
    ttl: header.ttl(bytes, 0),
    tos: header.tos(bytes, 0),
    identification: header.identification(bytes, 0),
    dontFragment: header.dontFragment(bytes, 0),
    moreFragments: header.moreFragments(bytes, 0),
    fragmentOffset: header.fragmentOffset(bytes, 0),
    checksum: header.hasValidChecksum(bytes, 0) ? 'good' : 'bad',
    options: bytes.subarray(header.HEADER_LENGTH, payloadAt),
    payload: bytes.subarray(payloadAt, header.totalLength(bytes, 0)),
  };
}

/** A new packet, with its checksum. Options are padded to whole words. */
export function build(packet: Ipv4PacketInit): Uint8Array {
  const { ttl = header.DEFAULT_TTL, tos = 0, identification = 0, options = EMPTY, payload } = packet;
  const { fragmentOffset = 0, moreFragments = false, dontFragment = false } = packet;
  if (checkInteger('fragmentOffset', fragmentOffset, 0, 0xfff8) % 8 !== 0) {
    throw invalidArgument('fragmentOffset', 'a multiple of 8', fragmentOffset);
  }
  const fields = {
    source: parseAddress(packet.source, 'source'),
    destination: parseAddress(packet.destination, 'destination'),
    protocol: checkInteger('protocol', packet.protocol, 0, 0xff),
    ttl: checkInteger('ttl', ttl, 0, 0xff),
    tos: checkInteger('tos', tos, 0, 0xff),
  };
  const payloadAt =
    header.HEADER_LENGTH + Math.ceil(checkBytes('options', options, MAX_OPTIONS_LENGTH).length / 4) * 4;
  const bytes = new Uint8Array(
    payloadAt + checkBytes('payload', payload, header.MAX_PACKET_LENGTH - payloadAt).length,
  );
  header.emit(bytes, 0, fields, payloadAt);
  header.setTotalLength(bytes, 0, bytes.length);
  header.setIdentification(bytes, 0, checkInteger('identification', identification, 0, 0xffff));
  header.setFragment(bytes, 0, fragmentOffset, moreFragments, dontFragment);
  bytes.set(options, header.HEADER_LENGTH);
  bytes.set(payload, payloadAt);
  header.setChecksum(bytes, 0);
  return bytes;
}

/** An IPv4 option (RFC 791 §3.1). */
export interface Option {
  type: number;
  /** A view of the bytes after the type and the length. */
  data: Uint8Array;
}

/** The options of the header at `at`, without the padding ones. Undefined if one has an impossible length. */
export function parseOptions(packet: Uint8Array, at = 0): Option[] | undefined {
  const options: Option[] = [];
  const end = at + header.headerLength(packet, at);
  for (let next = at + header.HEADER_LENGTH; next < end && packet[next] !== END_OF_LIST;) {
    if (packet[next] === NO_OPERATION) {
      next++;
      continue;
    }
    const length = next + 1 < end ? packet[next + 1] : 0;
    if (length < 2 || next + length > end) return undefined;
    options.push({ type: packet[next], data: packet.subarray(next + 2, next + length) });
    next += length;
  }
  return options;
}

export function isSourceRoute({ type }: Option): boolean {
  return type === LOOSE_SOURCE_ROUTE || type === STRICT_SOURCE_ROUTE;
}
