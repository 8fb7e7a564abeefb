import { checkInteger } from '../common/arguments.ts';
import { ChecksumOffload, METADATA_LENGTH } from '../device/checksum-offload.ts';
import { type Device, type FrameBatch, NO_FRAME } from '../device/device.ts';
import { ChainReceiver, ChainTransmitter } from './chains.ts';
import { type Chunks, largestMtu, longestFrame, transmitFrames } from './layout.ts';
import { Receiver, type ReceiveRings, type TransmitRings, Transmitter } from './queue.ts';

export interface RingDeviceParts extends Chunks {
  /** The transmit frames, then each queue's receive frames, then room to join chains. */
  readonly memory: Uint8Array;
  /** The UMEM was registered with TX metadata. */
  readonly hasMetadata: boolean;
  readonly batchSize: number;
  /** All of them receive, and the first one transmits. */
  readonly queues: readonly (ReceiveRings & TransmitRings)[];
  /** Called once, when neither the memory nor the rings will be touched again. */
  readonly dispose: () => void;
}

/** A Device over AF_XDP rings. It does not care whether the kernel or a test is at their other end. */
export class RingDevice implements Device {
  readonly memory: Uint8Array;
  readonly frameCapacity: number;
  /** The largest MTU whose frames it can receive. */
  readonly largestMtu: number;
  readonly checksumOffload: ChecksumOffload | undefined;
  /** The most frames that one `receive` hands over, all from one of the `queues`. */
  readonly batchSize: number;
  /** How many receive queues it reads. */
  readonly queues: number;
  /** How many bytes of `memory` each direction has. */
  readonly bufferSizes: { readonly send: number; readonly receive: number };

  readonly #transmitter: Transmitter;
  readonly #receivers: Receiver[];
  readonly #batch: FrameBatch & { count: number };
  readonly #dispose: () => void;
  #nextQueue = 0;
  #receiving = false;
  #closed = false;

  constructor(parts: RingDeviceParts) {
    const { memory, frameSize, chunksPerFrame, hasMetadata, batchSize, queues, dispose } = parts;
    const [{ tx, fill }] = queues;
    const isJumbo = chunksPerFrame > 1;
    const startOf = (queue: number): number =>
      (transmitFrames(tx.size, chunksPerFrame) * chunksPerFrame + queue * fill.size) * frameSize;
    this.memory = memory;
    this.largestMtu = largestMtu(parts);
    this.frameCapacity = isJumbo
      ? longestFrame(this.largestMtu)
      : frameSize - (hasMetadata ? METADATA_LENGTH : 0);
    this.checksumOffload = hasMetadata ? new ChecksumOffload(memory) : undefined;
    this.batchSize = batchSize;
    this.queues = queues.length;
    this.bufferSizes = { send: startOf(0), receive: startOf(queues.length) - startOf(0) };
    this.#transmitter =
      isJumbo || hasMetadata
        ? new ChainTransmitter(queues[0], memory, parts, this.checksumOffload)
        : new Transmitter(queues[0], frameSize);
    this.#receivers = queues.map((rings, queue) =>
      isJumbo
        ? new ChainReceiver(rings, startOf(queue), memory, parts, startOf(queues.length))
        : new Receiver(rings, startOf(queue), frameSize),
    );
    this.#batch = { count: 0, offsets: new Int32Array(batchSize), lengths: new Int32Array(batchSize) };
    this.#dispose = dispose;
  }

  /** Whether `close` has been called. */
  get closed(): boolean {
    return this.#closed;
  }

  /** False for good once it is closed, or the interface has been deleted or moved to another namespace. */
  isBound(): boolean {
    return !this.#closed && this.#transmitter.isBound();
  }

  reserve(): number {
    return this.#closed ? NO_FRAME : this.#transmitter.reserve();
  }

  commit(offset: number, length: number): void {
    // The kernel would drop it, and never hand the frame back.
    if (!(length >= 1 && length <= this.frameCapacity)) checkInteger('length', length, 1, this.frameCapacity);
    if (!this.#closed) this.#transmitter.commit(offset, length);
  }

  release(offset: number): void {
    this.#transmitter.release(offset);
  }

  flush(): boolean {
    return this.#closed || this.#transmitter.flush();
  }

  /** The queues take turns, so that a busy one cannot starve the rest. */
  receive(handler: (batch: FrameBatch) => void): number {
    if (this.#closed || this.#receiving) return 0;
    const { queues } = this;
    for (let tried = 0; tried < queues; tried++) {
      const receiver = this.#receivers[this.#nextQueue];
      if (++this.#nextQueue === queues) this.#nextQueue = 0;
      const count = receiver.peek(this.#batch);
      if (count > 0) return this.#deliver(receiver, count, handler);
    }
    return 0;
  }

  stats(): Record<string, number> {
    const transmitter = this.#transmitter;
    const [{ rx, fill }] = this.#receivers;
    const received = (counter: 'framesReceived' | 'systemCalls'): number =>
      this.#receivers.reduce((sum, receiver) => sum + receiver[counter], 0);
    return {
      framesSent: transmitter.framesSent,
      framesRefused: transmitter.framesRefused,
      framesReceived: received('framesReceived'),
      systemCalls: transmitter.systemCalls + received('systemCalls'),
      freeFrames: transmitter.pool.count,
      queues: this.queues,
      rxRingSize: rx.size,
      fillRingSize: fill.size,
      txRingSize: transmitter.tx.size,
      completionRingSize: transmitter.completion.size,
    };
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    if (!this.#receiving) this.#dispose();
  }

  #deliver(receiver: Receiver, count: number, handler: (batch: FrameBatch) => void): number {
    this.#batch.count = count;
    this.#receiving = true;
    try {
      handler(this.#batch);
    } finally {
      this.#receiving = false;
      if (this.#closed) this.#dispose();
      else receiver.recycle(count);
    }
    return count;
  }
}
