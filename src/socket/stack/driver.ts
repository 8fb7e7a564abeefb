import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { atExit, isExiting } from '../../../shim/thread.ts';
import { ignore } from '../../common/runtime.ts';
import type { Port } from '../../stack/port.ts';
import type { Stack } from '../../stack/stack.ts';
import { LINGER_MS, TURN_BUDGET_MS } from '../options.ts';

/** A NIC frees frames within this time, so until then it is not worth going to sleep. */
const EAGER_MS = 0.2;
const RETRY_MS = { linkUp: 1, linkDown: 200 };

/** Runs a stack on the event loop. It is the only part with a clock and a timer, and has neither running when idle. */
export class StackDriver {
  isLinkUp = true;

  readonly #stack: Stack;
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
  constructor(stack: Stack, pollHost = ignore) {
    this.#pollHost = pollHost;
    this.#stack = stack;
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
    if (!this.#stopped) this.noteSent?.(port.datagramsSent - sentBefore);
    this.#schedule(now);
  }

  protected noteSent?(datagrams: number): void;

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
    this.#cancel();
  }

  /** Returns how many frames it handled. Whatever is left when the budget runs out waits for the next turn. */
  receive(queues: number, batchSize: number): number {
    let now = performance.now();
    const deadline = now + TURN_BUDGET_MS;
    let total = 0;
    // A short batch has emptied its queue. Going back for the next frame or two would only slow their sender.
    for (let unemptied = queues; unemptied > 0 && now < deadline; now = performance.now()) {
      const count = this.#stopped ? 0 : this.#stack.receive(now);
      if (count === 0) break;
      if (count < batchSize) unemptied--;
      total += count;
    }
    this.poll();
    return total;
  }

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
