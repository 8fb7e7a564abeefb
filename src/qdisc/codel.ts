/** CoDel (RFC 8289): one queue that signals congestion once its delay has stayed above a target. */
import type { QueuedFrame } from './discipline.ts';
import { List } from './list.ts';

/** The longest Ethernet frame at the usual MTU. */
export const FULL_FRAME = 1514;
/** RFC 8289 §5.5: for this many intervals, the last rate of drops is the best guess for the next. */
const MEMORY_INTERVALS = 16;

export interface CodelSettings {
  readonly targetMs: number;
  readonly intervalMs: number;
  /** Marks the frame with ECN and returns true, or else drops it. */
  readonly signal: (frame: QueuedFrame) => boolean;
}

export class CodelQueue {
  bytes = 0;

  readonly #frames = new List<QueuedFrame>();
  readonly #settings: CodelSettings;
  /** When the delay will have been above the target for a whole interval. */
  #standingAt = Infinity;
  #signalling = false;
  #nextSignalAt = 0;
  #count = 0;
  #countAtStart = 0;

  constructor(settings: CodelSettings) {
    this.#settings = settings;
  }

  get length(): number {
    return this.#frames.length;
  }

  enqueue(frame: QueuedFrame): void {
    this.#frames.push(frame);
    this.bytes += frame.length;
  }

  /** Takes the oldest frame, without the control law. */
  shift(): QueuedFrame | undefined {
    const frame = this.#frames.shift();
    if (frame) this.bytes -= frame.length;
    return frame;
  }

  dequeue(now: number): QueuedFrame | undefined {
    for (;;) {
      const frame = this.shift();
      if (!frame || this.#isShort(frame, now)) {
        this.#standingAt = Infinity;
        this.#signalling = false;
        return frame;
      }
      if (!this.#signalIsDue(now) || this.#settings.signal(frame)) return frame;
    }
  }

  /** RFC 8289 §5.6: on a slow link, a single frame may take longer than the target. */
  #isShort(frame: QueuedFrame, now: number): boolean {
    return now - frame.enqueuedAt < this.#settings.targetMs || this.bytes <= FULL_FRAME;
  }

  /** The control law: signals come closer together, by the square root of their number. */
  #signalIsDue(now: number): boolean {
    const { intervalMs } = this.#settings;
    if (this.#signalling) {
      if (now < this.#nextSignalAt) return false;
      this.#nextSignalAt += intervalMs / Math.sqrt(++this.#count);
      return true;
    }
    this.#standingAt = Math.min(this.#standingAt, now + intervalMs);
    if (now < this.#standingAt) return false;

    const recent = now - this.#nextSignalAt < MEMORY_INTERVALS * intervalMs;
    this.#count = this.#countAtStart = recent ? Math.max(this.#count - this.#countAtStart, 1) : 1;
    this.#nextSignalAt = now + intervalMs / Math.sqrt(this.#count);
    this.#signalling = true;
    return true;
  }
}
