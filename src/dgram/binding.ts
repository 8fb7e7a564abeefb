import type { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';
import { type AddressInfo, isIP } from 'node:net';
import type {
  DeliveryError,
  Direction,
  Multicast,
  NativeSocket,
  Peer,
  UdpSocket,
} from '../socket/contract.ts';
import { isUdpSocket } from '../socket/kernel/bind.ts';
import { openKernelSocket } from '../socket/kernel/socket.ts';
import { checkOptions, openXdp } from '../socket/open.ts';
import { networkOptionsIn } from '../socket/options.ts';
import { CopyingSocket } from '../socket/slots/copying.ts';
import { FAMILIES, isListed, type SocketOptions } from './arguments.ts';
import { blocked, coded, inNodeForm, systemError, wrongType } from './errors.ts';
import { Receiver } from './receiver.ts';
import { Sender } from './sender.ts';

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
    throw inNodeForm(error, 'bind', address, port);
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
  readonly #sendBlockList: SocketOptions['sendBlockList'];
  readonly #receiver: Receiver;
  readonly #family: (typeof FAMILIES)[SocketOptions['type']];
  /** The local address that connecting chose. */
  #source: string | undefined = undefined;

  constructor(native: NativeSocket, events: EventEmitter, context: AsyncResource, options: SocketOptions) {
    this.#native = native;
    this.#events = events;
    this.#sendBlockList = options.sendBlockList;
    this.#family = FAMILIES[options.type];
    this.socket = options.copy ? new CopyingSocket(native) : native;
    this.sender = new Sender(this.socket);
    const receiver = (this.#receiver = new Receiver(events, options.receiveBlockList));
    this.socket.onBatch = (batch) => context.runInAsyncScope(receiver.handleBatch, undefined, batch);
    this.socket.onError = (error) => context.runInAsyncScope(() => this.#handleError(error));
  }

  /** `host` is the name that `address` was looked up by. */
  connect(address: string, port: number, host: string | undefined): void {
    if (isListed(this.#sendBlockList, address)) throw blocked(address);
    const { any, loopback } = this.#family;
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
    this.#receiver.closed = true;
    this.sender.close();
    this.socket.close();
  }

  address(): AddressInfo {
    const { address, family, port } = this.socket.local;
    return { address: this.#source ?? address, family, port };
  }

  /** What was sent before leaves as things stood. */
  get multicast(): Multicast {
    this.sender.flush();
    return this.#native.multicast;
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

  /** As with the kernel's sockets, only a connected one hears that a port is closed. */
  #handleError(error: DeliveryError): void {
    const { remote } = this;
    const { code, peer, unsent } = error;
    if (unsent) this.sender.noteRefusal(error);
    else if (
      code === 'ECONNREFUSED' &&
      remote &&
      peer?.port === remote.port &&
      peer.address === remote.address
    ) {
      this.#events.emit('error', systemError('recvmsg', code));
    }
  }
}
