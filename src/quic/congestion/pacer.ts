import { GRANULARITY } from '../recovery/rtt.ts';

const MIN_BURST_PACKETS = 10;

/** Spreads a window over a round trip, as a token bucket (RFC 9002 §7.7). */
export class Pacer {
  /** Bytes that may go now. */
  tokens = 0;
  #bytesPerMs = 0;
  #filledAt = -Infinity;

  refill(bytesPerMs: number, segmentSize: number, now: number): void {
    this.#bytesPerMs = bytesPerMs;
    // Timers tick once a millisecond and run late; a smaller bucket would cap the rate.
    const capacity = Math.max(MIN_BURST_PACKETS * segmentSize, 2 * GRANULARITY * this.#bytesPerMs);
    this.tokens = Math.min(capacity, this.tokens + (now - this.#filledAt) * this.#bytesPerMs);
    this.#filledAt = now;
  }

  /** When there will be tokens for `bytes`, with one to spare for rounding. */
  timeOf(bytes: number): number {
    return this.#filledAt + (bytes + 1 - this.tokens) / this.#bytesPerMs;
  }
}
