/** The friendly forms of an IPv6 packet. */
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { concat } from '../common/bytes.ts';
import { formatAddress, parseAddress } from './address.ts';
import { FRAGMENT, HeaderChain, isExtension, MAX_EXTENSIONS } from './extensions.ts';
import * as fragment from './fragment.ts';
import * as header from './header.ts';

/** An extension header starts with the next one's type and its own length. */
const DATA = 2;
const MAX_EXTENSION_LENGTH = 2048;

/** An extension header: hop-by-hop options, routing, fragment or destination options. */
export type Extension =
  /** `data` is what follows the first two bytes. `parseOptions` takes options apart. */
  { type: number; data: Uint8Array } | ({ type: typeof FRAGMENT } & fragment.Fields);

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
  Partial<Ipv6Packet>;

function parseExtension(bytes: Uint8Array, type: number, at: number, end: number): Extension {
  if (type !== FRAGMENT) return { type, data: bytes.subarray(at + DATA, end) };
  const identification = fragment.identification(bytes, at);
  return { type, identification, offset: fragment.offset(bytes, at), more: fragment.more(bytes, at) };
}

/** Undefined unless `bytes` holds a whole IPv6 packet, with a chain of headers that `HeaderChain` takes. */
export function parse(bytes: Uint8Array): Ipv6Packet | undefined {
  if (!header.checkLength(bytes, 0, bytes.length)) return undefined;
  const chain = new HeaderChain();
  const extensions: Extension[] = [];
  const length = header.totalLength(bytes, 0);
  if (!chain.read(bytes, 0, length, (type, at, end) => extensions.push(parseExtension(bytes, type, at, end))))
    return undefined;
  return {
    source: formatAddress(bytes, header.SOURCE),
    destination: formatAddress(bytes, header.DESTINATION),
    protocol: chain.protocol,
    hopLimit: header.hopLimit(bytes, 0),
    trafficClass: header.trafficClass(bytes, 0),
    flowLabel: header.flowLabel(bytes, 0),
    extensions,
    payload: bytes.subarray(chain.payloadAt, length),
  };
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
    return bytes;
  }
  const { data } = extension as { data: Uint8Array };
  const units = Math.ceil((DATA + checkBytes('data', data, MAX_EXTENSION_LENGTH - DATA).length) / 8);
  const bytes = new Uint8Array(8 * units);
  bytes.set([next, units - 1]);
  bytes.set(data, DATA);
  return bytes;
}

/**
 * A new packet. Extension headers are padded with zeros to a multiple of eight bytes. If `protocol` is that of an
 * extension header, `payload` must start with a whole one, and `parse` gives it in `extensions`. In a fragment
 * other than the first, `parse` gives all that follows the Fragment header as `payload`.
 */
export function build(packet: Ipv6PacketInit): Uint8Array {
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
  if (new HeaderChain().read(bytes, 0)) return bytes;
  if (extensions.filter(({ type }) => type === FRAGMENT).length > 1)
    throw invalidArgument('extensions', 'a list with one Fragment header at most', extensions);
  throw invalidArgument(
    'protocol',
    "the payload's protocol (extension headers go in `extensions`)",
    protocol,
  );
}
