import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import type { Stack } from '../../stack/stack.ts';
import type { UncheckedXskDevice } from '../../xsk/device.ts';
import { StackDriver } from '../stack/driver.ts';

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

/** A stack's driver that the rings wake, or that polls them under load. */
export class XdpDriver extends StackDriver {
  readonly #busyPoll: BusyPoll;

  constructor(stack: Stack, device: UncheckedXskDevice, pollHost: () => void) {
    super(stack, pollHost);
    this.#busyPoll = new BusyPoll(
      () => this.receive(device.queues, device.batchSize),
      (paused) => device.setPaused(paused),
    );
    device.onReadable = this.#busyPoll.onReadable;
  }

  protected override noteSent(datagrams: number): void {
    this.#busyPoll.noteSent(datagrams);
  }

  override stop(): void {
    super.stop();
    this.#busyPoll.stop();
  }
}
