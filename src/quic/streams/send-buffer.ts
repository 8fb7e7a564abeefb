import { RangeSet } from '../../common/range-set.ts';
import { WIDE_ZERO } from '../../common/runtime.ts';
import type { Scope } from '../scope.ts';

interface Chunk {
  readonly bytes: Uint8Array;
  readonly length: number;
  /** The offset after its last byte. */
  readonly end: number;
  readonly onReleased: (() => void) | undefined;
}

/** Room for a short response: its header, a frame's header and its body. An array that `push` grows gets 17. */
const FIRST_CHUNKS = 3;
/** Up to this many bytes, a loop is quicker than a call of `set`. */
const FEW_BYTES = 16;

/** The bytes of a stream from when they are written until they are acknowledged. It copies nothing in. */
export class SendBuffer {
  /** Offsets: acknowledged <= sent <= written. */
  acknowledged = WIDE_ZERO;
  sent = WIDE_ZERO;
  written = WIDE_ZERO;

  readonly #scope: Scope | undefined;
  /** Those from `#first` to before `#next` are held. */
  #chunks = new Array<Chunk | undefined>(FIRST_CHUNKS);
  #first = 0;
  #next = 0;
  /** The chunk that was read last, and so most likely holds the next bytes too. */
  #cursor = 0;
  // Most streams lose nothing, and never need these.
  #lost: RangeSet | undefined;
  #acknowledgedAhead: RangeSet | undefined;

  /** The `scope` is for calls of `onReleased`. */
  constructor(scope?: Scope) {
    this.#scope = scope;
  }

  get hasLost(): boolean {
    return this.#lost !== undefined && this.#lost.count > 0;
  }

  /** Where the next frame starts: lost bytes go before new ones. */
  get nextOffset(): number {
    return this.#lost?.count ? this.#lost.start(0) : this.sent;
  }

  /** How many bytes can follow `nextOffset` in one frame. */
  get nextLength(): number {
    return this.#lost?.count ? this.#lost.end(0) - this.#lost.start(0) : this.written - this.sent;
  }

  write(bytes: Uint8Array, onReleased?: () => void): void {
    const { length } = bytes;
    this.written += length;
    const chunk = { bytes, length, end: this.written, onReleased };
    if (this.#next < this.#chunks.length) this.#chunks[this.#next] = chunk;
    else this.#chunks.push(chunk);
    this.#next++;
    if (length === 0) this.releaseAcknowledged();
  }

  /** Copies `length` bytes from `nextOffset` into a packet, and counts them as sent. */
  take(length: number, target: Uint8Array, at: number): void {
    const offset = this.nextOffset;
    if (offset < this.sent) this.#lost!.delete(offset, offset + length);
    else this.sent += length;
    this.copy(offset, length, target, at);
  }

  copy(offset: number, length: number, target: Uint8Array, at: number): void {
    if (length === 0) return;
    const end = offset + length;
    for (let index = this.#indexAt(offset); offset < end; index++) {
      const chunk = this.#chunks[index]!;
      const { bytes } = chunk;
      const count = (Math.min(end, chunk.end) - offset) | 0;
      this.#cursor = index;
      // Cheaper than `subarray`, which looks up a species constructor.
      const piece =
        count === bytes.length
          ? bytes
          : new Uint8Array(bytes.buffer, bytes.byteOffset + chunk.length - (chunk.end - offset), count);
      if (count > FEW_BYTES) target.set(piece, at);
      else for (let each = 0; each < count; each++) target[at + each] = piece[each];
      at += count;
      offset += count;
    }
  }

  /** Returns how far `acknowledged` moved. */
  onAcked(offset: number, length: number): number {
    const before = this.acknowledged;
    const end = offset + length;
    if (end <= before) return 0;
    if (this.hasLost) this.#lost!.delete(offset, end);
    if (offset > before) {
      (this.#acknowledgedAhead ??= new RangeSet()).add(offset, end);
      return 0;
    }
    this.acknowledged = end;
    const ahead = this.#acknowledgedAhead;
    while (ahead?.count && ahead.start(0) <= this.acknowledged) {
      this.acknowledged = Math.max(this.acknowledged, ahead.end(0));
      ahead.delete(0, ahead.end(0));
    }
    return this.acknowledged - before;
  }

  releaseAcknowledged(): void {
    this.#releaseUpTo(this.acknowledged);
  }

  onLost(offset: number, length: number): void {
    const start = Math.max(offset, this.acknowledged);
    const end = offset + length;
    if (start >= end) return;
    (this.#lost ??= new RangeSet()).add(start, end);
    if (this.#acknowledgedAhead) this.#lost.deleteOverlap(this.#acknowledgedAhead, start, end);
  }

  /** Nothing that was sent has been read, or will be acknowledged. */
  rewind(): void {
    if (this.#first === this.#next) this.written = 0;
    this.acknowledged = this.sent = 0;
    this.#lost = undefined;
  }

  /** Gives every chunk back. Nothing more will be sent. */
  discard(): void {
    this.acknowledged = this.written = this.sent;
    this.#lost = this.#acknowledgedAhead = undefined;
    this.#releaseUpTo(Infinity);
  }

  /** After `discard`, sends `start`: the first bytes of the stream, which go beyond those that were sent. */
  restart(start: Uint8Array): void {
    this.acknowledged = this.written = 0;
    this.write(start);
    this.onLost(0, this.sent);
  }

  #indexAt(offset: number): number {
    const chunks = this.#chunks;
    const likely = chunks[this.#cursor];
    if (likely !== undefined && likely.end - likely.length <= offset && offset < likely.end)
      return this.#cursor;
    let low = this.#first;
    let high = this.#next - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (chunks[middle]!.end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** `onReleased` may write or discard, so the state is whole before each call. */
  #releaseUpTo(offset: number): void {
    while (this.#first < this.#next && this.#chunks[this.#first]!.end <= offset) {
      const { onReleased } = this.#chunks[this.#first]!;
      this.#chunks[this.#first++] = undefined;
      if (this.#first >= 16 && 2 * this.#first >= this.#next) {
        this.#chunks = this.#chunks.slice(this.#first);
        this.#next -= this.#first;
        this.#first = this.#cursor = 0;
      }
      if (onReleased) this.#scope!.call(onReleased, undefined);
    }
  }
}
