import { sum } from '../checksum/index.ts';
import { EMPTY } from '../common/bytes.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/index.ts';
import type { Link, VlanPath } from './link.ts';
import { EVERYONE } from './neighbours.ts';

/** Packets with the same Ethernet and IP headers, but for their length and identity. */
export class Flow {
  readonly source: number;
  readonly destination: number;
  readonly nextHop: number;
  readonly mtu: number;
  readonly isBroadcast: boolean;
  /** Set where no neighbour has to be resolved. */
  readonly fixedMac: Uint8Array | undefined;

  /** Both headers, written once and copied in front of each packet. */
  readonly template: Uint8Array;
  readonly ipAt: number;
  readonly payloadAt: number;
  /** Of the template's IP header, so that a packet's checksum needs only what differs. */
  readonly templateSum: number;

  /** The next hop's MAC as the template has it, and when that was last looked up. */
  mac: Uint8Array | undefined = undefined;
  resolvedAt = -Infinity;
  onUnreachable: (() => void) | undefined = undefined;

  private constructor(link: Link, fields: ipv4.FlowFields, hop: Hop, tags: Uint8Array) {
    this.source = fields.source;
    this.destination = fields.destination;
    this.nextHop = hop.address;
    this.mtu = Math.min(link.mtu, hop.mtu ?? Infinity);
    this.fixedMac = hop.mac;
    this.isBroadcast = hop.mac === EVERYONE;

    this.template = new Uint8Array(eth.HEADER_LENGTH + tags.length + ipv4.HEADER_LENGTH);
    this.ipAt = eth.emit(this.template, 0, EMPTY, link.mac, tags, eth.TYPE_IPV4);
    this.payloadAt = this.template.length;
    ipv4.emit(this.template, this.ipAt, fields);
    this.templateSum = sum(this.template, this.ipAt);
  }

  /** Undefined unless this link leads to the destination. A source of `ANY_ADDRESS` is the route's to choose. */
  static route(link: Link, fields: ipv4.FlowFields, vlan: VlanPath | undefined): Flow | undefined {
    const { destination } = fields;
    if (vlan) return new Flow(link, fields, { address: destination, mac: vlan.mac }, vlan.tags);
    const route = link.routes.find(destination);
    if (!route || route.kind === 'elsewhere') return undefined;
    const mac = route.kind === 'broadcast' ? EVERYONE : undefined;
    const hop = { address: route.gateway ?? destination, mac, mtu: route.mtu };
    return new Flow(link, { ...fields, source: fields.source || route.source }, hop, EMPTY);
  }

  /** How much of an IP payload each fragment takes. */
  get fragmentLength(): number {
    return (this.mtu - ipv4.HEADER_LENGTH) & ~7;
  }

  framesFor(payloadLength: number): number {
    return payloadLength + ipv4.HEADER_LENGTH <= this.mtu
      ? 1
      : Math.ceil(payloadLength / this.fragmentLength);
  }
}

interface Hop {
  readonly address: number;
  readonly mac: Uint8Array | undefined;
  readonly mtu?: number;
}
