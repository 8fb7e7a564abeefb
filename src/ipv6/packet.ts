/** The friendly forms of an IPv6 packet. */
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { concat } from '../common/bytes.ts';
import {
  applyOverride,
  type BitFields,
  isPartial,
  type Missing,
  type ParseOptions,
  remembering,
  REPORTED,
} from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import { ADDRESS_LENGTH, formatAddress, parseAddress } from './address.ts';
import { FRAGMENT, HeaderChain, isExtension, MAX_EXTENSIONS } from './extensions.ts';
import * as fragment from './fragment.ts';
import * as header from './header.ts';

/** An extension header starts with the next one's type and its own length. */
const DATA = 2;
const MAX_EXTENSION_LENGTH = 2048;

/** An extension header: hop-by-hop options, routing, fragment or destination options. */
export type Extension =
  /** `data` is what follows the first two bytes. `parseOptions` takes options apart. */
  | {
      type: number;
      data: Uint8Array;
      /** For `build`: a value to write in place of the right one, in units of 8 bytes after the first 8. */
      override?: { length?: number };
    }
  | (fragment.Fields & {
      type: typeof FRAGMENT;
      /** For `build`: values for the header's second byte, and for the two bits after the offset. */
      override?: { reserved?: number; reservedFlags?: number };
    });

/** What `parse` gives. */
export interface Ipv6Packet {
  source: string;
  destination: string;
  /** What follows the extension headers. */
  protocol: number;
  hopLimit: number;
  trafficClass: number;
  flowLabel: number;
  extensions: Extension[];
  /** A view of the packet, without the link's padding. */
  payload: Uint8Array;
}

/** What `build` takes. Fields that are left out get their usual values. */
export type Ipv6PacketInit = Pick<Ipv6Packet, 'source' | 'destination' | 'protocol' | 'payload'> &
  Partial<Ipv6Packet> & {
    /** Values to write in place of the right ones. */
    override?: { version?: number; payloadLength?: number };
  };

const addressAt = remembering(ADDRESS_LENGTH, formatAddress);

const FIELDS = names(
  'source destination protocol hopLimit trafficClass flowLabel extensions payload override',
);
const OVERRIDES: BitFields<Ipv6PacketInit['override']> = {
  version: [0, 0, 4],
  payloadLength: [header.PAYLOAD_LENGTH, 0, 16],
};
const EXTENSION_OVERRIDES = { length: [1, 0, 8] } as const;
const FRAGMENT_OVERRIDES = { reserved: [1, 0, 8], reservedFlags: [3, 5, 2] } as const;

function parseExtension(bytes: Uint8Array, type: number, at: number, end: number): Extension {
  if (type !== FRAGMENT) return { type, data: bytes.subarray(at + DATA, end) };
  const identification = fragment.identification(bytes, at);
  return { type, identification, offset: fragment.offset(bytes, at), more: fragment.more(bytes, at) };
}

/**
 * With `partial`, the first 40 bytes are enough. If an extension header cannot be read, `protocol` is its type and
 * `payload` starts with it. A payload length of 0, as in a jumbogram or for segmentation offload, stands for all of
 * `bytes`.
 */
export function parse(
  bytes: Uint8Array,
  options: ParseOptions | undefined,
): (Ipv6Packet & Partial<Missing>) | undefined;
/** Undefined unless `bytes` holds a whole IPv6 packet, with a chain of headers that `HeaderChain` takes. */
export function parse(bytes: Uint8Array): Ipv6Packet | undefined;
export function parse(bytes: Uint8Array, options?: ParseOptions): Ipv6Packet | undefined {
  const partial = isPartial('ipv6.parse', options);
  if (!(partial ? header.checkHeaderLength : header.checkLength)(bytes, 0, bytes.length)) return undefined;
  const hasNoLength =
    header.payloadLength(bytes, 0) === 0 && header.nextHeader(bytes, 0) !== header.PROTOCOL_NONE;
  const length = partial && hasNoLength ? bytes.length : header.totalLength(bytes, 0);
  const end = Math.min(length, bytes.length);
  const chain = new HeaderChain();
  const extensions: Extension[] = [];
  const isSound = chain.read(bytes, 0, end, (type, at, next) =>
    extensions.push(parseExtension(bytes, type, at, next)),
  );
  if (!isSound && !partial) return undefined;
  const packet: Ipv6Packet & Partial<Missing> = {
    source: addressAt(bytes, header.SOURCE),
    destination: addressAt(bytes, header.DESTINATION),
    protocol: chain.protocol,
    hopLimit: header.hopLimit(bytes, 0),
    trafficClass: header.trafficClass(bytes, 0),
    flowLabel: header.flowLabel(bytes, 0),
    extensions,
    payload: bytes.subarray(chain.payloadAt, end),
  };
  if (partial) packet.missing = length - end;
  return packet;
}

