/** How many streams of one kind each side may open (RFC 9000 §4.6). */
import type { ControlFrame, ControlQueue } from '../connection/control-queue.ts';
import { violation } from '../errors.ts';
import * as Frame from '../wire/frames.ts';
import { isWorthAnnouncing } from './receive-window.ts';

/** The peer's streams. Each one that closes lets it open another. */
export class IncomingLimit {
  opened = 0;
  readonly #atOnce: number;
  readonly #update: ControlFrame;
  #closed = 0;
  #limit: number;

  constructor(control: ControlQueue, bidirectional: boolean, atOnce: number) {
    const type = bidirectional ? Frame.MAX_STREAMS_BIDI : Frame.MAX_STREAMS_UNI;
    this.#atOnce = this.#limit = atOnce;
    this.#update = control.create((bytes, at) => {
      this.#limit = this.#closed + atOnce;
      return Frame.writeFrame(bytes, at, type, this.#limit);
    });
  }

  check(index: number): void {
    if (index >= this.#limit)
      throw violation('STREAM_LIMIT_ERROR', `only ${this.#limit} streams are allowed so far`);
  }

  onOpened(): void {
    this.opened++;
    this.#announceIfDue();
  }

  onClosed(): void {
    this.#closed++;
    this.#announceIfDue();
  }

  #announceIfDue(): void {
    const freed = this.#closed + this.#atOnce - this.#limit;
    if (isWorthAnnouncing(freed, this.#limit - this.opened, this.#atOnce)) this.#update.schedule();
  }
}

/** Our streams. Those past the limit exist, but say nothing until it rises. */
export class OutgoingLimit {
  opened = 0;
  limit = 0;
  readonly #blocked: ControlFrame;

  constructor(control: ControlQueue, bidirectional: boolean) {
    const type = bidirectional ? Frame.STREAMS_BLOCKED_BIDI : Frame.STREAMS_BLOCKED_UNI;
    this.#blocked = control.create((bytes, at) => Frame.writeFrame(bytes, at, type, this.limit));
  }

  get admitted(): number {
    return Math.min(this.opened, this.limit);
  }

  /** Streams wait for others to close. A peer that allows none at all is not worth waiting for. */
  get isBlocked(): boolean {
    return this.opened > this.limit && this.limit > 0;
  }

  onOpened(): void {
    if (this.opened++ === this.limit) this.#blocked.schedule();
  }

  raise(limit: number): void {
    if (limit <= this.limit) return;
    this.limit = limit;
    if (this.opened > limit) this.#blocked.schedule();
  }
}
