/** The headers of links and tunnels, and the numbers that lead from one header to the next. */
import { HEX, readU16, readU32 } from '../common/bytes.ts';
import { PARTIAL, remembering } from '../common/codec.ts';
import * as eth from '../eth/index.ts';
import type { Layer, LinkLayer } from './layers.ts';

/** What comes next: a layer, or a second form of one. */
export type Kind = Layer['name'] | 'sll2' | 'ppp-direction';

/** Each function may read past the end of `bytes`, where all counts as zero. Only `length` then matters. */
interface Link {
  /** Of the header. */
  length(bytes: Uint8Array): number;
  /** Where the payload ends, if the header tells. Padding follows. */
  end?(bytes: Uint8Array): number | undefined;
  next(bytes: Uint8Array, length: number): Kind | undefined;
  layer(bytes: Uint8Array, payload: Uint8Array): LinkLayer | undefined;
}

const TYPE_ERSPAN = 0x88be;
/** Up to here, Ethernet's type is a length, and LLC follows (IEEE 802.3). */
const MAX_LENGTH_FIELD = 1500;

/** In these tables, the first number of a kind is the one that `build` writes. */
export const BY_ETHER_TYPE = new Map<number, Kind>([
  [eth.TYPE_IPV4, 'ipv4'],
  [eth.TYPE_IPV6, 'ipv6'],
  [eth.TYPE_ARP, 'arp'],
  [0x8035, 'arp'], // Reverse ARP
  [eth.TYPE_VLAN, 'vlan'],
  [eth.TYPE_SERVICE_VLAN, 'vlan'],
  [0x9100, 'vlan'],
  [0x8847, 'mpls'],
  [0x8848, 'mpls'], // Multicast
  [0x8864, 'pppoe'],
  [0x8863, 'pppoe'], // Discovery
  [0x880b, 'ppp'],
  [0x6558, 'eth'],
  [TYPE_ERSPAN, 'erspan'],
  [0x22eb, 'erspan'], // Type III
]);
export const BY_IP_PROTOCOL = new Map<number, Kind>([
  [1, 'icmp'],
  [4, 'ipv4'],
  [6, 'tcp'],
  [17, 'udp'],
  [41, 'ipv6'],
  [47, 'gre'],
  [51, 'ah'],
  [58, 'icmpv6'],
  [137, 'mpls'],
  [143, 'eth'],
]);
export const BY_PPP_PROTOCOL = new Map<number, Kind>([
  [0x21, 'ipv4'],
  [0x57, 'ipv6'],
  [0x281, 'mpls'],
  [0x283, 'mpls'],
]);
export const BY_UDP_PORT = new Map<number, Kind>([
  [4789, 'vxlan'],
  [6081, 'geneve'],
  [6635, 'mpls'],
]);

/** IPv6 has another number on Linux, Windows, NetBSD and OpenBSD, FreeBSD, and macOS. */
const BY_FAMILY = new Map<number, Kind>([
  [2, 'ipv4'],
  ...[10, 23, 24, 28, 30].map((family) => [family, 'ipv6'] as const),
]);

/** From tcpdump's registry of link types. */
const BY_LINK_TYPE = new Map<number, Kind>([
  [0, 'loopback'],
  [1, 'eth'],
  [9, 'ppp'],
  [50, 'ppp'],
  [51, 'pppoe'],
  [104, 'hdlc'],
  [105, 'wlan'],
  [108, 'loopback'],
  [113, 'sll'],
  [117, 'pflog'],
  [127, 'radiotap'],
  [204, 'ppp-direction'],
  [239, 'nflog'],
  [276, 'sll2'],
]);
/** Some writers store their own system's number for a raw link: 12 or 14. */
const RAW_LINK_TYPES = [12, 14, 101, 228, 229];
const LINK_SERIAL = 50;

function byVersion(bytes: Uint8Array, at: number): Kind | undefined {
  const version = bytes[at] >> 4;
  return version === 4 ? 'ipv4' : version === 6 ? 'ipv6' : undefined;
}

export function firstKind(linkType: number, data: Uint8Array): Kind | undefined {
  // A serial link has PPP, or Cisco's HDLC with one of its two addresses.
  if (linkType === LINK_SERIAL && (data[0] & 0x7f) === 0x0f) return 'hdlc';
  return BY_LINK_TYPE.get(linkType) ?? (RAW_LINK_TYPES.includes(linkType) ? byVersion(data, 0) : undefined);
}

function byTypeAt(bytes: Uint8Array, at: number): Kind | undefined {
  return BY_ETHER_TYPE.get(readU16(bytes, at));
}

function byTypeOrLength(bytes: Uint8Array, end: number): Kind | undefined {
  return readU16(bytes, end - 2) <= MAX_LENGTH_FIELD ? 'llc' : byTypeAt(bytes, end - 2);
}

