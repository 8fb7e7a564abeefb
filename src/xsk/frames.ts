import { NO_FRAME } from '../device/device.ts';

/** Free transmit frames. The last one in is the first one out, since it is still in the CPU's cache. */
export class FramePool {
  readonly #free: Int32Array;
  #count: number;

  /** Owns `count` frames from the start of the UMEM. */
  constructor(count: number, frameSize: number) {
    this.#free = Int32Array.from({ length: count }, (_, index) => (count - 1 - index) * frameSize);
    this.#count = count;
  }

  get count(): number {
    return this.#count;
  }

  take(): number {
    return this.#count === 0 ? NO_FRAME : this.#free[--this.#count];
  }

  give(frame: number): void {
    this.#free[this.#count++] = frame;
  }
}
