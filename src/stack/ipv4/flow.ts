import { finish, sum } from '../../checksum/index.ts';
import { EMPTY } from '../../common/bytes.ts';
import { ECN_BITS } from '../../common/ecn.ts';
import * as eth from '../../eth/index.ts';
import * as ipv4 from '../../ipv4/index.ts';
import { addressSum } from '../../checksum/sum.ts';
import type { Link } from '../link.ts';
import type { Flow } from '../network.ts';
import { type Hop, type Neighbours, NextHop } from '../next-hop.ts';
import { EVERYONE } from './arp.ts';

/** What flows have in common. */
export interface FlowContext {
  readonly link: Link;
  readonly neighbours: Neighbours<number>;
  readonly computesChecksum: boolean;
  nextId(destination: number): number;
}

/** Writes IPv4's headers and fragments. */
export class Ipv4Flow implements Flow {
  readonly payloadAt: number;
  readonly maxPayload: number;
  readonly isBroadcast: boolean;
  readonly addressSum: number;

  readonly #context: FlowContext;
  readonly #destination: number;
  readonly #tos: number;
  readonly #nextHop: NextHop<number>;
  /** Both headers, written once and copied in front of each packet. */
  readonly #template: Uint8Array;
  readonly #ipAt: number;
  /** Of the template's IP header, so that a packet's checksum needs only what differs. */
  readonly #templateSum: number;

  constructor(
    context: FlowContext,
    fields: ipv4.FlowFields,
    hop: Hop<number>,
    tags: Uint8Array,
    mtu = Infinity,
  ) {
    const { link, neighbours } = context;
    this.#context = context;
    this.#destination = fields.destination;
    this.#tos = fields.tos;
    this.#template = new Uint8Array(eth.HEADER_LENGTH + tags.length + ipv4.HEADER_LENGTH);
    this.#ipAt = eth.emit(this.#template, 0, EMPTY, link.mac, tags, eth.TYPE_IPV4);
    ipv4.emit(this.#template, this.#ipAt, fields);
    this.#templateSum = sum(this.#template, this.#ipAt);
    this.#nextHop = new NextHop(link, neighbours, hop, this.#template);

    this.payloadAt = this.#template.length;
    this.maxPayload = Math.min(link.mtu, mtu) - ipv4.HEADER_LENGTH;
    this.isBroadcast = hop.mac === EVERYONE;
    this.addressSum = addressSum(fields.source, fields.destination);
  }

  framesFor(payloadLength: number): number {
    return payloadLength <= this.maxPayload ? 1 : Math.ceil(payloadLength / this.#fragmentLength);
  }

  mustWait(frames: number): boolean {
    return this.#nextHop.mustWait(frames);
  }

  send(frame: number, payloadLength: number, mayFragment: boolean, ecn = 0): void {
    // RFC 6864 §4.1: a packet that cannot be fragmented needs no identity.
    const id = mayFragment ? this.#context.nextId(this.#destination) : 0;
    this.#transmit(frame, payloadLength, id, 0, false, !mayFragment, ecn);
  }

  sendCopy(frames: readonly number[], payload: Uint8Array, ecn = 0): void {
    const { memory, counters } = this.#context.link;
    const id = this.#context.nextId(this.#destination);
    frames.forEach((frame, index) => {
      const offset = index * this.#fragmentLength;
      const more = index < frames.length - 1;
      const part = payload.subarray(offset, more ? offset + this.#fragmentLength : payload.length);
      memory.set(part, frame + this.payloadAt);
      this.#transmit(frame, part.length, id, offset, more, false, ecn);
    });
    if (frames.length > 1) counters.events.fragmentsSent += frames.length;
  }

  /** How much of an IP payload each fragment takes. */
  get #fragmentLength(): number {
    return this.maxPayload & ~7;
  }

  #transmit(
    frame: number,
    payloadLength: number,
    id: number,
    offset: number,
    more: boolean,
    dont: boolean,
    ecn: number,
  ): void {
    const { memory, device } = this.#context.link;
    const isResolved = this.#nextHop.resolve();
    const ipAt = frame + this.#ipAt;
    const totalLength = ipv4.HEADER_LENGTH + payloadLength;
    const tos = ecn === 0 ? this.#tos : (this.#tos & ~ECN_BITS) | ecn;
    memory.set(this.#template, frame);
    ipv4.setTos(memory, ipAt, tos);
    ipv4.setTotalLength(memory, ipAt, totalLength);
    ipv4.setIdentification(memory, ipAt, id);
    ipv4.setFragment(memory, ipAt, offset, more, dont);
    if (this.#context.computesChecksum) {
      const total = this.#templateSum - this.#tos + tos + totalLength + id + ipv4.fragmentField(memory, ipAt);
      ipv4.setChecksumField(memory, ipAt, finish(total));
    }

    const length = eth.pad(memory, frame, this.#ipAt + totalLength);
    if (isResolved) device.commit(frame, length);
    else this.#nextHop.hold(frame, length);
  }
}
