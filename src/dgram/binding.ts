/** A bound socket: opening it, its settings, and its `message` events. */
import type { AsyncResource } from 'node:async_hooks';
import type { RemoteInfo } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import { type AddressInfo, isIP } from 'node:net';
import { throwLater } from '../common/runtime.ts';
import type {
  DatagramBatch,
  DeliveryError,
  Direction,
  Membership,
  Multicast,
  NativeSocket,
  Peer,
  UdpSocket,
} from '../socket/contract.ts';
import { CopyingSocket } from '../socket/copying.ts';
import { isClusterWorker } from '../socket/errors.ts';
import { isUdpSocket } from '../socket/kernel/bind.ts';
import { openKernelSocket } from '../socket/kernel/socket.ts';
import { checkOptions, openXdp } from '../socket/open.ts';
import { networkOptionsIn } from '../socket/options.ts';
import { Fifo } from '../socket/queues.ts';
import { FAMILIES, isListed, type SocketOptions, toText } from './arguments.ts';
import { blocked, coded, inNodeForm, systemError, wrongType } from './errors.ts';
import { Sender } from './sender.ts';

/** Up to here a loop copies faster than making a view to copy from. */
const SHORT_COPY = 64;

/** Each message has an ArrayBuffer to itself, as in node:dgram, so `message.buffer` is safe to use. */
function copyOut(bytes: Uint8Array, offset: number, length: number): Buffer {
  if (length > SHORT_COPY) {
    const message = Buffer.allocUnsafeSlow(length);
    message.set(bytes.subarray(offset, offset + length));
    return message;
  }
  const message = Buffer.alloc(length);
  for (let at = 0; at < length; at++) message[at] = bytes[offset + at];
  return message;
}

function emitMessage(events: EventEmitter, message: Buffer, info: RemoteInfo): void {
  events.emit('message', message, info);
}

/** The kernel back end opens at once, as node:dgram does, and xdp in its own time. */
export function openNative(
  given: SocketOptions,
  address: string,
  port: number,
  remote?: string,
): NativeSocket | Promise<NativeSocket> {
  if (isIP(address) !== FAMILIES[given.type].family) throw systemError('bind', 'EINVAL', address, port);
  const options = { ...given, address, port, remote, remotePort: undefined, reuseAddress: given.reuseAddr };
  const fail = (error: unknown): never => {
    const failure = inNodeForm(error, 'bind', address, port) as NodeJS.ErrnoException;
    if (failure.code === 'EADDRINUSE' && options.backend === 'xdp' && isClusterWorker())
      failure.message +=
        ". A cluster's workers cannot share a port on the xdp back end. Use the kernel back end.";
    throw failure;
  };
  checkOptions(options, options.backend!);
  try {
    return options.backend === 'xdp' ? openXdp(options).catch(fail) : openKernelSocket(options);
  } catch (error) {
    return fail(error);
  }
}

/** `bind({ fd })` */
export function adoptNative(given: SocketOptions, fd: number): NativeSocket | Promise<NativeSocket> {
  if (!isUdpSocket(fd))
    throw coded(TypeError, 'ERR_INVALID_FD_TYPE', `Unsupported fd type: ${fd} is not a UDP socket`);
  const options = { ...networkOptionsIn(given), adoptFd: fd };
  return options.backend === 'xdp' ? openXdp(options) : openKernelSocket(options);
}

/** The part of a node:dgram socket that exists once it is bound. */
export class Binding {
  readonly socket: UdpSocket;
  readonly sender: Sender;
  /** Set while the socket is connected. */
  remote: Peer | undefined = undefined;

  readonly #native: NativeSocket;
  readonly #events: EventEmitter;
  readonly #context: AsyncResource;
  readonly #options: SocketOptions;
  /** The local address that connecting chose. */
  #source: string | undefined = undefined;
  /** Messages that have arrived while `#isPaused`. */
  readonly #held = new Fifo<[Buffer, RemoteInfo]>();
  #isPaused = false;
  #isClosed = false;
  #listeners = 0;

