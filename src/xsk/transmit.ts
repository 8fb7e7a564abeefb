import { constants } from 'node:os';
import type { RingMemory } from '../../shim/libxdp.ts';
import { FramePool } from './frames.ts';
import { ADDRESS_WORDS, Consumer, Producer } from './ring.ts';

const { EBUSY, ENETDOWN, ENXIO } = constants.errno;

export interface TransmitRings {
  readonly tx: RingMemory;
  readonly completion: RingMemory;
  readonly socket: { wakeTransmit(): number };
}

/** The TX and completion rings. It has as many frames as the TX ring has entries, so both always have room. */
export class Transmitter {
  framesSent = 0;
  /** Frames that the driver took and threw away, as when there is no carrier. */
  framesRefused = 0;
  systemCalls = 0;

  readonly tx: Producer;
  readonly completion: Consumer;
  readonly pool: FramePool;
  readonly #socket: TransmitRings['socket'];
  readonly #frameMask: number;
  /** The interface is down or gone. The kernel then leaves the ring alone, and a sender would wait on it for ever. */
  #isDown = false;

  constructor(
    { tx, completion, socket }: TransmitRings,
    frameSize: number,
    pool = new FramePool(tx.size, frameSize),
  ) {
    this.tx = new Producer(tx);
    this.completion = new Consumer(completion, ADDRESS_WORDS);
    this.pool = pool;
    this.#socket = socket;
    this.#frameMask = -frameSize;
  }

  reserve(): number {
    if (this.pool.count === 0) this.#reclaim();
    return this.pool.take();
  }

  commit(offset: number, length: number): void {
    if (this.#isDown) this.#wake();
    if (this.#isDown) {
      this.framesRefused++;
      return this.release(offset);
    }
    this.push(offset, length);
    this.framesSent++;
  }

  release(offset: number): void {
    this.pool.give(offset & this.#frameMask);
  }

  /** One system call may send only part of a burst, so this calls for as long as that gets somewhere. */
  flush(): boolean {
    let backlog = this.tx.backlog();
    if (backlog === 0) return true;
    this.tx.publish();
    while (this.tx.needsWakeup()) {
      if (this.#wake() === ENXIO) return true;
      const before = backlog;
      const completed = this.#reclaim();
      backlog = this.tx.backlog();
      if (backlog === 0) return true;
      if (backlog === before && completed === 0) return false;
    }
    this.#reclaim();
    return this.tx.backlog() === 0;
  }

  /** False for good once the interface has been deleted, or moved to another namespace. */
  isBound(): boolean {
    return this.#wake() !== ENXIO;
  }

  protected push(offset: number, length: number): void {
    this.tx.pushDescriptor(offset, length);
  }

  /** The kernel is done with a descriptor. */
  protected complete(address: number): void {
    this.release(address);
  }

  #wake(): number {
    const errno = this.#socket.wakeTransmit();
    this.systemCalls++;
    if (errno === EBUSY) this.framesRefused++;
    this.#isDown = errno === ENETDOWN || errno === ENXIO;
    return errno;
  }

  #reclaim(): number {
    const count = this.completion.available();
    if (count === 0) return 0;
    for (let index = 0; index < count; index++) this.complete(this.completion.address(index));
    this.completion.release(count);
    return count;
  }
}
