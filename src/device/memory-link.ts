/** Devices in plain memory, for running a stack with no kernel. */
import { copyOf } from '../common/bytes.ts';
import { type Device, type FrameBatch, NO_FRAME, ReservedFrames } from './device.ts';

const FRAME_SIZE = 2048;
const BATCH = 32;
/** What a fresh frame holds, so that a byte that was never written shows. */
const STALE = 0xa5;

export class MemoryDevice implements Device {
  readonly memory: Uint8Array;
  readonly frameCapacity = FRAME_SIZE;
  /** Takes a copy of each frame that is sent. */
  onFrame: (frame: Uint8Array) => void = () => {};
  /** While set, committed frames stay queued, as behind a busy NIC. */
  stalled = false;

  readonly #free: number[];
  readonly #reserved: ReservedFrames;
  readonly #committed: [offset: number, length: number][] = [];
  readonly #arrived: Uint8Array[] = [];
  readonly #batch: FrameBatch & { count: number };

  constructor(transmitFrames = 256) {
    this.memory = new Uint8Array((BATCH + transmitFrames) * FRAME_SIZE).fill(STALE);
    this.#reserved = new ReservedFrames(this.memory.length);
    this.#free = Array.from({ length: transmitFrames }, (_, index) => (BATCH + index) * FRAME_SIZE);
    const offsets = Int32Array.from({ length: BATCH }, (_, index) => index * FRAME_SIZE);
    this.#batch = { count: 0, offsets, lengths: new Int32Array(BATCH) };
  }

  /** Queues a frame for `receive`. */
  inject(frame: Uint8Array): void {
    this.#arrived.push(frame.length > FRAME_SIZE ? frame.subarray(0, FRAME_SIZE) : frame);
  }

  reserve(): number {
    return this.#reserved.add(this.#free.pop() ?? NO_FRAME);
  }

  commit(offset: number, length: number): void {
    this.#reserved.remove(offset);
    this.#committed.push([offset, length]);
  }

  release(offset: number): void {
    this.#reserved.remove(offset);
    this.#free.push(offset);
  }

  flush(): boolean {
    if (this.stalled) return this.#committed.length === 0;
    for (const [offset, length] of this.#committed.splice(0)) {
      this.onFrame(copyOf(this.memory, offset, offset + length));
      this.#free.push(offset);
    }
    return true;
  }

  receive(handler: (batch: FrameBatch) => void): number {
    const frames = this.#arrived.splice(0, BATCH);
    frames.forEach((frame, index) => {
      this.memory.set(frame, this.#batch.offsets[index]);
      this.#batch.lengths[index] = frame.length;
    });
    this.#batch.count = frames.length;
    if (frames.length > 0) handler(this.#batch);
    return frames.length;
  }

  stats(): Record<string, number> {
    return { freeFrames: this.#free.length };
  }

  close(): void {
    this.#arrived.length = 0;
  }
}

/** Two devices, each of which receives what the other sends. */
export function memoryLink(transmitFrames?: number): [MemoryDevice, MemoryDevice] {
  const [a, b] = [new MemoryDevice(transmitFrames), new MemoryDevice(transmitFrames)];
  a.onFrame = (frame) => b.inject(frame);
  b.onFrame = (frame) => a.inject(frame);
  return [a, b];
}
