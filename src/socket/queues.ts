/** Where datagrams wait. */
import { MAX_PAYLOAD, NO_SLOT, type Peer, type UdpSocket } from './contract.ts';

/** What a slot holds: the payload of a 9,000-byte jumbo frame. */
export const SLOT_SIZE = 8972;
/** The payload of an ordinary Ethernet frame. */
const USUAL_PAYLOAD = 1472;

/** Datagrams to one peer, back to back in the buffer. All but the last are `segment` bytes long. */
export class Run {
  peer: Peer;
  offset = 0;
  length = 0;
  segment = 0;
  datagrams = 0;
  mayFragment = false;
  ecn = 0;

  constructor(peer: Peer) {
    this.peer = peer;
  }
}

/**
 * Datagrams on their way out, packed end to end so that a run can be one GSO send. The buffer starts
 * over whenever it empties, which keeps it warm in the cache and leaves a quiet socket's pages untouched.
 */
export class SendQueue {
  readonly bytes: Uint8Array;
  /** The most datagrams in a run. */
  maxRun: number;

  readonly #runs: Run[] = [];
  readonly #capacity: number;
  #head = 0;
  #flushed = 0;
  #count = 0;
  #end = 0;
  /** The last run, while it can take another datagram. */
  #growing: Run | undefined = undefined;
  #slotPeer: Peer | undefined = undefined;
  #slot = 0;

  constructor(batchSize: number, maxRun: number) {
    // Zeroing would make every page resident.
    const size = Math.max(batchSize * USUAL_PAYLOAD, MAX_PAYLOAD) + SLOT_SIZE;
    this.bytes = new Uint8Array(Buffer.allocUnsafeSlow(size).buffer);
    this.#capacity = batchSize;
    this.maxRun = maxRun;
  }

  /** The runs that were flushed and have not left. */
  get waiting(): number {
    return this.#flushed - this.#head;
  }

  /** The `index`th of the waiting runs. */
  run(index: number): Run {
    return this.#runs[this.#head + index];
  }

  reserve(peer: Peer, size: number): number {
    if (this.#count === this.#capacity || this.#end + size > this.bytes.length) return NO_SLOT;
    this.#slotPeer = peer;
    return (this.#slot = this.#end);
  }

  /** False if no slot is reserved. */
  commit(length: number, mayFragment: boolean, ecn: number): boolean {
    const peer = this.#slotPeer;
    if (peer === undefined) return false;
    this.#slotPeer = undefined;
    this.#end = this.#slot + length;

    let run = this.#growing;
    if (
      run?.peer !== peer ||
      length > run.segment ||
      length === 0 ||
      run.mayFragment !== mayFragment ||
      run.ecn !== ecn
    ) {
      run = this.#startRun(peer, length, mayFragment, ecn);
    }
    run.length += length;
    run.datagrams++;
    const full = run.datagrams >= this.maxRun || run.length + run.segment > MAX_PAYLOAD;
    // A long datagram that may need fragmenting cannot be a GSO segment.
    const ends = full || length < run.segment || (mayFragment && length > USUAL_PAYLOAD);
    this.#growing = ends ? undefined : run;
    return true;
  }

  cancelSlot(): void {
    this.#slotPeer = undefined;
  }

  /** Lets everything that is committed leave. */
  flush(): void {
    this.#flushed = this.#count;
    this.#growing = undefined;
  }

  /** Forgets the first waiting run, and returns its number of datagrams. */
  shiftRun(): number {
    const { datagrams } = this.#runs[this.#head++];
    if (this.#head === this.#count) this.#head = this.#flushed = this.#count = this.#end = 0;
    return datagrams;
  }

  /** Forgets the first waiting datagram. */
  shiftDatagram(): void {
    const run = this.run(0);
    if (run.datagrams === 1) return void this.shiftRun();
    run.offset += run.segment;
    run.length -= run.segment;
    run.segment = Math.min(run.segment, run.length);
    run.datagrams--;
  }

  #startRun(peer: Peer, segment: number, mayFragment: boolean, ecn: number): Run {
    if (this.#count === this.#runs.length) this.#runs.push(new Run(peer));
    const run = this.#runs[this.#count++];
    run.peer = peer;
    run.offset = this.#slot;
    run.length = run.datagrams = 0;
    run.segment = segment;
    run.mayFragment = mayFragment;
    run.ecn = ecn;
    return run;
  }
}

/** A queue whose `shift` stays cheap however long it grows, which an array's does not. */
export class Fifo<T> {
  #incoming: T[] = [];
  /** In reverse. */
  #outgoing: T[] = [];

  get length(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  push(item: T): void {
    this.#incoming.push(item);
  }

  /** The queue must not be empty. */
  peek(): T {
    if (this.#outgoing.length === 0)
      [this.#outgoing, this.#incoming] = [this.#incoming.reverse(), this.#outgoing];
    return this.#outgoing[this.#outgoing.length - 1];
  }

  /** The queue must not be empty. */
  shift(): T {
    const item = this.peek();
    this.#outgoing.pop();
    return item;
  }
}

/** Queues a copy of `datagram`, flushing to make room. False means: wait for `onDrain`. */
export function sendOrFlush(socket: UdpSocket, peer: Peer, datagram: Uint8Array): boolean {
  if (socket.send(peer, datagram, 0, datagram.length)) return true;
  socket.flush();
  return socket.send(peer, datagram, 0, datagram.length);
}
