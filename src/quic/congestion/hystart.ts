const MIN_RTT_RISE = 4;
const MAX_RTT_RISE = 16;
/** §4.3 has eight, of an ACK for every second packet. Peers that acknowledge less still give four a round. */
const SAMPLES_PER_ROUND = 4;
const CONSERVATIVE_DIVISOR = 4;
const CONSERVATIVE_ROUNDS = 5;

/** HyStart++ (RFC 9406): ends the first slow start when the round trip grows, before a queue overflows. */
export class HyStart {
  #roundStartedAt = -Infinity;
  #lastRoundRtt = Infinity;
  #roundRtt = Infinity;
  #samples = 0;
  /** The round trip that began conservative slow start; Infinity outside it. */
  #baselineRtt = Infinity;
  #conservativeRounds = 0;

  get isOver(): boolean {
    return this.#conservativeRounds >= CONSERVATIVE_ROUNDS;
  }

  /** The window grows by the acknowledged bytes over this. */
  get divisor(): number {
    return this.#baselineRtt < Infinity ? CONSERVATIVE_DIVISOR : 1;
  }

  onAcked(sentAt: number, now: number): void {
    const isConservative = this.#baselineRtt < Infinity;
    if (sentAt >= this.#roundStartedAt) {
      this.#roundStartedAt = now;
      this.#lastRoundRtt = this.#roundRtt;
      this.#roundRtt = Infinity;
      this.#samples = 0;
      if (isConservative) this.#conservativeRounds++;
    }
    this.#roundRtt = Math.min(this.#roundRtt, now - sentAt);
    if (++this.#samples < SAMPLES_PER_ROUND) return;

    if (!isConservative) {
      const rise = Math.min(Math.max(this.#lastRoundRtt / 8, MIN_RTT_RISE), MAX_RTT_RISE);
      if (this.#roundRtt >= this.#lastRoundRtt + rise) this.#baselineRtt = this.#roundRtt;
    } else if (this.#roundRtt < this.#baselineRtt) {
      this.#baselineRtt = Infinity;
      this.#conservativeRounds = 0;
    }
  }
}
