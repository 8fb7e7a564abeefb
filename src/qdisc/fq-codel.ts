/** FQ-CoDel (RFC 8290): a CoDel queue for each flow, served in turns, with sparse flows first. */
import { CodelQueue, type CodelSettings, FULL_FRAME } from './codel.ts';
import type { Discipline, QueuedFrame } from './discipline.ts';
import { List } from './list.ts';

const QUANTUM = FULL_FRAME;
const MAX_DROPS_AT_ONCE = 64;

export interface FqCodelSettings extends CodelSettings {
  readonly limit: number;
  readonly flows: number;
  readonly dropOverLimit: (frame: QueuedFrame) => void;
}

class Flow extends CodelQueue {
  credits = 0;
  /** It is in the list of new flows or of old ones. */
  active = false;
  next: Flow | undefined = undefined;
}

export class FqCodel implements Discipline {
  readonly dropsWhenFull = true;

  readonly #settings: FqCodelSettings;
  readonly #flows: (Flow | undefined)[];
  readonly #newFlows = new List<Flow>();
  readonly #oldFlows = new List<Flow>();
  #length = 0;

  constructor(settings: FqCodelSettings) {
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
