/** FQ-CoDel (RFC 8290): a CoDel queue for each flow, served in turns, with sparse flows first. */
import { type Discipline, List, type QueuedFrame } from './discipline.ts';

/** The longest Ethernet frame at the usual MTU. */
export const FULL_FRAME = 1514;
/** RFC 8289 §5.5: for this many intervals, the last rate of drops is the best guess for the next. */
const MEMORY_INTERVALS = 16;
const QUANTUM = FULL_FRAME;
const MAX_DROPS_AT_ONCE = 64;

interface Settings {
  readonly limit: number;
  readonly flows: number;
  readonly targetMs: number;
  readonly intervalMs: number;
  /** Marks the frame with ECN and returns true, or else drops it. */
  readonly signal: (frame: QueuedFrame) => boolean;
  readonly dropOverLimit: (frame: QueuedFrame) => void;
}

/** CoDel (RFC 8289): one queue that signals congestion once its delay has stayed above a target. */
class CodelQueue {
  bytes = 0;

  readonly #frames = new List<QueuedFrame>();
  readonly #settings: Settings;
  /** When the delay will have been above the target for a whole interval. */
  #standingAt = Infinity;
  #signalling = false;
  #nextSignalAt = 0;
  #count = 0;
  #countAtStart = 0;

  constructor(settings: Settings) {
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

class Flow extends CodelQueue {
  credits = 0;
  /** It is in the list of new flows or of old ones. */
  active = false;
  next: Flow | undefined = undefined;
}

export class FqCodel implements Discipline {
  readonly dropsWhenFull = true;

  readonly #settings: Settings;
  readonly #flows: (Flow | undefined)[];
  readonly #newFlows = new List<Flow>();
  readonly #oldFlows = new List<Flow>();
  #length = 0;

  constructor(settings: Settings) {
    this.#settings = settings;
    this.#flows = Array.from({ length: settings.flows }, () => undefined);
  }

  /** RFC 8290 §4.1 */
  enqueue(frame: QueuedFrame): void {
    const flow = (this.#flows[frame.flowHash % this.#flows.length] ??= new Flow(this.#settings));
    flow.enqueue(frame);
    if (!flow.active) {
      flow.active = true;
      flow.credits = QUANTUM;
      this.#newFlows.push(flow);
    }
    if (++this.#length > this.#settings.limit) this.#shorten(this.#fattest(flow));
  }

  /** RFC 8290 §4.2 */
  dequeue(now: number): QueuedFrame | undefined {
    for (;;) {
      const list = this.#newFlows.head ? this.#newFlows : this.#oldFlows;
      const flow = list.head;
      if (!flow) return undefined;
      if (flow.credits <= 0) {
        flow.credits += QUANTUM;
        list.shift();
        this.#oldFlows.push(flow);
        continue;
      }

      const before = flow.length;
      const frame = flow.dequeue(now);
      this.#length -= before - flow.length;
      if (frame) {
        flow.credits -= frame.length;
        return frame;
      }
      // An emptied new flow waits out a round among the old, or it could be new for ever and starve them.
      list.shift();
      if (list === this.#newFlows) this.#oldFlows.push(flow);
      else flow.active = false;
    }
  }

  #fattest(candidate: Flow): Flow {
    let fattest = candidate;
    for (const list of [this.#newFlows, this.#oldFlows]) {
      for (let flow = list.head; flow; flow = flow.next) if (flow.bytes > fattest.bytes) fattest = flow;
    }
    return fattest;
  }

  #shorten(flow: Flow): void {
    const count = Math.min(Math.ceil(flow.length / 2), MAX_DROPS_AT_ONCE);
    for (let dropped = 0; dropped < count; dropped++) this.#settings.dropOverLimit(flow.shift()!);
    this.#length -= count;
  }
}
