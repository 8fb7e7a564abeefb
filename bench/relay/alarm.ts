/** A timer that is finer than Node's millisecond and does not spin: a timerfd on the event loop. */
import { ownProcess } from '../../shim/ffi.ts';
import { check, libc } from '../../shim/libc.ts';
import { type FdWatcher, watchFd } from '../../shim/poll.ts';
import { lazy } from '../../src/common/runtime.ts';

const CLOCK_MONOTONIC = 1;
const TFD_CLOEXEC = 0x80000;
/** In a struct itimerspec of four longs, after the interval. */
const SECONDS = 2;
const NANOSECONDS = 3;

const timerfd = lazy(() => ({
  create: ownProcess().func('int timerfd_create(int, int)') as (clock: number, flags: number) => number,
  set: ownProcess().func('int timerfd_settime(int, int, void *, void *)') as (
    fd: number,
    flags: number,
    setting: BigInt64Array,
    old: null,
  ) => number,
}));

export class Alarm {
  readonly #fd = check(timerfd().create(CLOCK_MONOTONIC, TFD_CLOEXEC), 'create a timer');
  readonly #setting = new BigInt64Array(4);
  readonly #watcher: FdWatcher;
  #at = Infinity;

  /** `ring` returns when to ring next, or Infinity. Times are those of `performance.now`. */
  constructor(ring: () => number) {
    this.#watcher = watchFd(this.#fd, () => this.#set(ring()));
  }

  ringBy(at: number): void {
    if (at < this.#at) this.#set(at);
  }

  close(): void {
    this.#watcher.close();
    libc().close(this.#fd);
  }

  /** Setting the timer also clears its readiness, and a wait of zero stops it. */
  #set(at: number): void {
    this.#at = at;
    const wait = at === Infinity ? 0 : Math.max(1, Math.ceil(1e6 * (at - performance.now())));
    this.#setting[SECONDS] = BigInt(Math.floor(wait / 1e9));
    this.#setting[NANOSECONDS] = BigInt(wait % 1e9);
    check(timerfd().set(this.#fd, 0, this.#setting, null), 'set a timer');
  }
}