const macAt = remembering(eth.MAC_LENGTH, eth.formatMac);
const readLittleU16 = (bytes: Uint8Array, at: number): number => bytes[at] | (bytes[at + 1] << 8);
const roundUp = (length: number, unit: number): number => Math.ceil(length / unit) * unit;

const ethernet: Link = {
  length(bytes) {
    const length = eth.headerLength(bytes, 0);
    return length > bytes.length && length > eth.HEADER_LENGTH ? length - eth.TAG_LENGTH : length;
  },
  next: byTypeOrLength,
  layer: (bytes, payload) => ({
    name: 'eth',
    destination: macAt(bytes, eth.DESTINATION),
    source: macAt(bytes, eth.SOURCE),
    tags: bytes.length - payload.length > eth.HEADER_LENGTH ? eth.parse(bytes, PARTIAL)!.tags : [],
    etherType: readU16(bytes, bytes.length - payload.length - 2),
    payload,
  }),
};

const vlan: Link = {
  length: () => eth.TAG_LENGTH,
  next: byTypeOrLength,
  layer: (bytes, payload) => ({
    name: 'vlan',
    priority: bytes[0] >> 5,
    dropEligible: (bytes[0] & 0x10) !== 0,
    id: readU16(bytes, 0) & 0xfff,
    etherType: readU16(bytes, 2),
    payload,
  }),
};

const SAP_IP = 6;
const isSnap = (bytes: Uint8Array): boolean => readU16(bytes, 0) === 0xaaaa && bytes[2] === 3;
const ouiOf = (bytes: Uint8Array): number => readU32(bytes, 2) & 0xffffff;
/** Under these OUIs, SNAP's protocol is an EtherType: RFC 1042 and IEEE 802.1H. */
const hasEtherType = (bytes: Uint8Array): boolean =>
  isSnap(bytes) && (ouiOf(bytes) === 0 || ouiOf(bytes) === 0xf8);

/** IEEE 802.2. Only unnumbered frames have a control field of one byte. */
const llc: Link = {
  length: (bytes) => (isSnap(bytes) ? 8 : (bytes[2] & 3) === 3 ? 3 : 4),
  next: (bytes) => (hasEtherType(bytes) ? byTypeAt(bytes, 6) : bytes[0] === SAP_IP ? 'ipv4' : undefined),
  layer: (bytes, payload) => ({
    name: 'llc',
    dsap: bytes[0],
    ssap: bytes[1],
    control: (bytes[2] & 3) === 3 ? bytes[2] : readLittleU16(bytes, 2),
    oui: isSnap(bytes) ? ouiOf(bytes) : undefined,
    etherType: hasEtherType(bytes) ? readU16(bytes, 6) : undefined,
    payload,
  }),
};

/** RFC 3032. Nothing names what is under the last label, so IP is known by its version. */
const mpls: Link = {
  length: () => 4,
  next: (bytes) => (bytes[2] & 1 ? byVersion(bytes, 4) : 'mpls'),
  layer: (bytes, payload) => ({
    name: 'mpls',
    label: readU32(bytes, 0) >>> 12,
    trafficClass: (bytes[2] >> 1) & 7,
    bottom: (bytes[2] & 1) === 1,
    ttl: bytes[3],
    payload,
  }),
};

/** RFC 2516. Any code but 0 is discovery. */
const pppoe: Link = {
  length: () => 6,
  // A session always carries something, so its length of 0 was left for segmentation offload.
  end: (bytes) => (bytes[1] === 0 && readU16(bytes, 4) === 0 ? undefined : 6 + readU16(bytes, 4)),
  next: (bytes) => (bytes[1] === 0 ? 'ppp' : undefined),
  layer: (bytes, payload) => ({ name: 'pppoe', code: bytes[1], sessionId: readU16(bytes, 2), payload }),
};

/** RFC 1661 §6.5 and §6.6: the address and control bytes may be left out, and so may a protocol's leading zero. */
const pppProtocolAt = (bytes: Uint8Array): number => (readU16(bytes, 0) === 0xff03 ? 2 : 0);

function pppProtocol(bytes: Uint8Array): number {
  const at = pppProtocolAt(bytes);
  return bytes[at] & 1 ? bytes[at] : readU16(bytes, at);
}

const ppp: Link = {
  length: (bytes) => pppProtocolAt(bytes) + (bytes[pppProtocolAt(bytes)] & 1 ? 1 : 2),
  next: (bytes) => BY_PPP_PROTOCOL.get(pppProtocol(bytes)),
  layer: (bytes, payload) => ({ name: 'ppp', protocol: pppProtocol(bytes), payload }),
};

