import { RingstackError } from '../common/errors.ts';
import { type DatagramBatch, type DeliveryError, NO_SLOT, type Peer } from './contract.ts';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { checkPayloadLength } from './errors.ts';
import { SendQueue, SLOT_SIZE } from './send-queue.ts';

/** How long a closed socket goes on trying to send what was flushed. */
const LINGER_MS = 1000;

const ignore = (): void => {};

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

  commit(length: number): void {
    if (length >>> 0 !== length || length > SLOT_SIZE) checkInteger('length', length, 0, SLOT_SIZE);
    if (this.queue.commit(length, false) || this.closed) return;
    throw new RingstackError('ERR_NO_SLOT', 'commit needs a slot: call reserve first.');
  }

  send(peer: Peer, bytes: Uint8Array, offset: number, length: number): boolean {
    checkPayloadLength(length);
    if (offset >>> 0 !== offset || length >>> 0 !== length || offset + length > bytes.length) {
      throw invalidArgument('offset and length', `within the ${bytes.length} bytes given`, [offset, length]);
    }
    const slot = this.#reserve(peer, length);
    if (slot === NO_SLOT) return false;
    this.sendBuffer.set(length === bytes.length ? bytes : bytes.subarray(offset, offset + length), slot);
    return this.queue.commit(length, true);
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
    if (!this.accepts(peer))
      throw invalidArgument('peer', "one from this socket's batches or its `peer` method", peer);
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
