/** Traffic control for what an interface sends: fifo or fq_codel, behind a rate limit. */
import { randomInt } from 'node:crypto';
import { type Device, type FrameBatch, NO_FRAME } from '../device/device.ts';
import { type Discipline, Fifo, List, QueuedFrame } from './discipline.ts';
import { FqCodel } from './fq-codel.ts';
import { Classifier, markCongestion } from './headers.ts';
import { type QdiscOptions, qdiscSettings } from './options.ts';

/** Unused time counts for this long, so that a timer that fires a little late costs no throughput. */
const BURST_MS = 4;

/** A rate limit. A frame may overdraw it, so it works for any frame at any rate. */
class TokenBucket {
  readonly #msPerByte: number;
  /** When all that was sent so far would have finished leaving, at exactly the rate. */
  #paidUntil = -Infinity;

  constructor(bitsPerSecond: number) {
    this.#msPerByte = 8000 / bitsPerSecond;
  }

  allows(now: number): boolean {
    return this.#paidUntil <= now;
  }

  spend(bytes: number, now: number): void {
    this.#paidUntil = Math.max(this.#paidUntil, now - BURST_MS) + bytes * this.#msPerByte;
  }
}

/** RFC 8290 §5.6: a queue below this one is beyond its control, so the device gets little at a time. */
const DEVICE_BURST = 64;

/** How many frames the device can lend at once, counting no further than `enough`. */
function countFrames(device: Device, enough: number): number {
  const held: number[] = [];
  while (held.length < enough) {
    const offset = device.reserve();
    if (offset === NO_FRAME) break;
    held.push(offset);
  }
  for (const offset of held.toReversed()) device.release(offset);
  return held.length;
}

/** A Device whose committed frames wait, where they are, in a queue with a rate limit. */
export class Shaper implements Device {
  readonly memory: Uint8Array;
  readonly frameCapacity: number;
  readonly checksumOffload: Device['checksumOffload'];

  readonly #device: Device;
  readonly #clock: () => number;
  readonly #limit: number;
  readonly #ecn: boolean;
  readonly #queue: Discipline;
  readonly #bucket: TokenBucket;
  readonly #classifier: Classifier;
  readonly #spare = new List<QueuedFrame>();
  readonly #backlogByPort = new Int32Array(65_536);
  readonly #counters = { qdiscCodelDrops: 0, qdiscOverlimitDrops: 0, qdiscEcnMarks: 0 };
  #backlog = 0;
  /** The clock is read once for all the frames between two flushes. NaN until the first of them. */
  #batchTime = NaN;
  #closed = false;

  constructor(device: Device, settings: Required<QdiscOptions>, clock: () => number, salt: number) {
    this.memory = device.memory;
    this.frameCapacity = device.frameCapacity;
    this.checksumOffload = device.checksumOffload;
    this.#device = device;
    this.#clock = clock;
    this.#limit = Math.ceil(countFrames(device, 2 * settings.limit) / 2);
    this.#ecn = settings.ecn;
    this.#bucket = new TokenBucket(settings.rate);
    this.#classifier = new Classifier(device.memory, salt);
    this.#queue =
      settings.type === 'fifo'
        ? new Fifo()
        : new FqCodel({
            ...settings,
            limit: this.#limit,
            signal: (frame) => this.#signal(frame),
            dropOverLimit: (frame) => this.#drop(frame, 'qdiscOverlimitDrops'),
          });
  }

  /**
   * Whether the socket on this UDP port may queue more; if not, it should wait as it does for `NO_FRAME`.
   * A port may hold as many frames as are still free, so however many are busy, room is left for one more.
   */
  admits(port: number): boolean {
    return this.#backlogByPort[port] < this.#limit - this.#backlog;
  }

  reserve(): number {
    const full = this.#backlog >= this.#limit && !this.#queue.dropsWhenFull;
    return full ? NO_FRAME : this.#device.reserve();
  }

  commit(offset: number, length: number): void {
    if (this.#closed) return;
    // One batch may be longer than the queue, and what can leave now need not be dropped.
    if (this.#backlog >= this.#limit) this.flush();
    if (Number.isNaN(this.#batchTime)) this.#batchTime = this.#clock();
    const frame = this.#spare.shift() ?? new QueuedFrame();
    frame.offset = offset;
    frame.length = length;
    frame.enqueuedAt = this.#batchTime;
    this.#classifier.classify(frame);
    this.#backlogByPort[frame.sourcePort]++;
    this.#backlog++;
    this.#queue.enqueue(frame);
  }

  release(offset: number): void {
    this.#device.release(offset);
  }

  flush(): boolean {
    this.#batchTime = NaN;
    const now = this.#clock();
    while (this.#device.flush()) {
      if (this.#backlog === 0) return true;
      let sent = 0;
      while (sent < DEVICE_BURST && this.#bucket.allows(now) && this.#sendNext(now)) sent++;
      if (sent === 0) break;
    }
    return false;
  }

  receive(handler: (batch: FrameBatch) => void): number {
    return this.#device.receive(handler);
  }

  stats(): Record<string, number> {
    return {
      ...this.#device.stats(),
      ...this.#counters,
      qdiscBacklog: this.#backlog,
      qdiscLimit: this.#limit,
    };
  }

  /** What still waits leaves at once, over the rate, since nobody is left to send it later. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    // No frame has waited at the start of time, so CoDel drops none.
    while (this.#backlog > 0) this.#sendNext(-Infinity);
    this.#device.flush();
    this.#device.close();
  }

  #sendNext(now: number): boolean {
    const frame = this.#queue.dequeue(now);
    if (!frame) return false;
    this.#bucket.spend(frame.length, now);
    this.#device.commit(frame.offset, frame.length);
    this.#forget(frame);
    return true;
  }

  #signal(frame: QueuedFrame): boolean {
    const marked = this.#ecn && markCongestion(this.memory, frame);
    if (marked) this.#counters.qdiscEcnMarks++;
    else this.#drop(frame, 'qdiscCodelDrops');
    return marked;
  }

  #drop(frame: QueuedFrame, reason: 'qdiscCodelDrops' | 'qdiscOverlimitDrops'): void {
    this.#counters[reason]++;
    this.#device.release(frame.offset);
    this.#forget(frame);
  }

  #forget(frame: QueuedFrame): void {
    this.#backlogByPort[frame.sourcePort]--;
    this.#backlog--;
    this.#spare.push(frame);
  }
}

/**
 * Puts a queue in front of an idle `device`. While `flush` returns false, call it again about every
 * millisecond of `clock`. `salt` keeps peers from choosing ports that share another flow's queue.
 */
export function shape(
  device: Device,
  options: QdiscOptions,
  clock: () => number,
  salt = randomInt(2 ** 30),
): Shaper {
  return new Shaper(device, qdiscSettings(options), clock, salt);
}
