import { type DeliveryError, MAX_PAYLOAD, type Peer, type UdpSocket } from '../contract.ts';
import { Fifo } from '../slots/fifo.ts';
import { sendOrFlush } from '../slots/send.ts';
import { systemError, throwLater } from './errors.ts';

export type SendCallback = (error: Error | null, bytes?: number) => void;

const MAX_CACHED_PEERS = 4096;

interface Send {
  readonly peer: Peer;
  readonly datagram: Uint8Array;
  readonly callback: SendCallback | undefined;
}

/** Gathers the sends of one tick into batches, holds those that find no room, and runs their callbacks. */
export class Sender {
  /** The bytes that are waiting for room. */
  backlogBytes = 0;
  readonly backlog = new Fifo<Send>();

  readonly #socket: UdpSocket;
  readonly #peers = new Map<string, Map<number, Peer>>();
  #peerCount = 0;
  #lastAddress = '';
  #lastPeer: Peer | undefined = undefined;
  #unflushed = 0;
  #tickScheduled = false;
  /** Queued in this tick, with callbacks to run. */
  #queued: Send[] = [];
  #callbacksOwed = 0;
  /** The codes of refusals that no callback has been given yet, by destination. */
  readonly #refusals = new Map<string, string[]>();

  constructor(socket: UdpSocket) {
    this.#socket = socket;
    socket.onDrain = () => this.#sendBacklog();
  }

  /** The peer, if it was sent to lately. That also shows `address` to be a literal one. */
  knownPeer(address: string, port: number): Peer | undefined {
    if (address === this.#lastAddress && port === this.#lastPeer?.port) return this.#lastPeer;
    this.#lastAddress = address;
    return (this.#lastPeer = this.#peers.get(address)?.get(port));
  }

  /** Undefined if the socket cannot use the address. */
  peer(address: string, port: number): Peer | undefined {
    let peer = this.knownPeer(address, port);
    if (peer) return peer;
    try {
      peer = this.#socket.peer(address, port);
    } catch {
      return undefined;
    }
    if (++this.#peerCount % MAX_CACHED_PEERS === 0) this.#peers.clear();
    this.#peers.set(address, (this.#peers.get(address) ?? new Map<number, Peer>()).set(port, peer));
    return peer;
  }

  send(peer: Peer, datagram: Uint8Array, callback: SendCallback | undefined): void {
    if (datagram.length > MAX_PAYLOAD) return fail(callback, 'EMSGSIZE', peer.address, peer.port);
    if (this.backlog.length === 0 && this.#queue(peer, datagram, callback)) return;
    this.backlog.push({ peer, datagram, callback });
    this.backlogBytes += datagram.length;
  }

  flush(): void {
    this.#unflushed = 0;
    this.#socket.flush();
  }

  /** Keeps the socket's report of a datagram that it would not send, for that datagram's callback. */
  noteRefusal({ code, peer }: DeliveryError): void {
    if (!peer || this.#callbacksOwed === 0) return;
    const codes = this.#refusals.get(keyOf(peer)) ?? [];
    codes.push(code);
    this.#refusals.set(keyOf(peer), codes);
  }

  /** Sends what has found room, and cancels the rest. */
  close(): void {
    this.flush();
    while (this.backlog.length > 0) {
      const { peer, callback } = this.backlog.shift();
      fail(callback, 'ECANCELED', peer.address, peer.port);
    }
    this.backlogBytes = 0;
  }

  #queue(peer: Peer, datagram: Uint8Array, callback: SendCallback | undefined): boolean {
    if (!sendOrFlush(this.#socket, peer, datagram)) return false;
    if (callback) {
      this.#queued.push({ peer, datagram, callback });
      this.#callbacksOwed++;
    }
    if (!this.#tickScheduled) {
      this.#tickScheduled = true;
      process.nextTick(this.#endTick);
    }
    if (++this.#unflushed >= this.#socket.batchSize) this.flush();
    return true;
  }

  #sendBacklog(): void {
    while (this.backlog.length > 0) {
      const { peer, datagram, callback } = this.backlog.peek();
      if (!this.#queue(peer, datagram, callback)) return;
      this.backlog.shift();
      this.backlogBytes -= datagram.length;
    }
  }

  readonly #endTick = (): void => {
    this.#tickScheduled = false;
    if (this.#unflushed > 0) this.flush();
    if (this.#queued.length === 0) return;
    // A tick later, the socket has reported what it refused.
    process.nextTick(this.#runCallbacks, this.#queued);
    this.#queued = [];
  };

  readonly #runCallbacks = (sends: Send[]): void => {
    const refusals = this.#refusals;
    for (const { peer, datagram, callback } of sends) {
      const code = refusals.size > 0 ? refusals.get(keyOf(peer))?.pop() : undefined;
      try {
        if (code) callback?.(systemError('send', code, peer.address, peer.port));
        else callback?.(null, datagram.length);
      } catch (error) {
        throwLater(error);
      }
    }
    this.#callbacksOwed -= sends.length;
    if (refusals.size > 0) refusals.clear();
  };
}

function keyOf({ address, port }: Peer): string {
  return `${address} ${port}`;
}

/** As in node:dgram, a send without a callback fails quietly. */
export function fail(callback: SendCallback | undefined, code: string, address: string, port: number): void {
  if (callback) process.nextTick(callback, systemError('send', code, address, port));
}