  constructor(native: NativeSocket, events: EventEmitter, context: AsyncResource, options: SocketOptions) {
    this.#native = native;
    this.#events = events;
    this.#context = context;
    this.#options = options;
    this.socket = options.copy ? new CopyingSocket(native) : native;
    this.sender = new Sender(this.socket);
    this.socket.onBatch = (batch) => this.#handleBatch(batch);
    this.socket.onError = (error) => context.runInAsyncScope(() => this.#handleError(error));
  }

  /** `host` is the name that `address` was looked up by. */
  connect(address: string, port: number, host: string | undefined): void {
    if (isListed(this.#options.sendBlockList, address)) throw blocked(address);
    const { any, loopback } = FAMILIES[this.#options.type];
    const peer = this.sender.peer(address === any ? loopback : address, port);
    if (!peer) throw systemError('connect', 'EINVAL', host, port);
    this.sender.flush();
    try {
      this.#source = this.#native.connect(peer);
    } catch (error) {
      throw inNodeForm(error, 'connect', host, port);
    }
    this.remote = peer;
  }

  disconnect(): void {
    this.sender.flush();
    this.#native.disconnect();
    this.remote = this.#source = undefined;
  }

  close(): void {
    this.#isClosed = true;
    this.sender.close();
    this.socket.close();
  }

  address(): AddressInfo {
    const { address, family, port } = this.socket.local;
    return { address: this.#source ?? address, family, port };
  }

  setMembership(method: string, membership: Membership): void {
    this.#changeMulticast(method, (multicast) =>
      multicast.setMembership(membership, method.startsWith('add')),
    );
  }

  setMulticastInterface(via: string): void {
    if (!isIP(toText('interfaceAddress', via))) throw systemError('setMulticastInterface', 'EINVAL');
    this.#changeMulticast('setMulticastInterface', (multicast) => multicast.setInterface(via));
  }

  setMulticastLoopback(isOn: unknown): unknown {
    this.#changeMulticast('setMulticastLoopback', (multicast) => multicast.setLoopback(Boolean(isOn)));
    return isOn;
  }

  setMulticastTTL(ttl: unknown): number {
    if (typeof ttl !== 'number') throw wrongType('ttl', 'a number', ttl);
    this.#changeMulticast('setMulticastTTL', (multicast) => multicast.setTtl(ttl | 0));
    return ttl;
  }

  setBroadcast(allowed: unknown): void {
    this.sender.flush();
    this.socket.setBroadcast(Boolean(allowed));
  }

  setTTL(ttl: unknown): number {
    if (typeof ttl !== 'number') throw wrongType('ttl', 'a number', ttl);
    if (!(ttl >= 1 && ttl < 256)) throw systemError('setTTL', 'EINVAL');
    this.sender.flush();
    this.socket.setTtl(Math.trunc(ttl));
    return ttl;
  }

  getRecvBufferSize(): number {
    return this.socket.bufferSize('receive');
  }

  getSendBufferSize(): number {
    return this.socket.bufferSize('send');
  }

  setRecvBufferSize(size: number): void {
    this.#setBufferSize('receive', size);
  }

  setSendBufferSize(size: number): void {
    this.#setBufferSize('send', size);
  }

  #setBufferSize(direction: Direction, size: number): void {
    if (size >>> 0 !== size)
      throw coded(TypeError, 'ERR_SOCKET_BAD_BUFFER_SIZE', 'Buffer size must be a positive integer');
    if (size >= 2 ** 31) throw coded(Error, 'ERR_SOCKET_BUFFER_SIZE', `A buffer cannot hold ${size} bytes.`);
    if (size > 0) this.socket.setBufferSize(direction, size);
  }

  /** What was sent before leaves as things stood. */
  #changeMulticast(method: string, change: (multicast: Multicast) => void): void {
    this.sender.flush();
    try {
      change(this.#native.multicast);
    } catch (error) {
      throw inNodeForm(error, method);
    }
  }

  /** As with the kernel's sockets, only a connected one hears that a port is closed. */
  #handleError(error: DeliveryError): void {
    const { remote } = this;
    const { code, peer, unsent } = error;
    if (unsent) return this.sender.noteRefusal(error);
    const isFromRemote = remote && peer?.port === remote.port && peer.address === remote.address;
    if (code === 'ECONNREFUSED' && isFromRemote) this.#events.emit('error', systemError('recvmsg', code));
  }

  #handleBatch({ count, bytes, offsets, lengths, peers }: DatagramBatch): void {
    this.#listeners = this.#events.listenerCount('message');
    for (let index = 0; index < count && !this.#isClosed; index++) {
      const peer = peers[index];
      if (isListed(this.#options.receiveBlockList, peer.address)) continue;
      const message = copyOut(bytes, offsets[index], lengths[index]);
      const info = { address: peer.address, family: peer.family, port: peer.port, size: message.length };
      if (this.#isPaused) this.#held.push([message, info]);
      else this.#emit(message, info);
    }
  }

  #emit(message: Buffer, info: RemoteInfo): void {
    try {
      // One scope for each, or a store that a listener enters would reach the next sender's message.
      this.#context.runInAsyncScope(emitMessage, undefined, this.#events, message, info);
      const before = this.#listeners;
      if ((this.#listeners = this.#events.listenerCount('message')) >= before) return;
    } catch (error) {
      throwLater(error);
    }
    // An exception comes out before the next message. And a loop over `await once(socket, 'message')`
    // listens again only after its promises have run.
    this.#isPaused = true;
    queueMicrotask(() => process.nextTick(() => this.#resume()));
  }

  #resume(): void {
    this.#isPaused = false;
    this.#listeners = this.#events.listenerCount('message');
    while (this.#held.length > 0 && !this.#isPaused && !this.#isClosed) this.#emit(...this.#held.shift());
  }
}
