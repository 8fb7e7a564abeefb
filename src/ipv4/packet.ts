/** The friendly forms of an IPv4 packet and its options. */
import { checksum } from '../checksum/index.ts';
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { EMPTY, readU32 } from '../common/bytes.ts';
import {
  applyOverride,
  type BitFields,
  isPartial,
  type Missing,
  type ParseOptions,
  remembering,
  reportedIn,
} from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import {
  LOOSE_SOURCE_ROUTE,
  MAX_OPTIONS_LENGTH,
  type Option,
  splitOptions,
  STRICT_SOURCE_ROUTE,
} from '../ip/options.ts';
import { formatAddress, parseAddress } from './address.ts';
import * as header from './header.ts';

export type { Option };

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
  Partial<Ipv4Packet> & {
    /** Values to write in place of the right ones. `headerLength` is in bytes, and `reserved` is the first flag. */
    override?: {
      version?: number;
      headerLength?: number;
      totalLength?: number;
      reserved?: number;
      checksum?: number;
    };
  };

const SOURCE = 12;
const DESTINATION = 16;
const addressAt = remembering(4, (bytes, at) => formatAddress(readU32(bytes, at)));

const FIELDS = names(
  'source destination protocol ttl tos identification dontFragment moreFragments fragmentOffset options',
  'payload override',
);
const OVERRIDES: BitFields<Ipv4PacketInit['override']> = {
  version: [0, 0, 4],
  headerLength: [0, 4, 4, 4],
  totalLength: [2, 0, 16],
  reserved: [6, 0, 1],
  checksum: [10, 0, 16],
};

/**
 * With `partial`, the first 20 bytes are enough. A total length of 0, as left for segmentation offload, then stands for
 * all of `bytes`.
 */
export function parse(
  bytes: Uint8Array,
  options: ParseOptions | undefined,
): (Ipv4Packet & Partial<Missing> & { checksum: 'good' | 'bad' | 'unchecked' }) | undefined;
/** Undefined unless `bytes` holds a whole IPv4 packet. A wrong checksum is reported, not refused. */
export function parse(bytes: Uint8Array): (Ipv4Packet & { checksum: 'good' | 'bad' }) | undefined;
export function parse(bytes: Uint8Array, options?: ParseOptions): Ipv4Packet | undefined {
  const partial = isPartial('ipv4.parse', options);
  if (!partial && !header.checkLength(bytes, 0, bytes.length)) return undefined;
  if (bytes.length < header.HEADER_LENGTH || !header.checkHeaderLength(bytes, 0, Infinity)) return undefined;
  const payloadAt = header.headerLength(bytes, 0);
  const length = header.totalLength(bytes, 0) || Math.max(bytes.length, payloadAt);
  if (length < payloadAt) return undefined;
  const packet: Ipv4Packet & Partial<Missing> & { checksum: string } = {
    source: addressAt(bytes, SOURCE),
    destination: addressAt(bytes, DESTINATION),
    protocol: header.protocol(bytes, 0),
    ttl: header.ttl(bytes, 0),
    tos: header.tos(bytes, 0),
    identification: header.identification(bytes, 0),
    dontFragment: header.dontFragment(bytes, 0),
    moreFragments: header.moreFragments(bytes, 0),
    fragmentOffset: header.fragmentOffset(bytes, 0),
    checksum: verdictOf(bytes),
    options: payloadAt === header.HEADER_LENGTH ? EMPTY : bytes.subarray(header.HEADER_LENGTH, payloadAt),
    payload: bytes.subarray(payloadAt, length),
  };
  if (partial) packet.missing = Math.max(length - bytes.length, 0);
  return packet;
}

function verdictOf(bytes: Uint8Array): 'good' | 'bad' | 'unchecked' {
  if (bytes.length < header.headerLength(bytes, 0)) return 'unchecked';
  if (header.hasValidChecksum(bytes, 0)) return 'good';
  // A sender that leaves the length to its network card leaves the checksum too.
  return header.totalLength(bytes, 0) === 0 ? 'unchecked' : 'bad';
}

/** A new packet, with its checksum. Options are padded to whole words. */
export function build(packet: Ipv4PacketInit): Uint8Array {
  warnOfUnknownOptions('ipv4.build', packet, FIELDS, reportedIn(packet));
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
  applyOverride(bytes, packet.override, OVERRIDES, () => {
    header.setChecksumField(bytes, 0, 0);
    header.setChecksumField(bytes, 0, checksum(bytes, 0, payloadAt));
  });
  return bytes;
}

/** The options of the header at `at`, without the padding ones. Undefined if one has an impossible length. */
export function parseOptions(packet: Uint8Array, at = 0): Option[] | undefined {
  const end = at + header.headerLength(packet, at);
  return end > packet.length ? undefined : splitOptions(packet, at + header.HEADER_LENGTH, end);
}

/** Whether an option is a loose or a strict source route. */
export function isSourceRoute({ type }: Option): boolean {
  return type === LOOSE_SOURCE_ROUTE || type === STRICT_SOURCE_ROUTE;
}
