/** The IP layer's way out: headers, fragments, and the next hop. */
import { getRandomValues } from 'node:crypto';
import { finish } from '../checksum/index.ts';
import { NO_FRAME } from '../device/device.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/index.ts';
import type { ChecksumMode } from './config.ts';
import type { Flow } from './flow.ts';
import type { Link } from './link.ts';
import type { Neighbours } from './neighbours.ts';

/** A neighbour that is there answers within this time. So long, a burst to it is held back and not dropped. */
const PATIENCE_MS = 100;
const ID_BUCKET_BITS = 10;

export class Output {
  readonly #link: Link;
  readonly #table: Neighbours['table'];
  readonly #computesChecksum: boolean;
  /** Destinations count their packets apart, so that one cannot tell how much another is sent. */
  readonly #nextIds = getRandomValues(new Uint16Array(1 << ID_BUCKET_BITS));
  readonly #idKey = getRandomValues(new Int32Array(1))[0] | 1;

  constructor(link: Link, { table }: Neighbours, checksum: ChecksumMode) {
    this.#link = link;
    this.#table = table;
    this.#computesChecksum = checksum !== 'no-ip' && checksum !== 'none';
  }

  /** All of them, or none. */
  reserveFrames(count: number): number[] | undefined {
    const frames: number[] = [];
    while (frames.length < count) {
      const frame = this.#link.device.reserve();
      if (frame === NO_FRAME) return void this.releaseFrames(frames);
      frames.push(frame);
    }
    return frames;
  }

  releaseFrames(frames: readonly number[]): void {
    for (const frame of frames) this.#link.device.release(frame);
  }

  /** Whether `frames` more would overflow the queue of a neighbour that is about to answer. */
  mustWait(flow: Flow, frames: number): boolean {
    if (this.#resolve(flow) || this.#table.room(flow.nextHop) >= frames) return false;
    return this.#link.now < (this.#table.firstAskedAt(flow.nextHop) ?? -Infinity) + PATIENCE_MS;
  }

  /** Sends the payload that is in place at `frame + flow.payloadAt`. */
  send(flow: Flow, frame: number, payloadLength: number, mayFragment: boolean): void {
    // RFC 6864 §4.1: a packet that cannot be fragmented needs no identity.
    this.#transmit(flow, frame, payloadLength, mayFragment ? this.#nextId(flow) : 0, 0, false, !mayFragment);
  }

  /** Sends a copy of `payload` in `frames`, which are `flow.framesFor` it. */
  sendCopy(flow: Flow, frames: readonly number[], payload: Uint8Array): void {
    const id = this.#nextId(flow);
    frames.forEach((frame, index) => {
      const offset = index * flow.fragmentLength;
      const more = index < frames.length - 1;
      const part = payload.subarray(offset, more ? offset + flow.fragmentLength : payload.length);
      this.#link.memory.set(part, frame + flow.payloadAt);
      this.#transmit(flow, frame, part.length, id, offset, more, false);
    });
    if (frames.length > 1) this.#link.counters.events.fragmentsSent += frames.length;
  }

  #nextId({ destination }: Flow): number {
    return this.#nextIds[Math.imul(destination, this.#idKey) >>> (32 - ID_BUCKET_BITS)]++;
  }

  /** Puts the next hop's MAC in the template if it is known. The table is consulted once a batch. */
  #resolve(flow: Flow): boolean {
    const { now } = this.#link;
    if (flow.resolvedAt === now) return true;
    const mac = flow.fixedMac ?? this.#table.resolve(flow.nextHop, now);
    if (!mac) return false;
    if (mac !== flow.mac) flow.template.set((flow.mac = mac), eth.DESTINATION);
    flow.resolvedAt = now;
    return true;
  }

  #transmit(
    flow: Flow,
    frame: number,
    payloadLength: number,
    id: number,
    offset: number,
    more: boolean,
    dont: boolean,
  ): void {
    const { memory, device, counters } = this.#link;
    const isResolved = this.#resolve(flow);
    const ipAt = frame + flow.ipAt;
    const totalLength = ipv4.HEADER_LENGTH + payloadLength;
    memory.set(flow.template, frame);
    ipv4.setTotalLength(memory, ipAt, totalLength);
    ipv4.setIdentification(memory, ipAt, id);
    ipv4.setFragment(memory, ipAt, offset, more, dont);
    if (this.#computesChecksum) {
      const total = flow.templateSum + totalLength + id + ipv4.fragmentField(memory, ipAt);
      ipv4.setChecksumField(memory, ipAt, finish(total));
    }

    const length = eth.pad(memory, frame, flow.ipAt + totalLength);
    if (isResolved) return device.commit(frame, length);
    if (this.#table.hold(flow.nextHop, { frame, length, onUnreachable: flow.onUnreachable })) return;
    counters.drops.neighbourQueueFull++;
    device.release(frame);
  }
}
