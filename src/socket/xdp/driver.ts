import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { atExit, isExiting } from '../../../shim/thread.ts';
import type { Port } from '../../stack/port.ts';
import type { Stack } from '../../stack/stack.ts';
import type { UncheckedXskDevice } from '../../xsk/device.ts';
import { LINGER_MS, TURN_BUDGET_MS } from '../options.ts';

/** A NIC frees frames within this time, so until then it is not worth going to sleep. */
const EAGER_MS = 0.2;
const RETRY_MS = { linkUp: 1, linkDown: 200 };

/** One look must bring this many frames to count as load. A request and its answer never start a spin. */
const BUSY_FRAMES = 4;
/** The same for one flush. The kernel also tries to wake a sender, for each frame that has left. */
const BUSY_SENDS = 32;
/** Looking more often would only fight the sender for the ring's cache lines, and make batches small. */
const INTERVAL_MS = 0.05;
const GIVE_UP_MS = 0.3;
/** A spin keeps the process alive. It ends now and then, so that a flood cannot hold an unreferenced socket. */
const LONGEST_SPIN_MS = 20;

/**
 * Under load, looks at the rings from the event loop instead of being woken, as the kernel's NAPI does.
 * Wake-ups cost the core that delivers the frames: about a tenth of a download's goodput on veth.
 */
export class BusyPoll {
  readonly #receive: () => number;
  readonly #setPaused: (paused: boolean) => void;
  #immediate: NodeJS.Immediate | undefined = undefined;
  #startedAt = 0;
  #lookedAt = 0;
  #busyAt = 0;

  /** `receive` returns how many frames it handled. `setPaused` turns wake-ups off and on. */
  constructor(receive: () => number, setPaused: (paused: boolean) => void) {
    this.#receive = receive;
    this.#setPaused = setPaused;
  }