const hdlc: Link = {
  length: () => 4,
  next: (bytes) => byTypeAt(bytes, 2),
  layer: (bytes, payload) => ({ name: 'hdlc', etherType: readU16(bytes, 2), payload }),
};

/** Each flag adds a word: RFC 2784, RFC 2890, and for PPTP's acknowledgment RFC 2637. */
export const GRE = {
  checksum: 0x8000,
  routing: 0x4000,
  key: 0x2000,
  sequence: 0x1000,
  acknowledgment: 0x80,
  version: 7,
};
const wordIf = (bytes: Uint8Array, flags: number): number => (readU16(bytes, 0) & flags ? 4 : 0);
const greKeyAt = (bytes: Uint8Array): number => 4 + wordIf(bytes, GRE.checksum | GRE.routing);
const greSequenceAt = (bytes: Uint8Array): number => greKeyAt(bytes) + wordIf(bytes, GRE.key);

const gre: Link = {
  length: (bytes) =>
    greSequenceAt(bytes) +
    wordIf(bytes, GRE.sequence) +
    (bytes[1] & GRE.version ? wordIf(bytes, GRE.acknowledgment) : 0),
  next(bytes, length) {
    // PPTP sends acknowledgments with nothing after them. RFC 1701's source routes are not read.
    if (wordIf(bytes, GRE.routing) || (bytes[1] & GRE.version && length === bytes.length)) return undefined;
    // ERSPAN type I has no header, and is known by having no sequence number.
    return readU16(bytes, 2) === TYPE_ERSPAN && !wordIf(bytes, GRE.sequence) ? 'eth' : byTypeAt(bytes, 2);
  },
  layer: (bytes, payload) => ({
    name: 'gre',
    version: bytes[1] & GRE.version,
    etherType: readU16(bytes, 2),
    key: wordIf(bytes, GRE.key) ? readU32(bytes, greKeyAt(bytes)) : undefined,
    sequenceNumber: wordIf(bytes, GRE.sequence) ? readU32(bytes, greSequenceAt(bytes)) : undefined,
    payload,
  }),
};

/** RFC 7348. */
const vxlan: Link = {
  length: () => 8,
  next: () => 'eth',
  layer: (bytes, payload) => ({ name: 'vxlan', vni: readU32(bytes, 4) >>> 8, payload }),
};

/** RFC 8926. */
const geneve: Link = {
  length: (bytes) => 8 + 4 * (bytes[0] & 0x3f),
  next: (bytes) => byTypeAt(bytes, 2),
  layer: (bytes, payload) => ({
    name: 'geneve',
    vni: readU32(bytes, 4) >>> 8,
    etherType: readU16(bytes, 2),
    payload,
  }),
};

/** A switch's mirror port, in GRE. Type III has a longer header, which names its payload and may have an extension. */
const isErspan3 = (bytes: Uint8Array): boolean => bytes[0] >> 4 === 2;

const erspan: Link = {
  length: (bytes) => (!isErspan3(bytes) ? 8 : bytes[11] & 1 ? 20 : 12),
  next: (bytes) => (isErspan3(bytes) && bytes[10] & 0x7c ? undefined : 'eth'),
  layer: (bytes, payload) => ({ name: 'erspan', sessionId: readU16(bytes, 2) & 0x3ff, payload }),
};

/** RFC 4302. */
const ah: Link = {
  length: (bytes) => Math.max(4 * ((bytes[1] ?? 0) + 2), 12),
  next: (bytes) => BY_IP_PROTOCOL.get(bytes[0]),
  layer: (bytes, payload) => ({
    name: 'ah',
    protocol: bytes[0],
    spi: readU32(bytes, 4),
    sequenceNumber: readU32(bytes, 8),
    payload,
  }),
};

const SLL_LLC = 4;
const SLL_ADDRESS_LENGTH = 8;

function afterCooked(bytes: Uint8Array, typeAt: number): Kind | undefined {
  return readU16(bytes, typeAt) === SLL_LLC ? 'llc' : byTypeAt(bytes, typeAt);
}

function cookedAddress(bytes: Uint8Array, at: number, length: number): string {
  if (length === eth.MAC_LENGTH) return macAt(bytes, at);
  const address = bytes.subarray(at, at + Math.min(length, SLL_ADDRESS_LENGTH));
  return Array.from(address, (byte) => HEX[byte]).join(':');
}

const sll: Link = {
  length: () => 16,
  next: (bytes) => afterCooked(bytes, 14),
  layer: (bytes, payload) => ({
    name: 'sll',
    packetType: readU16(bytes, 0),
    hardwareType: readU16(bytes, 2),
    address: cookedAddress(bytes, 6, readU16(bytes, 4)),
    etherType: readU16(bytes, 14),
    payload,
  }),
};

