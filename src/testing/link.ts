/** One direction of a simulated link: a queue, a rate, a delay and faults. */
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { CE } from '../common/ecn.ts';
import { LINK_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { checkChance } from '../common/random.ts';
import { MAX_PAYLOAD, type SocketAddress } from '../socket/contract.ts';

/** The payload of an ordinary Ethernet frame. */
export const USUAL_PAYLOAD = 1472;
/** Nothing takes less time, so that the clock always moves on. */
export const INSTANT_MS = 0.001;
const IP_AND_UDP_HEADERS = 28;

/** A datagram that is about to enter a simulated link. */
export interface SimulatedDatagram {
  /** The UDP payload. */
  bytes: Uint8Array;
  /** The address that its receiver sees it come from. */
  from: SocketAddress;
  /** Where it is going. */
  to: SocketAddress;
  /** Its ECN field, from 0 to 3. */
  ecn: number;
  /** How many datagrams were sent before it, in both directions. */
  readonly index: number;
}

/** How a simulated link treats datagrams. Chances are from 0 to 1, and are 0 by default. */
export interface LinkOptions {
  /** The rate, which counts 28 bytes of IP and UDP headers for each datagram. Default: no limit. */
  bitsPerSecond?: number;
  /** How much may wait for its turn at that rate. A datagram that does not fit is dropped. Default: no limit. */
  queueBytes?: number;
  /** The delay in one direction. Default 5. */
  delayMs?: number;
  /** Each datagram takes a random time longer, up to this. That can reorder them. Default 0. */
  jitterMs?: number;
  /** The chance that a datagram is lost, after its turn in the queue. */
  loss?: number;
  /** The chance that one of its bytes is changed. No checksum keeps it from the receiver. */
  corrupt?: number;
  /** The chance that it arrives twice. */
  duplicate?: number;
  /** The chance that it arrives `reorderMs` late. */
  reorder?: number;
  /** Default 5. */
  reorderMs?: number;
  /** Longer datagrams are dropped, and the sender is not told. Default 1472. */
  maxPayload?: number;
  /** Sees every datagram first. It may change the datagram, or return false to drop it. */
  tap?: (datagram: SimulatedDatagram) => boolean | void;
}

/** What one direction has done so far. */
export interface LinkStats {
  /** The datagrams that it carried. */
  readonly datagrams: number;
  /** Their bytes, with 28 of headers for each. */
  readonly bytes: number;
  /** The time that they spent in the queue, all added up. */
  readonly queueDelayMs: number;
  /** The datagrams that it dropped, by reason. */
  readonly drops: Readonly<Record<'tap' | 'tooLong' | 'queueFull' | 'loss', number>>;
}

/** One direction of a `SimulatedNetwork`. */
export interface SimulatedLink {
  /** Changes the options that are given, for the datagrams that are sent from now on. */
  set(options: LinkOptions): void;
  /** A copy of the counters. */
  stats(): LinkStats;
}

function checkOption(name: keyof LinkOptions, value: number): void {
  const check = (holds: boolean, expected: string): void => {
    if (!holds) throw invalidArgument(name, expected, value);
  };
  if (name === 'tap') check(typeof value === 'function', 'a function');
  else if (name === 'maxPayload') checkInteger(name, value, 0, MAX_PAYLOAD);
  else if (name === 'bitsPerSecond') check(typeof value === 'number' && value > 0, 'a number above 0');
  else if (name === 'queueBytes') check(typeof value === 'number' && value >= 0, 'a number of at least 0');
  else if (name.endsWith('Ms')) checkDuration(name, value);
  else checkChance(name, value);
}

export function checkDuration(name: string, ms: number): number {
  if (Number.isFinite(ms) && ms >= 0) return ms;
  throw invalidArgument(name, 'a finite number of milliseconds, at least 0', ms);
}

export class Link implements SimulatedLink {
  bitsPerSecond = Infinity;
  queueBytes = Infinity;
  delayMs = 5;
  jitterMs = 0;
  loss = 0;
  corrupt = 0;
  duplicate = 0;
  reorder = 0;
  reorderMs = 5;
  maxPayload = USUAL_PAYLOAD;
  tap: LinkOptions['tap'] = undefined;
  /** A queue that signals: given a packet's wait and the time, true marks it, or drops it if it cannot be marked. */
  signals: ((wait: number, now: number) => boolean) | undefined = undefined;
  /** Each random loss takes this many packets in a row. */
  lossRun = 1;
  /** Arrivals are held back to multiples of this, as a radio's turns hold them. */
  slot = 0;

  bytesCarried = 0;
  packetsCarried = 0;
  queueDelay = 0;
  readonly #drops = { tap: 0, tooLong: 0, queueFull: 0, loss: 0 };
  readonly #random: () => number;
  #toLose = 0;
  #busyUntil = 0;

  constructor(random: () => number) {
    this.#random = random;
    // A field with a wrong name would change nothing, and a test would pass for no reason.
    Object.seal(this);
  }

  set(options: LinkOptions): void {
    warnOfUnknownOptions('a simulated link', options, LINK_OPTIONS);
    const names = (Object.keys(LINK_OPTIONS) as (keyof LinkOptions)[]).filter(
      (name) => options[name] !== undefined,
    );
    for (const name of names) checkOption(name, options[name] as number);
    for (const name of names) Object.assign(this, { [name]: options[name] });
    if ('tap' in options) this.tap = options.tap;
  }

  stats(): LinkStats {
    const { packetsCarried: datagrams, bytesCarried: bytes, queueDelay: queueDelayMs } = this;
    return { datagrams, bytes, queueDelayMs, drops: { ...this.#drops } };
  }

  /** When each copy of `datagram` arrives. */
  arrivals(datagram: SimulatedDatagram, now: number): number[] {
    const random = this.#random;
    if (this.tap?.(datagram) === false) return this.#drop('tap');
    if (datagram.bytes.length > this.maxPayload) return this.#drop('tooLong');
    const bytesPerMs = this.bitsPerSecond / 8000;
    const size = datagram.bytes.length + IP_AND_UDP_HEADERS;
    const wait = Math.max(this.#busyUntil - now, 0);
    if (wait > 0 && wait * bytesPerMs + size > this.queueBytes) return this.#drop('queueFull');
    if (this.signals?.(wait, now)) {
      if (!datagram.ecn) return this.#drop('queueFull');
      datagram.ecn = CE;
    }
    this.#busyUntil = Math.max(now, this.#busyUntil) + size / bytesPerMs;
    if (random() < this.loss) this.#toLose = this.lossRun;
    if (this.#toLose > 0 && this.#toLose--) return this.#drop('loss');
    this.packetsCarried++;
    this.queueDelay += wait;
    this.bytesCarried += size;
    if (random() < this.corrupt) datagram.bytes[Math.floor(random() * datagram.bytes.length)] ^= 0x11;
    return random() < this.duplicate ? [this.#arrival(), this.#arrival()] : [this.#arrival()];
  }

  #drop(reason: keyof LinkStats['drops']): [] {
    this.#drops[reason]++;
    return [];
  }

  #arrival(): number {
    const lateness = this.reorder > 0 && this.#random() < this.reorder ? this.reorderMs : 0;
    const time =
      this.#busyUntil + Math.max(this.delayMs, INSTANT_MS) + this.#random() * this.jitterMs + lateness;
    return this.slot > 0 ? Math.ceil(time / this.slot) * this.slot : time;
  }
}
