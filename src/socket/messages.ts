/** sendmsg, recvmsg and their batched forms: copying, promise-based wrappers over any UdpSocket. */
import { invalidArgument } from '../common/arguments.ts';
import { toError } from '../common/errors.ts';
import { ignore } from '../common/runtime.ts';
import type {
  DatagramBatch,
  DeliveryError,
  Peer,
  SocketAddress,
  SocketStats,
  UdpSocket,
} from './contract.ts';
import { checkPayloadLength, closedError } from './errors.ts';
import { openSocket } from './open.ts';
import type { SocketOptions } from './options.ts';
import { Fifo, sendOrFlush } from './queues.ts';

/** What may wait for `recvmsg`, with each datagram counted as its length and a fixed overhead. */
const MAX_UNREAD_BYTES = 8 << 20;
const DATAGRAM_OVERHEAD = 256;

type Destination = Pick<SocketAddress, 'address' | 'port'>;

/** One datagram to send: its buffers, joined. */
export interface OutgoingMessage {
  readonly buffers: readonly Uint8Array[];
  /** A received message's `peer`, or any literal IP address and port. */
  readonly peer: Destination;
}

/** One datagram that was read. */
export interface ReceivedMessage {
  /** How many bytes were written, across the buffers in order. */
  readonly length: number;
  /** The datagram was longer than the buffers, and the rest of it is lost. */
  readonly truncated: boolean;
  readonly peer: Peer;
}

interface Waiter<T> {
  resolve(value: T): void;
  reject(error: Error): void;
}
interface Sender extends Waiter<number> {
  readonly messages: readonly { buffers: readonly Uint8Array[]; peer: Peer }[];
  sent: number;
}
interface Reader extends Waiter<ReceivedMessage[]> {
  readonly vectors: readonly (readonly Uint8Array[])[];
}

function totalLength(buffers: readonly Uint8Array[]): number {
  const valid: boolean = Array.isArray(buffers) && buffers.every((buffer) => buffer instanceof Uint8Array);
  if (!valid) throw invalidArgument('buffers', 'an array of Uint8Arrays', buffers);
  return buffers.reduce((sum, buffer) => sum + buffer.length, 0);
}

function scatter(datagram: Uint8Array, peer: Peer, buffers: readonly Uint8Array[]): ReceivedMessage {
  let length = 0;
  for (const buffer of buffers) {
    const part = datagram.subarray(length, length + buffer.length);
    buffer.set(part);
    length += part.length;
  }
  return { length, truncated: length < datagram.length, peer };
}

/** A socket with the calls of C's socket interface. Calls may overlap, and are served in order. */
export class MessageSocket {
  /** The socket underneath, for its options and statistics. Its `onBatch` and `onDrain` are taken. */
  readonly socket: UdpSocket;
  /** Delivery errors, which may come long after the send that caused them. */
  onError: (error: DeliveryError) => void = ignore;

  readonly #senders: Sender[] = [];
  readonly #readers: Reader[] = [];
  readonly #unread = new Fifo<{ datagram: Uint8Array; peer: Peer }>();
  readonly #peers = new WeakMap<Destination, Peer>();
  #unreadBytes = 0;
  #overflows = 0;
  #closed = false;

  private constructor(socket: UdpSocket) {
    this.socket = socket;
    socket.onBatch = (batch) => this.#receive(batch);
    socket.onDrain = () => this.#serveSenders();
    socket.onError = (error) => this.onError(error);
  }

  /** Takes the options of `openSocket`. */
  static async open(options?: SocketOptions): Promise<MessageSocket> {
    return new MessageSocket(await openSocket(options));
  }

  get local(): SocketAddress {
    return this.socket.local;
  }

  /** Sends one datagram, waiting for room if need be. Resolves to its length once the buffers are free. */
  async sendmsg(message: OutgoingMessage): Promise<number> {
    await this.sendmmsg([message]);
    return totalLength(message.buffers);
  }

  /**
   * Sends all the datagrams, in as few system calls as the back end allows, and resolves to their number.
   * If one of them is invalid, none is sent.
   */
  sendmmsg(messages: readonly OutgoingMessage[]): Promise<number> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw closedError();
      const checked = messages.map(({ buffers, peer }) => {
        checkPayloadLength(totalLength(buffers));
        return { buffers, peer: this.#peerFor(peer) };
      });
      if (this.#senders.push({ messages: checked, sent: 0, resolve, reject }) === 1) this.#serveSenders();
    });
  }

  /** Waits for one datagram, and spreads it over `buffers`. */
  async recvmsg(buffers: readonly Uint8Array[]): Promise<ReceivedMessage> {
    return (await this.recvmmsg([buffers]))[0];
  }

  /** Waits for one datagram, then takes as many as have come: one for each list of buffers, at most. */
  recvmmsg(vectors: readonly (readonly Uint8Array[])[]): Promise<ReceivedMessage[]> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw closedError();
      if (vectors.length === 0) throw invalidArgument('vectors', 'at least one list of buffers', vectors);
      vectors.forEach(totalLength);
      this.#readers.push({ vectors, resolve, reject });
      this.#serveReaders();
    });
  }

  /** The socket's statistics, with `drops.unreadOverflow` for datagrams that came while too many were unread. */
  stats(): SocketStats {
    const stats = this.socket.stats();
    return { ...stats, drops: { ...stats.drops, unreadOverflow: this.#overflows } };
  }

  /** Calls that are still waiting reject with ERR_SOCKET_CLOSED. */
  close(): void {
    this.#closed = true;
    this.socket.close();
    for (const waiter of [...this.#senders.splice(0), ...this.#readers.splice(0)])
      waiter.reject(closedError());
  }

  #peerFor(destination: Destination): Peer {
    if (!destination) throw invalidArgument('peer', 'an address and a port', destination);
    let peer = this.#peers.get(destination);
    if (peer && peer.address === destination.address && peer.port === destination.port) return peer;
    peer = this.socket.peer(destination.address, destination.port);
    this.#peers.set(destination, peer);
    return peer;
  }

  #serveSenders(): void {
    const { socket } = this;
    while (this.#senders.length > 0) {
      const sender = this.#senders[0];
      try {
        for (; sender.sent < sender.messages.length; sender.sent++) {
          const { buffers, peer } = sender.messages[sender.sent];
          if (!sendOrFlush(socket, peer, buffers.length === 1 ? buffers[0] : Buffer.concat(buffers))) return;
        }
        sender.resolve(sender.sent);
      } catch (error) {
        sender.reject(toError(error));
      }
      this.#senders.shift();
    }
    socket.flush();
  }

  #receive({ count, bytes, offsets, lengths, peers }: DatagramBatch): void {
    for (let index = 0; index < count; index++) {
      if (this.#unreadBytes >= MAX_UNREAD_BYTES) {
        this.#overflows++;
        continue;
      }
      const datagram = Buffer.from(bytes.subarray(offsets[index], offsets[index] + lengths[index]));
      this.#unread.push({ datagram, peer: peers[index] });
      this.#unreadBytes += datagram.length + DATAGRAM_OVERHEAD;
    }
    this.#serveReaders();
  }

  #serveReaders(): void {
    while (this.#readers.length > 0 && this.#unread.length > 0) {
      const [reader] = this.#readers.splice(0, 1);
      const received = reader.vectors.slice(0, this.#unread.length).map((buffers) => {
        const { datagram, peer } = this.#unread.shift();
        this.#unreadBytes -= datagram.length + DATAGRAM_OVERHEAD;
        this.#peers.set(peer, peer);
        return scatter(datagram, peer, buffers);
      });
      reader.resolve(received);
    }
  }
}