  readonly onReadable = (): void => {
    if (this.#receive() >= BUSY_FRAMES) this.#noteLoad();
  };

  noteSent(datagrams: number): void {
    if (datagrams >= BUSY_SENDS) this.#noteLoad();
  }

  stop(): void {
    clearImmediate(this.#immediate);
    this.#immediate = undefined;
    this.#setPaused(false);
  }

  #noteLoad(): void {
    this.#busyAt = performance.now();
    if (this.#immediate) return;
    this.#setPaused(true);
    this.#startedAt = this.#lookedAt = this.#busyAt;
    this.#immediate = this.#startSpin();
  }

  /** In the poller's own async context, so that the loop does not keep that of the sender who started it. */
  readonly #startSpin = AsyncResource.bind(() => setImmediate(this.#spin));

  readonly #spin = (): void => {
    // First, so that a handler that throws cannot leave the wake-ups off.
    this.#immediate = setImmediate(this.#spin);
    const now = performance.now();
    if (now < this.#lookedAt + INTERVAL_MS) return;
    this.#lookedAt = now;
    if (this.#receive() >= BUSY_FRAMES) this.#busyAt = now;
    if (now > this.#busyAt + GIVE_UP_MS || now > this.#startedAt + LONGEST_SPIN_MS) this.stop();
  };
}

/** Runs a stack on the event loop. It is the only part with a clock and a timer, and has neither running when idle. */
export class StackDriver {
  isLinkUp = true;

  readonly #stack: Stack;
  readonly #device: UncheckedXskDevice;
  readonly #busyPoll: BusyPoll;
  readonly #pollHost: () => void;
  readonly #cancelAtExit = atExit(() => this.poll());
  #timer: NodeJS.Timeout | undefined = undefined;
  #immediate: NodeJS.Immediate | undefined = undefined;
  #dueAt = Infinity;
  #pollingSince = Infinity;
  #flushedAt = -Infinity;
  #onSent: (() => void) | undefined = undefined;
  #stopped = false;
  #isHoldingExit = false;

  /** `pollHost` looks for what an event would tell of, when the process is ending and no event can come. */
  constructor(stack: Stack, device: UncheckedXskDevice, pollHost: () => void) {
    this.#pollHost = pollHost;
    this.#stack = stack;
    this.#device = device;
    this.#busyPoll = new BusyPoll(this.#receive, (paused) => device.setPaused(paused));
    device.onReadable = this.#busyPoll.onReadable;
  }

  readonly poll = (): void => {
    if (this.#stopped) return;
    const now = performance.now();
    this.#stack.poll(now);
    this.#schedule(now);
  };

  flush(port: Port): void {
    const now = (this.#flushedAt = performance.now());
    const sentBefore = port.datagramsSent;
    this.#stack.flush(port, now);
    if (!this.#stopped) this.#busyPoll.noteSent(port.datagramsSent - sentBefore);
    this.#schedule(now);
  }

  /** A port has refused a datagram, and may owe a drain. */
  noteWaiting(port: Port): void {
    if (!port.owesDrain) return;
    this.#stack.noteWaiting(port);
    this.#schedule(performance.now());
  }

  /** Calls `done` once everything has left, or has had its time to. */
  linger(done: () => void): void {
    this.#onSent = done;
    this.#cancel();
    this.#schedule(performance.now());
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelAtExit();
    this.#busyPoll.stop();
    this.#cancel();
  }

  /** Returns how many frames it handled. Whatever is left when the budget runs out waits for the next turn. */
  readonly #receive = (): number => {
    let now = performance.now();
    const deadline = now + TURN_BUDGET_MS;
    let total = 0;
    // A short batch has emptied its queue. Going back for the next frame or two would only slow their sender.
    for (let unemptied = this.#device.queues; unemptied > 0 && now < deadline; now = performance.now()) {
      const count = this.#stack.receive(now);
      if (count === 0) break;
      if (count < this.#device.batchSize) unemptied--;
      total += count;
    }
    this.poll();
    return total;
  };

  #schedule(now: number): void {
    if (this.#stopped || this.#isHoldingExit) return;
    const stack = this.#stack;
    const isSending = !stack.isIdle && now < this.#flushedAt + LINGER_MS;
    if (isSending && isExiting()) return this.#sendBeforeExit();
    if (this.#onSent && !isSending) return this.#onSent();

    this.#pollingSince = stack.needsPolling ? Math.min(this.#pollingSince, now) : Infinity;
    const dueAt = Math.min(
      stack.nextTimeout,
      this.#nextRetry(now),
      isSending ? this.#flushedAt + LINGER_MS : Infinity,
    );
    if (dueAt < this.#dueAt) this.#wakeAt(dueAt, now);
    // The kernel would send these after the process has ended; we have to stay for them.
    if (isSending) this.#timer?.ref();
    else this.#timer?.unref();
  }

  /** Holds the process up while datagrams wait for a neighbour or for room, since they would end with it. */
  #sendBeforeExit(): void {
    const sleeper = new Int32Array(new SharedArrayBuffer(4));
    const deadline = this.#flushedAt + LINGER_MS;
    this.#isHoldingExit = true;
    while (!this.#stack.isIdle && performance.now() < deadline) {
      Atomics.wait(sleeper, 0, 0, RETRY_MS.linkUp);
      this.#pollHost();
      this.#stack.receive(performance.now());
      this.#stack.poll(performance.now());
    }
    this.#isHoldingExit = false;
  }

  #nextRetry(now: number): number {
    if (this.#pollingSince === Infinity) return Infinity;
    if (!this.isLinkUp) return now + RETRY_MS.linkDown;
    return now - this.#pollingSince < EAGER_MS ? now : now + RETRY_MS.linkUp;
  }

  /** In the driver's own async context, so that its timers do not keep a sender's. */
  readonly #wakeAt = AsyncResource.bind((dueAt: number, now: number): void => {
    this.#cancel();
    this.#dueAt = dueAt;
    if (dueAt <= now) this.#immediate = setImmediate(this.#wake);
    else this.#timer = setTimeout(this.#wake, Math.ceil(dueAt - now));
  });

  readonly #wake = (): void => {
    this.#cancel();
    this.poll();
  };

  #cancel(): void {
    clearTimeout(this.#timer);
    clearImmediate(this.#immediate);
    this.#timer = this.#immediate = undefined;
    this.#dueAt = Infinity;
  }
}
