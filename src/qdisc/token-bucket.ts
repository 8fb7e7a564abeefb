/** Unused time counts for this long, so that a timer that fires a little late costs no throughput. */
const BURST_MS = 4;

/** A rate limit. A frame may overdraw it, so it works for any frame at any rate. */
export class TokenBucket {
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
