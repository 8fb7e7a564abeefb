import { INITIAL_WINDOW } from './controller.ts';

const MIN_BURST_PACKETS = 2;
/** Node's timers tick once a millisecond, so that much goes at a time. */
const BURST_MS = 1;
/** They also run late, which would cap the rate. A wait for the pacer is made up for, to this length. */
const LONGEST_WAIT_MS = 4;

/** Spreads packets out in time, as a token bucket (RFC 9002 §7.7). */
export class Pacer {
  /** Bytes that may go now. */
  tokens = 0;
  /** When the next packet may go; Infinity unless one is waiting. */
  deadline = Infinity;
  #bytesPerMs = 0;
  #filledAt = -Infinity;

  /** With `mayBurst`, a pause saves up as much as a new connection sends at once. */
  refill(bytesPerMs: number, segmentSize: number, mayBurst: boolean, now: number): void {
    const least = mayBurst ? INITIAL_WINDOW : MIN_BURST_PACKETS * segmentSize;
    const capacity = Math.max(least, (this.deadline < Infinity ? LONGEST_WAIT_MS : BURST_MS) * bytesPerMs);
    // What is left of a larger allowance stays, since a burst may take several batches.
    const ceiling = Math.max(
      capacity,
      Math.min(this.tokens, Math.max(INITIAL_WINDOW, LONGEST_WAIT_MS * bytesPerMs)),
    );
    this.tokens = Math.min(ceiling, this.tokens + (now - this.#filledAt) * bytesPerMs);
    this.#bytesPerMs = bytesPerMs;
    this.#filledAt = now;
    this.deadline = Infinity;
  }

  /** A packet has been held back. The byte to spare is for rounding. */
  wait(): void {
    this.deadline = this.#filledAt + (1 - this.tokens) / this.#bytesPerMs;
  }
}
