import { randomInt } from 'node:crypto';
import { EMPTY } from '../../common/bytes.ts';
import { ECN_BITS } from '../../common/ecn.ts';
import * as eth from '../../eth/index.ts';
import * as ipv6 from '../../ipv6/index.ts';
import type { Link } from '../link.ts';
import type { Flow } from '../network.ts';
import { type Hop, type Neighbours, NextHop } from '../next-hop.ts';
import type { PathMtus } from './path-mtus.ts';

/** What flows have in common. */
export interface FlowContext {
  readonly link: Link;
  readonly neighbours: Neighbours<string>;
  readonly pathMtus: PathMtus;
}

/** Writes IPv6's headers and fragments. A path's MTU sizes fragments only: slots are for probing it. */
export class Ipv6Flow implements Flow {
  readonly payloadAt: number;
  readonly maxPayload: number;
  readonly isBroadcast = false;
  readonly addressSum: number;

  readonly #context: FlowContext;
  readonly #destination: string;
  readonly #protocol: number;
  readonly #trafficClass: number;
  readonly #nextHop: NextHop<string>;
  /** Both headers, written once and copied in front of each packet. */
  readonly #template: Uint8Array;
  readonly #ipAt: number;

  constructor(
    context: FlowContext,
    fields: ipv6.FlowFields,
    hop: Hop<string>,
    tags: Uint8Array,
    mtu = Infinity,
  ) {
    const { link, neighbours } = context;
    this.#context = context;
    this.#destination = ipv6.formatAddress(fields.destination);
    this.#protocol = fields.nextHeader;
    this.#trafficClass = fields.trafficClass;
    this.#template = new Uint8Array(eth.HEADER_LENGTH + tags.length + ipv6.HEADER_LENGTH);
    this.#ipAt = eth.emit(this.#template, 0, EMPTY, link.mac, tags, eth.TYPE_IPV6);
    ipv6.emit(this.#template, this.#ipAt, fields);
    this.#nextHop = new NextHop(link, neighbours, hop, this.#template);

    this.payloadAt = this.#template.length;
    this.maxPayload = Math.min(link.mtu, Math.max(mtu, ipv6.MIN_MTU)) - ipv6.HEADER_LENGTH;
    this.addressSum = ipv6.addressSum(this.#template, this.#ipAt);
  }

  framesFor(payloadLength: number): number {
    const { pathMtus, link } = this.#context;
    const room = Math.min(this.maxPayload, pathMtus.to(this.#destination, link.now) - ipv6.HEADER_LENGTH);
    return payloadLength <= room ? 1 : Math.ceil(payloadLength / ((room - ipv6.fragment.HEADER_LENGTH) & ~7));
  }

  mustWait(frames: number): boolean {
    return this.#nextHop.mustWait(frames);
  }

  send(frame: number, payloadLength: number, _mayFragment: boolean, ecn: number): void {
    this.#transmit(frame, payloadLength, this.#protocol, ecn);
  }

  sendCopy(frames: readonly number[], payload: Uint8Array, ecn: number): void {
    const { memory, counters } = this.#context.link;
    if (frames.length === 1) {
      memory.set(payload, frames[0] + this.payloadAt);
      return this.#transmit(frames[0], payload.length, this.#protocol, ecn);
    }
    const identification = randomInt(2 ** 32);
    // Shared out evenly, since the path's MTU may have changed since the frames were counted.
    const step = 8 * Math.ceil(payload.length / frames.length / 8);
    frames.forEach((frame, index) => {
      const offset = index * step;
      const part = payload.subarray(offset, offset + step);
      const at = frame + this.payloadAt;
      ipv6.fragment.emit(memory, at, this.#protocol, {
        identification,
        offset,
        more: index < frames.length - 1,
      });
      memory.set(part, at + ipv6.fragment.HEADER_LENGTH);
      this.#transmit(frame, ipv6.fragment.HEADER_LENGTH + part.length, ipv6.FRAGMENT, ecn);
    });
    counters.events.fragmentsSent += frames.length;
  }

  #transmit(frame: number, payloadLength: number, nextHeader: number, ecn: number): void {
    const { memory, device } = this.#context.link;
    const isResolved = this.#nextHop.resolve();
    const ipAt = frame + this.#ipAt;
    memory.set(this.#template, frame);
    ipv6.setPayloadLength(memory, ipAt, payloadLength);
    ipv6.setNextHeader(memory, ipAt, nextHeader);
    if (ecn !== 0) ipv6.setTrafficClass(memory, ipAt, (this.#trafficClass & ~ECN_BITS) | ecn);

    const length = eth.pad(memory, frame, this.payloadAt + payloadLength);
    if (isResolved) device.commit(frame, length);
    else this.#nextHop.hold(frame, length);
  }
}
