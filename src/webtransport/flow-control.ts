/** The limits that a peer puts on what one session sends: its streams of each kind, and their bytes. */
import { ignore } from '../common/runtime.ts';
import type { ByteSink } from '../quic/api.ts';
import type { Stream } from '../quic/streams/stream.ts';
import { LIMITS, type LimitName } from './wire.ts';

/** More streams than QUIC can number. */
const MAX_STREAMS = 2 ** 60;
const NOTHING = new Uint8Array();

interface Spender {
  readonly sendOrder: number;
  /** Takes what credit it can, or calls `wait` again. */
  resume(): void;
}

/** One cumulative limit. */
export class Credit {
  readonly #name: LimitName;
  readonly #onBlocked: (limit: number) => void;
  readonly #waiting = new Set<Spender>();
  #limit: number;
  #used = 0;
  #lastCapsule = -1;
  #reported = -1;

  constructor(name: LimitName, limit: number, onBlocked: (limit: number) => void) {
    this.#name = name;
    this.#limit = limit;
    this.#onBlocked = onBlocked;
  }

  /** How much of `wanted` may be sent. That much counts as used. */
  take(wanted: number): number {
    const count = Math.min(wanted, this.#limit - this.#used);
    this.#used += count;
    if (count < wanted && this.#reported < this.#limit) this.#onBlocked((this.#reported = this.#limit));
    return count;
  }

  /** For what a reset kept from being sent. */
  giveBack(count: number): void {
    this.#used -= count;
    if (count > 0) this.wake();
  }

  /** False if the draft forbids this value. The first capsule may repeat the peer's setting. */
  raise(limit: number): boolean {
    // Larger numbers are rounded, so two that differ may look the same.
    if (limit <= this.#lastCapsule && Number.isSafeInteger(limit)) return false;
    if (limit > MAX_STREAMS && this.#name !== 'data') return false;
    this.#lastCapsule = limit;
    this.#limit = Math.max(this.#limit, limit);
    this.wake();
    return true;
  }

  wait(spender: Spender): void {
    this.#waiting.add(spender);
  }

  forget(spender: Spender): void {
    this.#waiting.delete(spender);
  }

  wake(): void {
    const spenders = [...this.#waiting].sort((a, b) => b.sendOrder - a.sendOrder);
    this.#waiting.clear();
    for (const spender of spenders) spender.resume();
  }
}

export type Credits = Record<LimitName, Credit>;

/** Flow control is on if both ends set a limit, and we always do. */
export function hasFlowControl(peerSettings: ReadonlyMap<number, number>): boolean {
  return Object.values(LIMITS).some(({ setting }) => peerSettings.get(setting));
}

export function createCredits(
  peerSettings: ReadonlyMap<number, number>,
  send: (capsuleType: number, value: number) => void,
): Credits {
  const credit = (name: LimitName): Credit =>
    new Credit(name, peerSettings.get(LIMITS[name].setting) ?? 0, (limit) =>
      send(LIMITS[name].blocked, limit),
    );
  return {
    data: credit('data'),
    bidirectional: credit('bidirectional'),
    unidirectional: credit('unidirectional'),
  };
}

/** Passes a stream's bytes to QUIC as the session's credit allows. Its writer must wait for `onDrain`. */
export class MeteredSink implements ByteSink, Spender {
  onDrain: () => void = ignore;

  readonly #stream: Stream;
  readonly #credit: Credit;
  #held: Uint8Array = NOTHING;
  /** The stream's offset after the last byte that was paid for. Its header is free. */
  #paidUpTo: number;
  #paid = 0;

  constructor(stream: Stream, credit: Credit, headerLength: number) {
    this.#stream = stream;
    this.#credit = credit;
    this.#paidUpTo = headerLength;
    stream.onDrain = () => this.resume();
  }

  get sendOrder(): number {
    return this.#stream.sender?.rank?.order ?? 0;
  }

  write(chunk: Uint8Array): boolean {
    if (!this.#stream.sender!.isActive) return false;
    const count = this.#credit.take(chunk.length);
    this.#paid += count;
    this.#paidUpTo += count;
    this.#held = count < chunk.length ? chunk.subarray(count) : NOTHING;
    const hasRoom = count === 0 || this.#stream.write(chunk.subarray(0, count));
    if (count < chunk.length) this.#credit.wait(this);
    return hasRoom && count === chunk.length;
  }

  end(): void {
    this.#stream.end();
  }

  resume(): void {
    if (this.write(this.#held)) this.onDrain();
  }

  /** The stream has finished. The peer counts only the bytes up to its final size. */
  settle(): void {
    const unsent = Math.min(this.#paid, this.#paidUpTo - this.#stream.sender!.newOffset);
    this.#paid = 0;
    this.#credit.forget(this);
    this.#credit.giveBack(unsent);
  }
}
