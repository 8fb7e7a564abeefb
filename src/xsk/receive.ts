import type { RingMemory } from '../../shim/libxdp.ts';
import type { FrameBatch } from '../device/device.ts';
import { Consumer, DESCRIPTOR_WORDS, Producer } from './ring.ts';

export interface ReceiveRings {
  readonly rx: RingMemory;
  readonly fill: RingMemory;
  readonly socket: { wakeReceive(): void };
}

/** One queue's RX and fill rings, with a frame for every entry of the fill ring. */
export class Receiver {
  framesReceived = 0;
  systemCalls = 0;

  readonly rx: Consumer;
  readonly fill: Producer;
  readonly #socket: ReceiveRings['socket'];
  readonly #frameMask: number;

  constructor({ rx, fill, socket }: ReceiveRings, firstFrame: number, frameSize: number) {
    this.rx = new Consumer(rx, DESCRIPTOR_WORDS);
    this.fill = new Producer(fill);
    this.#socket = socket;
    this.#frameMask = -frameSize;
    for (let index = 0; index < fill.size; index++) this.fill.pushAddress(firstFrame + index * frameSize);
    this.fill.publish();
    // The ring was empty when the queue was bound, and a driver that found it so may not have asked to be woken.
    socket.wakeReceive();
  }

  /** Describes the oldest frames in `batch`, and returns how many. They stay ours until `recycle`. */
  peek({ offsets, lengths }: FrameBatch): number {
    const count = Math.min(this.rx.available(), offsets.length);
    for (let index = 0; index < count; index++) {
      offsets[index] = this.rx.address(index);
      lengths[index] = this.rx.length(index);
    }
    return count;
  }

  recycle(count: number, descriptors = count): void {
    // A received address points past the frame's headroom.
    for (let index = 0; index < descriptors; index++)
      this.fill.pushAddress(this.rx.address(index) & this.#frameMask);
    this.rx.release(descriptors);
    this.framesReceived += count;
    this.fill.publish();
    if (!this.fill.needsWakeup()) return;
    this.systemCalls++;
    this.#socket.wakeReceive();
  }
}
