/** The sending half of a bound socket. */
import { AsyncResource } from 'node:async_hooks';
import { isIPv6 } from 'node:net';
import { atExit, isExiting } from '../../shim/thread.ts';
import { formatAddress, throwLater } from '../common/runtime.ts';
import { type DeliveryError, MAX_PAYLOAD, type Peer, type UdpSocket } from '../socket/contract.ts';
import { Fifo, sendOrFlush } from '../socket/queues.ts';
import { systemError } from './errors.ts';

export type SendCallback = (error: Error | null, bytes?: number) => void;

const MAX_CACHED_PEERS = 4096;
const EMPTY = new Uint8Array(0);

const keyOf = ({ address, port }: Peer): string => formatAddress(address, port);

/** A send's callback, which runs in the async context of that send. */
class Receipt extends AsyncResource {
  /** Why the datagram did not leave. */
  code: string | undefined = undefined;
  readonly peer: Peer | undefined;

  readonly #callback: SendCallback;
  readonly #length: number;
  readonly #host: string | undefined;
  readonly #port: number | undefined;

  constructor(callback: SendCallback, peer: Peer | undefined, length: number, host?: string, port?: number) {
    super('RingstackSend');
    this.peer = peer;
    this.#callback = callback;
    this.#length = length;
    this.#host = host;
    this.#port = port;
  }

  deliver(): void {
    if (!this.code) return this.runInAsyncScope(this.#callback, undefined, null, this.#length);
    this.runInAsyncScope(this.#callback, undefined, systemError('send', this.code, this.#host, this.#port));
  }
}

interface Waiting {
  readonly peer: Peer;
  readonly datagram: Uint8Array;
  readonly length: number;
  readonly receipt: Receipt | undefined;
}

/** Gathers the sends of one tick into batches, holds those that find no room, and runs their callbacks. */
export class Sender {
  /** The bytes that are waiting for room. */
  backlogBytes = 0;
  readonly backlog = new Fifo<Waiting>();

  readonly #socket: UdpSocket;
  readonly #peers = new Map<string, Map<number, Peer>>();
  #peerCount = 0;
  #lastAddress = '';
  #lastPeer: Peer | undefined = undefined;
  #unflushed = 0;
  #tickScheduled = false;
  /** Of this tick's sends. */
  #receipts: Receipt[] = [];
  #receiptsOwed = 0;
  /** The codes of refusals that no callback has been given yet, by destination. */
  readonly #refusals = new Map<string, string[]>();
  readonly #cancelAtExit = atExit(() => this.#endTick());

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
    // node:dgram does not map an IPv4 address into IPv6 by itself.
    if (this.#socket.local.family === 'IPv6' && !isIPv6(address)) return undefined;
    try {
      peer = this.#socket.peer(address, port);
    } catch {
      return undefined;
    }
    if (++this.#peerCount % MAX_CACHED_PEERS === 0) this.#peers.clear();
    this.#peers.set(address, (this.#peers.get(address) ?? new Map<number, Peer>()).set(port, peer));
    return peer;
  }

  /** `host` and `port` are the destination as the caller named it, for an error to repeat. */
  send(
    peer: Peer | undefined,
    datagram: Uint8Array,
    callback: SendCallback | undefined,
    host: string | undefined,
    port: number | undefined,
  ): void {
    const { length } = datagram;
    const receipt = callback && new Receipt(callback, peer, length, host, port);
    if (!peer || length > MAX_PAYLOAD) return this.#fail(receipt, peer ? 'EMSGSIZE' : 'EINVAL');
    if (this.backlog.length === 0 && this.#queue(peer, datagram, receipt)) return;
    this.backlog.push({ peer, datagram, length, receipt });
    this.backlogBytes += length;
  }

  flush(): void {
    if (this.#unflushed === 0) return;
    this.#unflushed = 0;
    this.#socket.flush();
  }

  /** Keeps the socket's report of a datagram that it would not send, for that datagram's callback. */
  noteRefusal({ code, peer }: DeliveryError): void {
    if (!peer || this.#receiptsOwed === 0) return;
    const codes = this.#refusals.get(keyOf(peer)) ?? [];
    codes.push(code);
    this.#refusals.set(keyOf(peer), codes);
  }

  /** Sends what has found room, and cancels the rest. Their callbacks come before the `close` event. */
  close(): void {
    this.#cancelAtExit();
    while (this.backlog.length > 0) this.#fail(this.backlog.shift().receipt, 'ECANCELED');
    this.backlogBytes = 0;
    this.#endTick();
  }

  #queue(peer: Peer, datagram: Uint8Array, receipt: Receipt | undefined): boolean {
    // A buffer that was transferred away has no length, and cannot be copied from.
    if (!sendOrFlush(this.#socket, peer, datagram.length === 0 ? EMPTY : datagram)) return false;
    if (++this.#unflushed >= this.#socket.batchSize) this.flush();
    this.#finishThisTick(receipt);
    return true;
  }

  /** As in node:dgram, a send without a callback fails quietly. */
  #fail(receipt: Receipt | undefined, code: string): void {
    if (!receipt) return;
    receipt.code = code;
    this.#finishThisTick(receipt);
  }

  #finishThisTick(receipt: Receipt | undefined): void {
    if (receipt) {
      this.#receipts.push(receipt);
      this.#receiptsOwed++;
    }
    if (this.#tickScheduled) return;
    if (isExiting()) return this.#endTick();
    this.#tickScheduled = true;
    process.nextTick(this.#endTick);
  }

  #sendBacklog(): void {
    while (this.backlog.length > 0) {
      const { peer, datagram, length, receipt } = this.backlog.peek();
      if (!this.#queue(peer, datagram, receipt)) return;
      this.backlog.shift();
      this.backlogBytes -= length;
    }
  }

  readonly #endTick = (): void => {
    this.#tickScheduled = false;
    this.flush();
    if (this.#receipts.length === 0) return;
    // A tick later, the socket has reported what it refused.
    process.nextTick(this.#deliver, this.#receipts);
    this.#receipts = [];
  };

  readonly #deliver = (receipts: Receipt[]): void => {
    const refusals = this.#refusals;
    for (const receipt of receipts) {
      if (refusals.size > 0 && receipt.peer) receipt.code ??= refusals.get(keyOf(receipt.peer))?.pop();
      try {
        receipt.deliver();
      } catch (error) {
        throwLater(error);
      }
    }
    this.#receiptsOwed -= receipts.length;
    if (refusals.size > 0) refusals.clear();
  };
}
