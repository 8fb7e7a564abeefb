/** A session's limits on streams of each kind and on their bytes: the peer's on us, and ours on the peer. */
import { ignore } from '../common/runtime.ts';
import type { HttpStream } from '../http3/api.ts';
import type { TransportSettings } from '../quic/options.ts';
import { isWorthAnnouncing } from '../quic/streams/receive-window.ts';
import { LIMIT_NAMES, limitCapsule, type LimitName, LIMITS } from './wire.ts';

/** More streams than QUIC can number. */
const MAX_STREAMS = 2n ** 60n;
/** Further capsules wait, and only the newest of each type is kept, so a peer that does not read costs no memory. */
const MAX_CAPSULES_IN_FLIGHT = 16;

type Settings = ReadonlyMap<number, number>;
export type Windows = Record<LimitName, number>;

/** Flow control is on if both ends set a limit, and we always do. */
export function hasFlowControl(peerSettings: Settings): boolean {
  return Object.values(LIMITS).some(({ setting }) => peerSettings.get(setting));
}

/** A session gets as much as its connection, so the user has one set of options for both. */
export function windowsOf({
  connectionWindow,
  maxStreams,
  maxUnidirectionalStreams,
}: TransportSettings): Windows {
  return { data: connectionWindow, bidirectional: maxStreams, unidirectional: maxUnidirectionalStreams };
}

function forEachLimit<T>(create: (name: LimitName) => T): Record<LimitName, T> {
  return Object.fromEntries(LIMIT_NAMES.map((name) => [name, create(name)])) as Record<LimitName, T>;
}

export class FlowControl {
  /** Absent if the peer set no limits. It is then told of ours, in case it keeps to them, but is not held to them. */
  readonly credits: Record<LimitName, Credit> | undefined;
  readonly grants: Record<LimitName, Grant>;

  readonly #request: HttpStream;
  readonly #onViolation: (what: string) => void;
  readonly #unsent = new Map<number, number>();
  #inFlight = 0;
  #isOver = false;

  constructor(
    request: HttpStream,
    windows: Windows,
    peerSettings: Settings,
    onViolation: (what: string) => void,
  ) {
    this.#request = request;
    this.#onViolation = onViolation;
    const isOn = hasFlowControl(peerSettings);
    const sender = (type: number) => (limit: number) => this.#send(type, limit);
    const credit = (name: LimitName): Credit =>
      new Credit(peerSettings.get(LIMITS[name].setting) ?? 0, sender(LIMITS[name].blocked));
    this.credits = isOn ? forEachLimit(credit) : undefined;
    this.grants = forEachLimit((name) => {
      const onExceeded = (): void => onViolation(`went past its ${name} limit`);
      return new Grant(windows[name], sender(LIMITS[name].raise), isOn ? onExceeded : ignore);
    });
  }

  handleCapsule(name: LimitName, limit: bigint, isBlocked: boolean): void {
    if (limit > MAX_STREAMS && name !== 'data') this.#onViolation(`named a ${name} limit above 2^60`);
    else if (isBlocked) this.grants[name].onBlocked(Number(limit));
    else if (!this.credits![name].raise(limit))
      this.#onViolation(`did not raise the ${name} limit with ${limit}`);
  }

  /** Those who wait to open a stream learn that the session has ended. */
  end(): void {
    this.#isOver = true;
    this.credits?.bidirectional.wake();
    this.credits?.unidirectional.wake();
  }

  #send(type: number, limit: number): void {
    this.#unsent.set(type, limit);
    this.#flush();
  }

  #flush(): void {
    for (const [type, limit] of this.#unsent) {
      if (this.#isOver || this.#inFlight >= MAX_CAPSULES_IN_FLIGHT) return;
      this.#unsent.delete(type);
      this.#inFlight++;
      this.#request.write(limitCapsule(type, limit), () => {
        this.#inFlight--;
        this.#flush();
      });
    }
  }
}

/** One of our limits on the peer. It stays a window ahead of what the application has finished with. */
export class Grant {
  /** The streams on which a read waits for bytes. */
  readonly starving = new Set<object>();

  readonly #window: number;
  readonly #announce: (limit: number) => void;
  readonly #onExceeded: () => void;
  #limit: number;
  #received = 0;
  #freed = 0;
  #isPeerBlocked = false;

  constructor(window: number, announce: (limit: number) => void, onExceeded: () => void) {
    this.#window = this.#limit = window;
    this.#announce = announce;
    this.#onExceeded = onExceeded;
  }

  count(received: number, freed: number): void {
    this.#received += received;
    this.#freed += freed;
    if (this.#received > this.#limit) this.#onExceeded();
    const remaining = this.#isPeerBlocked ? 0 : this.#limit - this.#received;
    const gain = this.#freed + this.#window - this.#limit;
    // Streams that nobody reads must not starve one that is being read. QUIC still bounds what each of them holds.
    if (remaining <= 0 && this.starving.size > 0) this.raise(Math.max(gain, Math.ceil(this.#window / 4)));
    else if (isWorthAnnouncing(gain, remaining, this.#window)) this.raise(gain);
  }

  onBlocked(limit: number): void {
    this.#isPeerBlocked ||= limit === this.#limit;
    this.count(0, 0);
  }

  raise(gain: number): void {
    this.#isPeerBlocked = false;
    this.#announce((this.#limit += gain));
  }
}

export interface Spender {
  readonly sendOrder: number;
  /** Takes what credit it can, or calls `wait` again. */
  resume(): void;
}

/** One of the peer's limits on us. */
export class Credit {
  readonly #onBlocked: (limit: number) => void;
  readonly #waiting = new Set<Spender>();
  #limit: number;
  #used = 0;
  #lastCapsule = -1n;
  #reported = -1;

  constructor(limit: number, onBlocked: (limit: number) => void) {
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

  /** False if it is no higher than the last. The first capsule may repeat the peer's setting. */
  raise(limit: bigint): boolean {
    if (limit <= this.#lastCapsule || Number(limit) < this.#limit) return false;
    this.#lastCapsule = limit;
    this.#limit = Number(limit);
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
