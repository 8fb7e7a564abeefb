/** For each family. */
export const ICMP_LIMITS = { errorsPerSecond: 100, echoesPerSecond: 1000, burst: 50 } as const;

export class TokenBucket {
  readonly #perMs: number;
  #tokens: number = ICMP_LIMITS.burst;
  #filledAt = -Infinity;

  constructor(perSecond: number) {
    this.#perMs = perSecond / 1000;
  }

  take(now: number): boolean {
    this.#tokens = Math.min(ICMP_LIMITS.burst, this.#tokens + (now - this.#filledAt) * this.#perMs);
    this.#filledAt = now;
    if (this.#tokens < 1) return false;
    this.#tokens--;
    return true;
  }
}
