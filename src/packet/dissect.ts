/** From the bytes of a packet to its layers. */
import * as arp from '../arp/index.ts';
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { PARTIAL } from '../common/codec.ts';
import { RingstackError } from '../common/errors.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import * as ipv4 from '../ipv4/index.ts';
import { type Carrier, hasMoreFragments } from '../ipv6/carrier.ts';
import * as ipv6 from '../ipv6/index.ts';
import { readSegment } from '../tcp/segment.ts';
import { readDatagram } from '../udp/datagram.ts';
import type { Layer, LayerOf } from './layers.ts';
import { BY_IP_PROTOCOL, BY_UDP_PORT, firstKind, type Kind, LINKS, MAX_LAYERS } from './links.ts';
import { addressSumAt } from './rewrite.ts';

/** What `dissect` takes. A record of a capture will do. */
export interface CapturedPacket {
  data: Uint8Array;
  /** What `data` starts with, as a link type of pcap. The default is 1, which is Ethernet. Raw IP is 101. */
  linkType?: number;
  /** The length on the wire. The default is that of `data`. */
  originalLength?: number;
}

/** What `dissect` gives. */
export interface Dissection {
  /** Outermost first. The `payload` of the last one is what was not read. */
  layers: Layer[];
  /** Whether the bytes end before the packet does. An IP fragment that is all there is not truncated. */
  truncated: boolean;
}

const FIELDS = names('data linkType originalLength time interfaceId');
const LINK_ETHERNET = 1;

/** With fewer bytes than this, a header that cannot be read was cut, and is not malformed. */
const SHORTEST: Partial<Record<Kind, number>> = {
  arp: 8,
  ipv4: 20,
  ipv6: 40,
  icmp: 8,
  icmpv6: 8,
  udp: 4,
  tcp: 4,
};

/** One packet's way through its headers. */
class Walk {
  readonly layers: Layer[] = [];
  truncated: boolean;
  /** What is still to be read, and how many bytes its end lacks. */
  #bytes: Uint8Array;
  #missing: number;
  /** Of the innermost IP packet so far. */
  #carrier: Carrier | undefined;
  /** The rest of what is inside a first fragment is not missing, but in other packets. */
  #isInFragment = false;

  constructor(bytes: Uint8Array, missing: number) {
    this.#bytes = bytes;
    this.#missing = missing;
    this.truncated = missing > 0;
  }

  /** Reads one header, and returns the kind of the next. */
  step(kind: Kind): Kind | undefined {
    const bytes = this.#bytes;
    const link = LINKS.get(kind);
    if (link) {
      const length = link.length(bytes);
      if (length > bytes.length) return this.#noteCut();
      const layer = link.layer(bytes, (this.#bytes = bytes.subarray(length, link.end?.(bytes))));
      if (layer) this.layers.push(layer);
      return link.next(bytes, length);
    }
    const layer = this.#read(kind, bytes);
    if (!layer) return bytes.length < SHORTEST[kind]! ? this.#noteCut() : undefined;
    this.layers.push(layer);
    if (layer.missing > 0) this.#noteCut();
    if (layer.name === 'ipv4' || layer.name === 'ipv6') return this.#enter(layer, bytes);
    if (layer.name !== 'udp') return undefined;
    this.#bytes = layer.payload;
    return layer.payload.length + layer.missing > 0 ? BY_UDP_PORT.get(layer.destinationPort) : undefined;
  }

  #noteCut(): undefined {
    this.truncated ||= !this.#isInFragment;
    return undefined;
  }

  #read(kind: Kind, bytes: Uint8Array): Extract<Layer, { missing: number }> | undefined {
    const layer = this.#parse(kind, bytes) as { name: Kind } | undefined;
    // A copy with the name in front would cost a tenth of the whole time.
    if (layer) layer.name = kind;
    return layer as Extract<Layer, { missing: number }> | undefined;
  }

  #parse(kind: Kind, bytes: Uint8Array): object | undefined {
    switch (kind) {
      case 'ipv4':
        return ipv4.parse(bytes, PARTIAL);
      case 'ipv6':
        return ipv6.parse(bytes, PARTIAL);
      case 'udp':
        return readDatagram(bytes, this.#carrier, true);
      case 'tcp':
        return readSegment(bytes, this.#carrier, true);
      case 'arp':
        return arp.parse(bytes, PARTIAL);
      default:
        return this.#parseIcmp(kind, bytes);
    }
  }

  #parseIcmp(kind: Kind, bytes: Uint8Array): object | undefined {
    const message = ipv4.icmp.parse(bytes);
    if (!message) return undefined;
    const { isWhole, addressSum, missing } = this.#carrier!;
    if (!isWhole) return { ...message, checksum: 'unchecked', missing };
    if (kind === 'icmp') return { ...message, missing };
    const isGood = ipv6.icmp.hasValidChecksum(bytes, 0, bytes.length, addressSum);
    return { ...message, checksum: isGood ? 'good' : 'bad', missing };
  }

  #enter(packet: LayerOf<'ipv4' | 'ipv6'>, bytes: Uint8Array): Kind | undefined {
    const isIpv6 = packet.name === 'ipv6';
    const length = isIpv6 ? ipv6.payloadLength(bytes, 0) : ipv4.totalLength(bytes, 0);
    // With no length of its own, the packet ends where the one around it does.
    if (length === 0 && packet.protocol !== ipv6.PROTOCOL_NONE)
      packet.missing = Math.max(packet.missing, this.#missing);
    if (fragmentOffsetOf(packet) > 0) return undefined;
    const { missing, payload } = packet;
    const isFragment = hasMoreFragments(packet);
    const addressSum = addressSumAt(bytes, 0, bytes.length);
    this.#isInFragment ||= isFragment;
    this.#carrier = { isIpv6, addressSum, missing, isWhole: missing === 0 && !isFragment };
    this.#bytes = payload;
    this.#missing = missing;
    return BY_IP_PROTOCOL.get(packet.protocol);
  }
}

export function fragmentOffsetOf(packet: LayerOf<'ipv4' | 'ipv6'>): number {
  if (packet.name === 'ipv4') return packet.fragmentOffset;
  // Nothing is read after the Fragment header of a later fragment.
  const last = packet.extensions.at(-1);
  return last && 'offset' in last ? last.offset : 0;
}

/**
 * The layers of a packet, as far as they are known and can be read, and at most 32. No bytes can make it throw. The
 * layers share memory with `data`. The packet that an ICMP error quotes stays in its `payload`.
 */
export function dissect(packet: CapturedPacket): Dissection {
  if (ArrayBuffer.isView(packet))
    throw new RingstackError(
      'ERR_INVALID_ARG_VALUE',
      'a packet must be given as { data }, not as bare bytes.',
    );
  const data = checkBytes('data', packet?.data);
  // A record has both, and is spared the search for a misspelt one.
  if (packet.linkType === undefined || packet.originalLength === undefined)
    warnOfUnknownOptions('dissect', packet, FIELDS);
  const { linkType = LINK_ETHERNET, originalLength = data.length } = packet;
  checkInteger('linkType', linkType, 0, 0xffffffff);
  const walk = new Walk(
    data,
    Math.max(checkInteger('originalLength', originalLength, 0, 0xffffffff) - data.length, 0),
  );
  let kind = firstKind(linkType, data);
  while (kind && walk.layers.length < MAX_LAYERS) kind = walk.step(kind);
  return { layers: walk.layers, truncated: walk.truncated };
}
