import { MAX_UNACKNOWLEDGED_BYTES } from '../wire/limits.ts';
import { MIN_DATAGRAM_SIZE } from '../wire/header.ts';

const C = 0.4;
const BETA = 0.7;
const RENO_FRIENDLY_ALPHA = (3 * (1 - BETA)) / (1 + BETA);
const INITIAL_PACKETS = 10;
const MINIMUM_PACKETS = 2;

/** CUBIC (RFC 9438), in bytes, with QUIC's recovery periods (RFC 9002 §7.3). */
export class Cubic {
  window = INITIAL_PACKETS * MIN_DATAGRAM_SIZE;
  segmentSize = MIN_DATAGRAM_SIZE;
  /** Packets sent up to this time belong to a congestion event that has been answered. */
  recoveryStart = -Infinity;

  #slowStartThreshold = Infinity;
  #windowBeforeLoss = 0;
  /** Where the curve levels off (W_max), and the seconds that it takes to get there (K). */
  #plateau = 0;
  #secondsToPlateau = 0;
  #renoWindow = 0;
  #inEpoch = false;
  #epochStart = 0;
  #lastAckAt = 0;

  get inSlowStart(): boolean {
    return this.window < this.#slowStartThreshold;
  }

  /** `bytes` counts only packets sent after `recoveryStart`, while the window was the limit. */
  onAck(bytes: number, smoothedRtt: number, now: number): void {
    // §4.2: time in which the window was not the limit does not move us along the curve.
    const pause = now - this.#lastAckAt;
    this.#epochStart += bytes === 0 ? pause : Math.max(0, pause - 2 * smoothedRtt);
    this.#lastAckAt = now;
    if (bytes === 0) return;

    const grown = this.inSlowStart ? this.window + bytes : this.#avoidCongestion(bytes, smoothedRtt, now);
    this.window = Math.min(grown, MAX_UNACKNOWLEDGED_BYTES);
  }

  onLoss(sentAt: number, now: number): void {
    if (sentAt <= this.recoveryStart) return;
    this.recoveryStart = now;
    this.#inEpoch = false;
    // §4.7: a flow whose peak is falling makes room for newcomers.
    this.#plateau = this.window < this.#plateau ? (this.window * (1 + BETA)) / 2 : this.window;
    this.#windowBeforeLoss = this.window;
    this.window = this.#slowStartThreshold = Math.max(this.window * BETA, MINIMUM_PACKETS * this.segmentSize);
  }

  /** RFC 9002 §7.6.2, and RFC 9438 §4.8 for the epoch that follows. */
  onPersistentCongestion(): void {
    this.window = MINIMUM_PACKETS * this.segmentSize;
    this.#plateau = 0;
    this.#inEpoch = false;
  }

  #avoidCongestion(bytes: number, smoothedRtt: number, now: number): number {
    const window = this.window;
    if (!this.#inEpoch) this.#startEpoch(now);

    const alpha = this.#renoWindow >= this.#windowBeforeLoss ? 1 : RENO_FRIENDLY_ALPHA;
    this.#renoWindow += (alpha * this.segmentSize * bytes) / window;
    if (this.#curveAt(now) < this.#renoWindow) return Math.max(window, this.#renoWindow);

    const target = Math.min(Math.max(this.#curveAt(now + smoothedRtt), window), 1.5 * window);
    return window + (target - window) * Math.min(bytes / window, 1);
  }

  #startEpoch(now: number): void {
    this.#inEpoch = true;
    this.#epochStart = now;
    this.#renoWindow = this.window;
    this.#plateau = Math.max(this.#plateau, this.window);
    this.#secondsToPlateau = Math.cbrt((this.#plateau - this.window) / this.segmentSize / C);
  }

  #curveAt(time: number): number {
    const seconds = (time - this.#epochStart) / 1000 - this.#secondsToPlateau;
    return C * seconds * seconds * seconds * this.segmentSize + this.#plateau;
  }
}
