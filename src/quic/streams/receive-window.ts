import type { ControlFrame, ControlQueue } from '../connection/control-queue.ts';
import { violation } from '../errors.ts';
import type { Recovery } from '../recovery/recovery.ts';
import { MAX_DATA, MAX_STREAM_DATA, writeFrame } from '../wire/frames.ts';

/** A window should hold this many round trips of data, so that it is never what limits the sender. */
const ROUND_TRIPS_PER_WINDOW = 4;

/** Whether enough credit has been freed to be worth a frame, or the peer is close to running out. */
export function isWorthAnnouncing(freed: number, remaining: number, size: number): boolean {
  return freed > 0 && (4 * freed >= size || freed >= remaining);
}

export interface WindowContext {
  readonly control: ControlQueue;
  readonly recovery: Recovery;
}

/** The credit that we give the peer, for one stream or the whole connection (RFC 9000 §4.1, §4.2). */
export class ReceiveWindow {
  /** Offsets: consumed <= received <= the limit. */
  consumed = 0;
  received = 0;

  readonly #context: WindowContext;
  readonly #streamId: number | undefined;
  readonly #maxSize: number;
  #size: number;
  #limit: number;
  #raisedAt = -Infinity;
  #update: ControlFrame | undefined;
  #isClosed = false;

  constructor(context: WindowContext, streamId: number | undefined, size: number, maxSize: number) {
    this.#context = context;
    this.#streamId = streamId;
    this.#size = this.#limit = size;
    this.#maxSize = maxSize;
  }

  receive(count: number): void {
    this.received += count;
    if (this.received > this.#limit) {
      const what = this.#streamId === undefined ? 'the connection' : `stream ${this.#streamId}`;
      throw violation('FLOW_CONTROL_ERROR', `${what} went past its limit of ${this.#limit} bytes`);
    }
    this.#announceIfDue();
  }

  consume(count: number): void {
    this.consumed += count;
    this.#announceIfDue();
  }

  /** The peer needs no more credit. */
  close(): void {
    this.#isClosed = true;
    this.#update?.cancel();
  }

  #announceIfDue(): void {
    const freed = this.consumed + this.#size - this.#limit;
    if (!isWorthAnnouncing(freed, this.#limit - this.received, this.#size) || this.#isClosed) return;
    (this.#update ??= this.#createUpdate()).schedule();
  }

  #createUpdate(): ControlFrame {
    return this.#context.control.create((bytes, at, now) => {
      this.#raise(now);
      return this.#streamId === undefined
        ? writeFrame(bytes, at, MAX_DATA, this.#limit)
        : writeFrame(bytes, at, MAX_STREAM_DATA, this.#streamId, this.#limit);
    });
  }

  /** The least round trip is used, as a queue that the window itself filled is no reason to widen it. */
  #raise(now: number): void {
    const freed = this.consumed + this.#size - this.#limit;
    const wanted =
      (freed / (now - this.#raisedAt)) * this.#context.recovery.rtt.minimum * ROUND_TRIPS_PER_WINDOW;
    if (4 * freed >= this.#size && wanted > this.#size) this.#size = Math.min(2 * this.#size, this.#maxSize);
    this.#limit = this.consumed + this.#size;
    this.#raisedAt = now;
  }
}
