/** Devices in plain memory, for running a stack with no kernel. */
import { checkInteger } from '../common/arguments.ts';
import { copyOf } from '../common/bytes.ts';
import { ignore } from '../common/runtime.ts';
import { type Device, type FrameBatch, NO_FRAME, ReservedFrames } from './device.ts';

const FRAME_SIZE = 2048;
const BATCH = 32;
/** A link's sender is held back while this many frames are unread at the other end. */
const MAX_UNREAD = 1024;
/** What a fresh frame holds, so that a byte that was never written shows. */
const STALE = 0xa5;

export class MemoryDevice implements Device {
  readonly memory: Uint8Array;
  readonly frameCapacity = FRAME_SIZE;
  /** Takes a copy of each frame that is sent. */
  onFrame: (frame: Uint8Array) => void = ignore;
  onReadable = ignore;
  /** The other end of its link. */
  far: MemoryDevice | undefined = undefined;
  /** While set, committed frames stay queued, as behind a busy NIC. */
  stalled = false;

  readonly #free: number[];
  readonly #reserved: ReservedFrames;
  readonly #committed: [offset: number, length: number][] = [];
  readonly #arrived: Uint8Array[] = [];
  readonly #batch: FrameBatch & { count: number };
  #isAnnouncing = false;
  #closed = false;

  constructor(transmitFrames = 256) {
    this.memory = new Uint8Array((BATCH + transmitFrames) * FRAME_SIZE).fill(STALE);
    this.#reserved = new ReservedFrames(this.memory.length);
    this.#free = Array.from({ length: transmitFrames }, (_, index) => (BATCH + index) * FRAME_SIZE);
    const offsets = Int32Array.from({ length: BATCH }, (_, index) => index * FRAME_SIZE);
    this.#batch = { count: 0, offsets, lengths: new Int32Array(BATCH) };
  }

  /** Queues a frame for `receive`. */
  inject(frame: Uint8Array): void {
    if (this.#closed) return;
    this.#arrived.push(frame.length > FRAME_SIZE ? frame.subarray(0, FRAME_SIZE) : frame);
    if (this.#arrived.length === 1) this.#announce();
  }

  reserve(): number {
    return this.#reserved.add(this.#free.pop() ?? NO_FRAME);
  }

  commit(offset: number, length: number): void {
    checkInteger('length', length, 1, FRAME_SIZE);
    this.#reserved.remove(offset);
    this.#committed.push([offset, length]);
  }

  release(offset: number): void {
    this.#reserved.remove(offset);
    this.#free.push(offset);
  }

  flush(): boolean {
    const isFarFull = this.far !== undefined && this.far.#arrived.length >= MAX_UNREAD;
    if (this.stalled || isFarFull) return this.#committed.length === 0;
    for (const [offset, length] of this.#committed.splice(0)) {
      if (!this.#closed) this.onFrame(copyOf(this.memory, offset, offset + length));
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
    if (this.#arrived.length > 0) this.#announce();
    if (frames.length > 0) handler(this.#batch);
    return frames.length;
  }

  stats(): Record<string, number> {
    return { freeFrames: this.#free.length };
  }

  close(): void {
    this.#closed = true;
    this.#arrived.length = 0;
  }

  /** From the event loop, so that the sender's `flush` never runs the receiver's code. */
  #announce(): void {
    if (this.#isAnnouncing) return;
    this.#isAnnouncing = true;
    setImmediate(() => {
      this.#isAnnouncing = false;
      if (this.#arrived.length > 0) this.onReadable();
    });
  }
}

/**
 * Two devices, each of which receives what the other sends. They carry frames of up to 2,048 bytes, in order, and lose
 * none: while 1,024 are unread at one end, `flush` at the other returns false.
 */
export function memoryLink(): [Device, Device] {
  const [a, b] = [new MemoryDevice(), new MemoryDevice()];
  [a.far, b.far] = [b, a];
  a.onFrame = (frame) => b.inject(frame);
  b.onFrame = (frame) => a.inject(frame);
  return [a, b];
}
