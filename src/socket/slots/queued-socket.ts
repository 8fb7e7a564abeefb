import { ignore } from '../../common/runtime.ts';
import { type DatagramBatch, type DeliveryError, NO_SLOT, type Peer } from '../contract.ts';
import { checkInteger } from '../../common/arguments.ts';
import { checkEcn, checkPayload, foreignPeerError, noSlotError } from '../errors.ts';
import { LINGER_MS } from '../options.ts';
import { SendQueue, SLOT_SIZE } from './send-queue.ts';

/** The sending half of a socket whose slots are in a SendQueue: back-pressure, error reports and closing. */
export abstract class QueuedSocket {
  readonly sendBuffer: Uint8Array;
  readonly batchSize: number;
  onBatch: (batch: DatagramBatch) => void = ignore;
  onDrain: () => void = ignore;
  onError: (error: DeliveryError) => void = ignore;

  protected readonly queue: SendQueue;
  protected closed = false;
  protected released = false;
  #blocked = false;
  #owesDrain = false;
  #linger: NodeJS.Timeout | undefined = undefined;

  constructor(batchSize: number, maxRun = 1) {
    this.queue = new SendQueue(batchSize, maxRun);
    this.sendBuffer = this.queue.bytes;
    this.batchSize = batchSize;
  }

  /** Sends the waiting runs. Returns false if it is held up, and then calls `resume` when it can go on. */
  protected abstract transmit(): boolean;
  /** Gives back what the socket holds. Called once. */
  protected abstract release(): void;
  /** False for an object that `transmit` could not address. */
  protected abstract accepts(peer: Peer): boolean;

  reserve(peer: Peer): number {
    return this.#reserve(peer, SLOT_SIZE);
  }

  commit(length: number, ecn = 0): void {
    if (length >>> 0 !== length || length > SLOT_SIZE) checkInteger('length', length, 0, SLOT_SIZE);
    checkEcn(ecn);
    if (this.queue.commit(length, false, ecn) || this.closed) return;
    throw noSlotError();
  }

  send(peer: Peer, bytes: Uint8Array, offset: number, length: number, ecn = 0): boolean {
    checkEcn(ecn);
    const payload = checkPayload(bytes, offset, length);
    const slot = this.#reserve(peer, length);
    if (slot === NO_SLOT) return false;
    this.sendBuffer.set(payload, slot);
    return this.queue.commit(length, true, ecn);
  }

  flush(): void {
    if (this.closed) return;
    this.queue.flush();
    if (!this.#blocked) this.#blocked = !this.transmit();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.queue.cancelSlot();
    if (this.#blocked) this.#linger = setTimeout(() => this.#release(), LINGER_MS);
    else this.#release();
  }

  /** Call it from the event loop only. */
  protected resume(): void {
    if (!this.#blocked || this.released) return;
    this.#blocked = !this.transmit();
    if (this.#blocked) return;
    if (this.closed) return this.#release();
    if (!this.#owesDrain) return;
    this.#owesDrain = false;
    this.onDrain();
  }

  protected report(error: DeliveryError): void {
    process.nextTick(() => {
      if (!this.closed) this.onError(error);
    });
  }

  #reserve(peer: Peer, size: number): number {
    if (this.closed) return NO_SLOT;
    if (!this.accepts(peer)) throw foreignPeerError(peer);
    const slot = this.queue.reserve(peer, size);
    if (slot !== NO_SLOT) return slot;
    this.queue.cancelSlot();
    if (this.#blocked) this.#owesDrain = true;
    return NO_SLOT;
  }

  #release(): void {
    clearTimeout(this.#linger);
    this.release();
    this.released = true;
  }
}