const sll2: Link = {
  length: () => 20,
  next: (bytes) => afterCooked(bytes, 0),
  layer: (bytes, payload) => ({
    name: 'sll',
    packetType: bytes[10],
    hardwareType: readU16(bytes, 8),
    address: cookedAddress(bytes, 12, bytes[11]),
    etherType: readU16(bytes, 0),
    interfaceIndex: readU32(bytes, 4),
    payload,
  }),
};

/** In the byte order of the machine that captured, which need not be the file's. */
function loopbackFamily(bytes: Uint8Array): number {
  const word = readU32(bytes, 0);
  return word & 0xffffff ? word : word >>> 24;
}

const loopback: Link = {
  length: () => 4,
  next: (bytes) => BY_FAMILY.get(loopbackFamily(bytes)),
  layer: (bytes, payload) => ({ name: 'loopback', family: loopbackFamily(bytes), payload }),
};

const NFULA_PAYLOAD = 9;

/** Attributes follow the first word, each with a length and a type. The packet is the last one's value. */
const nflog: Link = {
  length(bytes) {
    // They are in the byte order of the machine that captured, and the first type is a small number.
    const read = bytes[6] === 0 ? readU16 : readLittleU16;
    let at = 4;
    while (at < bytes.length && read(bytes, at + 2) !== NFULA_PAYLOAD)
      at += roundUp(Math.max(read(bytes, at), 4), 4);
    return at < bytes.length ? at + 4 : at;
  },
  next: (bytes, length) => (length < bytes.length ? byVersion(bytes, length) : undefined),
  layer: (bytes, payload) => ({ name: 'nflog', family: bytes[0], group: readU16(bytes, 2), payload }),
};

const pflog: Link = {
  length: (bytes) => roundUp(Math.max(bytes[0] ?? 0, 4), 4),
  next: (bytes) => BY_FAMILY.get(bytes[1]),
  layer: (bytes, payload) => ({ name: 'pflog', family: bytes[1], action: bytes[2], payload }),
};

const radiotap: Link = {
  length: (bytes) => Math.max(readLittleU16(bytes, 2), 8),
  next: () => 'wlan',
  layer: (_, payload) => ({ name: 'radiotap', payload }),
};

/** The bits of an IEEE 802.11 frame's first two bytes. */
const WLAN = { control: 1, data: 2, noData: 0x40, qos: 0x80, fourAddresses: 3, encrypted: 0x40, order: 0x80 };
const wlanType = (bytes: Uint8Array): number => (bytes[0] >> 2) & 3;

function wlanLength(bytes: Uint8Array): number {
  if (wlanType(bytes) !== WLAN.data) return wlanType(bytes) === WLAN.control ? 10 : 24;
  const addressesEnd = (bytes[1] & WLAN.fourAddresses) === WLAN.fourAddresses ? 30 : 24;
  return addressesEnd + (bytes[0] & WLAN.qos ? (bytes[1] & WLAN.order ? 6 : 2) : 0);
}

const wlan: Link = {
  // Some drivers pad the header to whole words.
  length: (bytes) =>
    wlanLength(bytes) + (wlanLength(bytes) % 4 && isSnap(bytes.subarray(wlanLength(bytes) + 2)) ? 2 : 0),
  next: (bytes, length) =>
    wlanType(bytes) === WLAN.data &&
    !(bytes[0] & WLAN.noData) &&
    !(bytes[1] & WLAN.encrypted) &&
    isSnap(bytes.subarray(length))
      ? 'llc'
      : undefined,
  layer: (bytes, payload) => ({
    name: 'wlan',
    type: wlanType(bytes),
    subtype: bytes[0] >> 4,
    receiver: macAt(bytes, 4),
    transmitter: wlanType(bytes) === WLAN.control ? undefined : macAt(bytes, 10),
    payload,
  }),
};

export const LINKS = new Map<Kind, Link>([
  ['eth', ethernet],
  ['vlan', vlan],
  ['llc', llc],
  ['mpls', mpls],
  ['pppoe', pppoe],
  ['ppp', ppp],
  ['ppp-direction', { length: () => 1, next: () => 'ppp', layer: () => undefined }],
  ['hdlc', hdlc],
  ['gre', gre],
  ['vxlan', vxlan],
  ['geneve', geneve],
  ['erspan', erspan],
  ['ah', ah],
  ['sll', sll],
  ['sll2', sll2],
  ['loopback', loopback],
  ['nflog', nflog],
  ['pflog', pflog],
  ['radiotap', radiotap],
  ['wlan', wlan],
]);

/** `dissect` gives no more layers than this, and `build` takes no more. */
export const MAX_LAYERS = 32;
