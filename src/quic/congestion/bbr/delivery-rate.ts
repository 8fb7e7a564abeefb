/** How things stood when some packets left together. One record serves them all, as for an offload. */
export interface Burst {
  readonly sentAt: number;
  readonly delivered: number;
  readonly deliveredAt: number;
  readonly firstSentAt: number;
  readonly lost: number;
  readonly isAppLimited: boolean;
  /** With the burst's own packets. */
  inFlight: number;
}

/** Measures how fast the path delivers (draft-ietf-ccwg-bbr, "Delivery Rate Samples"). */
export class DeliveryRate {
  /** Bytes, over the connection's life. */
  delivered = 0;
  lost = 0;
  /** The newest sample, in bytes a millisecond, or 0 if its interval was too short to trust; and its bytes. */
  rate = 0;
  volume = 0;

  #deliveredAt = 0;
  #firstSentAt = 0;
  /** The count of delivered bytes at which the last gap in sending has left the path; 0 if it has. */
  #appLimitedUntil = 1;
  #burst: Burst | undefined;

  get isAppLimited(): boolean {
    return this.#appLimitedUntil > 0;
  }

  onSent(size: number, inFlight: number, now: number): Burst {
    if (inFlight === size) this.#firstSentAt = this.#deliveredAt = now;
    if (this.#burst?.sentAt !== now) {
      this.#burst = {
        sentAt: now,
        delivered: this.delivered,
        deliveredAt: this.#deliveredAt,
        firstSentAt: this.#firstSentAt,
        lost: this.lost,
        isAppLimited: this.isAppLimited,
        inFlight,
      };
    }
    this.#burst.inFlight = inFlight;
    return this.#burst;
  }

  markAppLimited(inFlight: number): void {
    this.#appLimitedUntil = Math.max(this.delivered + inFlight, 1);
  }

  onAcked(bytes: number, newest: Burst, minRtt: number, now: number): void {
    this.delivered += bytes;
    this.#deliveredAt = now;
    this.#firstSentAt = Math.max(this.#firstSentAt, newest.sentAt);
    this.#burst = undefined;
    if (this.delivered > this.#appLimitedUntil) this.#appLimitedUntil = 0;

    // Bunched ACKs can make delivery look faster than sending, which it cannot be.
    const interval = Math.max(newest.sentAt - newest.firstSentAt, now - newest.deliveredAt);
    this.volume = this.delivered - newest.delivered;
    this.rate = interval >= minRtt && interval > 0 ? this.volume / interval : 0;
  }
}
