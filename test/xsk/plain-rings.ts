import { constants } from 'node:os';
import { JOINED_FRAMES } from '../../src/xsk/layout.ts';
import { RingDevice } from '../../src/xsk/ring-device.ts';
import { ADDRESS_WORDS, Consumer, DESCRIPTOR_WORDS, Producer } from '../../src/xsk/ring.ts';

export const FRAME_SIZE = 2048;
export const HEADROOM = 256;

export function plainRing(size, entryWords, startIndex = 0) {
  const words = new Int32Array(3 + size * entryWords);
  words[0] = words[1] = startIndex;
  return { words, size, producer: 0, consumer: 1, flags: 2, entries: 3 };
}

/** Plays the kernel's part on one queue's rings. */
class Kernel {
  sent = [];
  /** Frames that one system call sends. */
  budget = Infinity;
  /** Whether sent frames are completed at once, or held as a NIC would. */
  completes = true;
  inFlight = [];
  receiveWakeups = 0;

  constructor(size, startIndex, transmitSize) {
    this.rings = {
      rx: plainRing(size, DESCRIPTOR_WORDS, startIndex),
      tx: plainRing(transmitSize, DESCRIPTOR_WORDS, startIndex),
      fill: plainRing(size, ADDRESS_WORDS, startIndex),
      completion: plainRing(transmitSize, ADDRESS_WORDS, startIndex),
      socket: this,
    };
    this.rx = new Producer(this.rings.rx);
    this.completion = new Producer(this.rings.completion);
    this.tx = new Consumer(this.rings.tx, DESCRIPTOR_WORDS);
    this.fill = new Consumer(this.rings.fill, ADDRESS_WORDS);
    this.setNeedsWakeup('tx', true);
  }

  setNeedsWakeup(ring, needed) {
    this.rings[ring].words[this.rings[ring].flags] = Number(needed);
  }

  wakeTransmit() {
    const count = Math.min(this.tx.available(), this.budget);
    for (let index = 0; index < count; index++) {
      this.sent.push(this.tx.length(index));
      this.inFlight.push(this.tx.address(index));
    }
    this.tx.release(count);
    if (this.completes) this.complete();
    return this.tx.available() > 0 ? constants.errno.EAGAIN : 0;
  }

  complete() {
    for (const address of this.inFlight.splice(0)) this.completion.pushAddress(address);
    this.completion.publish();
  }

  wakeReceive() {
    this.receiveWakeups++;
    this.setNeedsWakeup('fill', false);
  }

  /** A frame arrives. Returns false if there was nowhere to put it. */
  arrive(length) {
    if (this.fill.available() === 0) {
      this.setNeedsWakeup('fill', true);
      return false;
    }
    this.rx.pushDescriptor(this.fill.address(0) + HEADROOM, length);
    this.fill.release(1);
    this.rx.publish();
    return true;
  }
}

export function plainDevice({
  size = 8,
  queues = 1,
  batchSize = 4,
  startIndex = 0,
  dispose = () => {},
  jumbo = false,
  hasMetadata = false,
  memory,
  firstFrame,
} = {}) {
  const kernels = Array.from({ length: queues }, () => new Kernel(size, startIndex, jumbo ? 4 * size : size));
  const chunks = jumbo
    ? { frameSize: 4096, chunksPerFrame: 3 }
    : { frameSize: FRAME_SIZE, chunksPerFrame: 1 };
  const chunkCount = queues * size + (size + (jumbo ? JOINED_FRAMES : 0)) * chunks.chunksPerFrame;
  const device = new RingDevice({
    memory: memory ?? new Uint8Array(chunkCount * chunks.frameSize),
    firstFrame,
    ...chunks,
    hasMetadata,
    batchSize,
    queues: kernels.map((kernel) => kernel.rings),
    dispose,
  });
  return { device, kernel: kernels[0], kernels };
}
