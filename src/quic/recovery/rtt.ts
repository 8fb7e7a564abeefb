/** RFC 9002 §6.1.2: the least that a timer is trusted to measure, in milliseconds like all times here. */
export const GRANULARITY = 1;
const INITIAL_RTT = 333;

/** Round-trip time (RFC 9002 §5). */
export class RttEstimator {
  latest = 0;
  minimum = INITIAL_RTT;
  smoothed = INITIAL_RTT;
  variation = INITIAL_RTT / 2;
  firstSampleAt = Infinity;

  /** The probe timeout before back-off and the peer's ACK delay (§6.2.1). */
  get probeTimeout(): number {
    return this.smoothed + Math.max(4 * this.variation, GRANULARITY);
  }

  addSample(sample: number, ackDelay: number, now: number): void {
    this.latest = sample;
    if (this.firstSampleAt === Infinity) {
      this.firstSampleAt = now;
      this.minimum = this.smoothed = sample;
      this.variation = sample / 2;
      return;
    }
    this.minimum = Math.min(this.minimum, sample);
    const adjusted = sample >= this.minimum + ackDelay ? sample - ackDelay : sample;
    this.variation += (Math.abs(this.smoothed - adjusted) - this.variation) / 4;
    this.smoothed += (adjusted - this.smoothed) / 8;
  }
}
