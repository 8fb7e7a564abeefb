import { NO_FRAME } from '../../src/device/device.ts';

/** A Device that keeps a copy of what it sends, can be stalled, and throws if a frame is misused. */
export class Recorder {
  frameCapacity = 2048;
  sent = [];
  stalled = false;
  closed = false;
  onSend = (frame) => this.sent.push(frame);
  #held = new Set();
  #queued = [];
  #arrivals = [];

  constructor(frames = 2048) {
    this.memory = new Uint8Array((frames + 1) * this.frameCapacity);
    this.free = Array.from({ length: frames }, (_, index) => (index + 1) * this.frameCapacity);
  }

  reserve() {
    if (this.free.length === 0) return NO_FRAME;
    this.#held.add(this.free.at(-1));
    return this.free.pop();
  }

  commit(offset, length) {
    this.#takeBack(offset);
    this.#queued.push({ offset, length });
  }

  release(offset) {
    this.#takeBack(offset);
    this.free.push(offset);
  }

  flush() {
    if (this.stalled) return this.#queued.length === 0;
    for (const { offset, length } of this.#queued.splice(0)) {
      this.onSend(Buffer.from(this.memory.subarray(offset, offset + length)));
      this.free.push(offset);
    }
    return true;
  }

  arrive(frame) {
    this.#arrivals.push(frame);
  }

  receive(handler) {
    const frame = this.#arrivals.shift();
    if (!frame) return 0;
    this.memory.set(frame);
    handler({ count: 1, offsets: Int32Array.of(0), lengths: Int32Array.of(frame.length) });
    return 1;
  }

  stats() {
    return { freeFrames: this.free.length };
  }

  close() {
    this.closed = true;
  }

  #takeBack(offset) {
    if (!this.#held.delete(offset)) throw new Error(`the frame at ${offset} is not reserved`);
  }
}

/** Commits a copy of `frame`, and returns whether there was room. */
export function put(device, frame) {
  const offset = device.reserve();
  if (offset === NO_FRAME) return false;
  device.memory.set(frame, offset);
  device.commit(offset, frame.length);
  return true;
}
