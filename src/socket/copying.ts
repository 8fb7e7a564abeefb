import { NO_SLOT } from '../common/bytes.ts';
import type { Backend, Direction, Peer, SocketAddress, SocketStats, UdpSocket } from './contract.ts';
import { deliveryError } from './errors.ts';
import { QueuedSocket } from './base.ts';
import { type Run, SLOT_SIZE } from './queues.ts';

/** Gives out slots of its own and copies them into another socket's, as an ordinary socket interface would. */
export class CopyingSocket extends QueuedSocket implements UdpSocket {
  readonly backend: Backend;
  readonly local: SocketAddress;
  readonly carriesEcn: boolean | undefined;
  readonly #inner: UdpSocket;
  #lastPeer: Peer | undefined = undefined;
  #bytesCopied = 0;

  constructor(inner: UdpSocket) {
    super(inner.batchSize);
    this.backend = inner.backend;
    this.local = inner.local;
    this.carriesEcn = inner.carriesEcn;
    this.#inner = inner;
    inner.onBatch = (batch) => void (this.closed || this.onBatch(batch));
    inner.onError = (error) => void (this.closed || this.onError(error));
    inner.onDrain = () => this.resume();
  }

  get mode(): string {
    return this.#inner.mode;
  }

  peer(address: string, port: number): Peer {
    return this.#inner.peer(address, port);
  }

  maxPayload(peer: Peer): number {
    return Math.min(SLOT_SIZE, this.#inner.maxPayload(peer));
  }

  setBroadcast(allowed: boolean): void {
    this.#inner.setBroadcast(allowed);
  }

  setTtl(ttl: number): void {
    this.#inner.setTtl(ttl);
  }

  setTos(tos: number): void {
    this.#inner.setTos(tos);
  }

  bufferSize(direction: Direction): number {
    return this.#inner.bufferSize(direction);
  }

  setBufferSize(direction: Direction, bytes: number): void {
    this.#inner.setBufferSize(direction, bytes);
  }

  stats(): SocketStats {
    const stats = this.#inner.stats();
    return { ...stats, counters: { ...stats.counters, bytesCopied: this.#bytesCopied } };
  }

  ref(): void {
    this.#inner.ref();
  }

  unref(): void {
    this.#inner.unref();
  }

  protected accepts(peer: Peer): boolean {
    // The inner socket throws for a peer that is not its own. Its slot is simply reused.
    if (peer !== this.#lastPeer) this.#inner.reserve(peer);
    this.#lastPeer = peer;
    return true;
  }

  protected transmit(): boolean {
    const { queue } = this;
    while (queue.waiting > 0) {
      const run = queue.run(0);
      if (!this.#copy(run)) {
        this.#inner.flush();
        if (!this.#copy(run)) return false;
      }
      this.#bytesCopied += run.length;
      queue.shiftRun();
    }
    this.#inner.flush();
    return true;
  }

  protected release(): void {
    this.#inner.close();
  }

  #copy({ peer, offset, length, mayFragment, ecn }: Run): boolean {
    const inner = this.#inner;
    if (mayFragment) return inner.send(peer, this.sendBuffer, offset, length, ecn);
    // The inner socket's slots may be smaller than ours.
    if (length > inner.maxPayload(peer)) {
      this.report(deliveryError('EMSGSIZE', peer, true));
      return true;
    }
    const slot = inner.reserve(peer);
    if (slot === NO_SLOT) return false;
    inner.sendBuffer.set(this.sendBuffer.subarray(offset, offset + length), slot);
    inner.commit(length, ecn);
    return true;
  }
}
