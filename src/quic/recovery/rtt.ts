/** How long packets take, and how late one may be before it counts as lost. */
import type { AckFrame } from '../wire/frame-parser.ts';
import { MAX_PACKET_THRESHOLD, MAX_REMEMBERED_LOSSES } from '../wire/limits.ts';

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

const PACKET_THRESHOLD = 3;
/** Even on the shortest path, packets may be waited for this long. */
const MIN_PATIENCE_LIMIT = 10;
/** Runs of real losses after which the path is taken to have stopped reordering, as in RFC 8985 §6.2. */
const EPISODES_TO_FORGET = 16;

interface Loss {
  readonly number: number;
  readonly sentAt: number;
  readonly episode: number;
}

/** When a packet counts as lost (RFC 9002 §6.1). Those that arrive after all make it more patient. */
export class Reordering {
  packetThreshold = PACKET_THRESHOLD;

  readonly #rtt: RttEstimator;
  #patience = 0;
  /** In order of number. */
  #losses: Loss[] = [];
  /** An episode holds the losses among the packets that were in flight when its first was noticed. */
  #episode = 0;
  #episodeStartedAt = -Infinity;
  #unexplained = 0;
  #lastSpuriousEpisode = 0;

  constructor(rtt: RttEstimator) {
    this.#rtt = rtt;
  }

  /** How long after it was sent a packet that has been overtaken counts as lost (§6.1.2). */
  get lossDelay(): number {
    const roundTrip = Math.max(this.#rtt.latest, this.#rtt.smoothed);
    return Math.max(roundTrip + Math.max(roundTrip / 8, this.#patience), GRANULARITY);
  }

  /** The last episode had no real loss. */
  get isExplained(): boolean {
    return this.#unexplained === 0;
  }

  onLost(number: number, sentAt: number, now: number): void {
    if (sentAt > this.#episodeStartedAt || this.isExplained) {
      this.#episodeStartedAt = now;
      this.#unexplained = 0;
      if (++this.#episode - this.#lastSpuriousEpisode > EPISODES_TO_FORGET) {
        this.packetThreshold = PACKET_THRESHOLD;
        this.#patience = 0;
      }
    }
    this.#unexplained++;
    if (this.#losses.length < MAX_REMEMBERED_LOSSES)
      this.#losses.push({ number, sentAt, episode: this.#episode });
  }

  /** Returns how many packets that counted as lost `ack` acknowledges. */
  onAck(ack: AckFrame, now: number): number {
    if (this.#losses.length === 0) return 0;
    const forgetBefore = now - 3 * this.#rtt.smoothed - MIN_PATIENCE_LIMIT;
    let range = ack.count - 1;
    let found = 0;
    this.#losses = this.#losses.filter((loss) => {
      while (range > 0 && ack.largest[range] < loss.number) range--;
      if (loss.number < ack.smallest[range] || loss.number > ack.largest[range])
        return loss.sentAt > forgetBefore;
      this.#learn(loss, ack.largest[0], now);
      found++;
      return false;
    });
    return found;
  }

  /** With a margin, since the next packet may well be later still. */
  #learn({ number, sentAt, episode }: Loss, largestAcked: number, now: number): void {
    const { smoothed } = this.#rtt;
    const distance = largestAcked - number;
    this.packetThreshold = Math.min(Math.max(this.packetThreshold, 2 * distance), MAX_PACKET_THRESHOLD);
    const lateness = Math.min(1.5 * (now - sentAt - smoothed), Math.max(smoothed, MIN_PATIENCE_LIMIT));
    this.#patience = Math.max(this.#patience, lateness);
    this.#lastSpuriousEpisode = this.#episode;
    if (episode === this.#episode) this.#unexplained--;
  }
}