function buildExtension(extension: Extension, next: number): Uint8Array {
  if (!isExtension(extension?.type))
    throw invalidArgument("an extension's type", '0, 43, 44 or 60', extension?.type);
  if (extension.type === FRAGMENT) {
    const { identification, offset } = extension as fragment.Fields;
    checkInteger('identification', identification, 0, 0xffffffff);
    if (checkInteger('offset', offset, 0, 0xfff8) % 8 !== 0)
      throw invalidArgument('offset', 'a multiple of 8', offset);
    const bytes = new Uint8Array(fragment.HEADER_LENGTH);
    fragment.emit(bytes, 0, next, extension as fragment.Fields);
    applyOverride(bytes, extension.override as { reserved?: number }, FRAGMENT_OVERRIDES);
    return bytes;
  }
  const { data } = extension as { data: Uint8Array };
  const units = Math.ceil((DATA + checkBytes('data', data, MAX_EXTENSION_LENGTH - DATA).length) / 8);
  const bytes = new Uint8Array(8 * units);
  bytes.set([next, units - 1]);
  bytes.set(data, DATA);
  applyOverride(bytes, extension.override as { length?: number }, EXTENSION_OVERRIDES);
  return bytes;
}

/**
 * A new packet. Extension headers are padded with zeros to a multiple of eight bytes. If `protocol` is that of an
 * extension header, `payload` must start with a whole one, and `parse` gives it in `extensions`. In a fragment
 * other than the first, `parse` gives all that follows the Fragment header as `payload`.
 */
export function build(packet: Ipv6PacketInit): Uint8Array {
  warnOfUnknownOptions('ipv6.build', packet, FIELDS, REPORTED);
  const { hopLimit = header.DEFAULT_HOP_LIMIT, trafficClass = 0, flowLabel = 0, extensions = [] } = packet;
  if (!Array.isArray(extensions) || extensions.length > MAX_EXTENSIONS)
    throw invalidArgument('extensions', `an array of at most ${MAX_EXTENSIONS}`, extensions);
  const protocol = checkInteger('protocol', packet.protocol, 0, 0xff);
  const chain = concat(
    extensions.map((each, index) => buildExtension(each, extensions[index + 1]?.type ?? protocol)),
  );
  const payload = checkBytes('payload', packet.payload, header.MAX_PAYLOAD_LENGTH - chain.length);
  const bytes = concat([new Uint8Array(header.HEADER_LENGTH), chain, payload]);
  header.emit(bytes, 0, {
    source: parseAddress(packet.source, 'source'),
    destination: parseAddress(packet.destination, 'destination'),
    nextHeader: extensions[0]?.type ?? protocol,
    hopLimit: checkInteger('hopLimit', hopLimit, 0, 0xff),
    trafficClass: checkInteger('trafficClass', trafficClass, 0, 0xff),
    flowLabel: checkInteger('flowLabel', flowLabel, 0, 0xfffff),
  });
  header.setPayloadLength(bytes, 0, bytes.length - header.HEADER_LENGTH);
  applyOverride(bytes, packet.override, OVERRIDES);
  if (extensions.some(({ override }) => override) || new HeaderChain().read(bytes, 0, bytes.length))
    return bytes;
  if (extensions.filter(({ type }) => type === FRAGMENT).length > 1)
    throw invalidArgument('extensions', 'a list with one Fragment header at most', extensions);
  throw invalidArgument(
    'protocol',
    "the payload's protocol (extension headers go in `extensions`)",
    protocol,
  );
}
