import type { SocketOptions as NodeSocketOptions } from 'node:dgram';
import { lookup as dnsLookup } from 'node:dns';
import { EventEmitter } from 'node:events';
import { type AddressInfo, isIP } from 'node:net';
import { toError } from '../../common/errors.ts';
import { routeTo } from '../../host/routes.ts';
import type { DeliveryError, Direction, SocketAddress, SocketStats, UdpSocket } from '../contract.ts';
import { openSocket } from '../open.ts';
import type { NetworkOptions } from '../options.ts';
import { unmapped } from '../slots/payload-limits.ts';
import { sliceToBytes, toBindOptions, toBytes, toHost, toPort } from './arguments.ts';
import {
  coded,
  isConnected,
  notConnected,
  notRunning,
  systemError,
  throwLater,
  unsupported,
  wrongType,
} from './errors.ts';
import { Receiver, sameAddress } from './receiver.ts';
import { fail, type SendCallback, Sender } from './sender.ts';

/** node:dgram's options, and ringstack's. */
export interface SocketOptions extends NodeSocketOptions, NetworkOptions {}

type Callback = (error?: Error) => void;

const FAMILIES = {
  udp4: { family: 4, any: '0.0.0.0', loopback: '127.0.0.1' },
  udp6: { family: 6, any: '::', loopback: '::1' },
} as const;

/** The failures that node:dgram has too. Others, such as a missing interface, keep their own message. */
const BIND_ERRORS = ['EADDRINUSE', 'EADDRNOTAVAIL', 'EACCES'];

const asFunction = <T>(value: unknown): T | undefined =>
  typeof value === 'function' ? (value as T) : undefined;

/** node:dgram's Socket, over a UdpSocket. Its methods are documented by Node. */
export class LookalikeSocket extends EventEmitter {
  readonly type: SocketOptions['type'];

  readonly #options: SocketOptions;
  readonly #family: (typeof FAMILIES)[SocketOptions['type']];
  readonly #receiver = new Receiver(this);
  #state: 'unbound' | 'binding' | 'bound' | 'closed' = 'unbound';
  #socket: UdpSocket | undefined = undefined;
  #sender: Sender | undefined = undefined;
  /** Calls made before the socket was bound, to be carried out once it is. */
  #deferred: (() => void)[] = [];
  #connecting = false;
  /** The local address that connecting chose, for a socket bound to all of them. */
  #source: string | undefined = undefined;
  /** Where the send or connect that binds the socket is going, which tells xdp what interface to use. */
  #firstDestination: string | undefined = undefined;
  #referenced = true;

  constructor(options: SocketOptions) {
    super();
    this.type = options.type;
    this.#options = options;
    this.#family = FAMILIES[options.type];

    const { signal } = options;
    if (signal === undefined) return;
    if (typeof signal?.aborted !== 'boolean') throw wrongType('options.signal', 'an AbortSignal', signal);
    const abort = (): void => void (this.#state === 'closed' || this.close());
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    this.once('close', () => signal.removeEventListener('abort', abort));
  }

  bind(...args: unknown[]): this {
    this.#checkRunning();
    if (this.#state !== 'unbound') throw coded(Error, 'ERR_SOCKET_ALREADY_BOUND', 'Socket is already bound');
    const { port, host } = toBindOptions(args, this.#family.any);
    const callback = asFunction<Callback>(args.at(-1));
    if (callback) this.once('listening', callback);
    this.#state = 'binding';

    const failed = (error: Error): void => {
      if (this.#state === 'closed') return;
      this.#state = 'unbound';
      this.#connecting = false;
      this.#deferred = [];
      if (callback) this.off('listening', callback);
      this.emit('error', error);
    };
    this.#lookUp(host, failed, (address) => {
      // Listeners run outside the promise chain, so that their exceptions are not taken for rejections.
      this.#open(address, port).then(
        (socket) => process.nextTick(() => this.#start(socket)),
        (error) => process.nextTick(failed, error),
      );
    });
    return this;
  }

  connect(port: unknown, address?: unknown, callback?: unknown): void {
    const remotePort = toPort(port);
    const done = asFunction<Callback>(address) ?? asFunction<Callback>(callback);
    const host = toHost(address === done ? undefined : address, this.#family.loopback);
    if (this.#connecting || this.#receiver.remote) throw isConnected();
    this.#checkRunning();
    this.#connecting = true;
    if (done) this.once('connect', done);

    const failed = (error: Error): void => {
      this.#connecting = false;
      if (!done) return void this.emit('error', error);
      this.off('connect', done);
      done(error);
    };
    this.#whenBound(host, () => this.#lookUp(host, failed, (ip) => this.#connectTo(ip, remotePort, failed)));
  }

  disconnect(): void {
    if (!this.#receiver.remote) throw notConnected();
    this.#receiver.remote = this.#source = undefined;
  }

  /** `send(message[, offset, length][, port][, address][, callback])` */
  send(message: unknown, a?: unknown, b?: unknown, c?: unknown, d?: unknown, e?: unknown): void {
    const { remote } = this.#receiver;
    if (!remote) {
      if (d || (c && typeof c !== 'function')) this.#sendTo(sliceToBytes(message, a, b), c, d, e);
      else this.#sendTo(toBytes(message), a, b, c);
      return;
    }
    const sliced = typeof b === 'number';
    const datagram = sliced ? sliceToBytes(message, a, b) : toBytes(message);
    const callback = asFunction<SendCallback>(sliced ? c : a);
    if (d || (c && c !== callback)) throw isConnected();
    this.#checkRunning();
    this.#sender?.send(remote, datagram, callback);
  }

  /** The old form of `send`, in which nothing but the callback may be left out. */
  sendto(
    message: unknown,
    offset: unknown,
    length: unknown,
    port: unknown,
    address: unknown,
    callback?: unknown,
  ): void {
    for (const [name, value] of Object.entries({ offset, length, port })) {
      if (typeof value !== 'number') throw wrongType(name, 'a number', value);
    }
    if (typeof address !== 'string') throw wrongType('address', 'a string', address);
    this.send(message, offset, length, port, address, callback);
  }

  close(callback?: unknown): this {
    const done = asFunction<Callback>(callback);
    if (done) this.on('close', done);
    if (this.#deferred.length > 0) {
      this.#deferred.push(() => this.close());
      return this;
    }
    this.#checkRunning();
    this.#state = 'closed';
    this.#receiver.closed = true;
    this.#sender?.close();
    this.#socket?.close();
    process.nextTick(() => this.emit('close'));
    return this;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#state !== 'closed') await new Promise((resolve) => this.close(resolve));
  }

  address(): AddressInfo {
    const { address, family, port } = this.#bound('getsockname').local;
    return { address: this.#source ?? address, family, port };
  }

  remoteAddress(): AddressInfo {
    this.#checkRunning();
    if (!this.#receiver.remote) throw notConnected();
    const { address, family, port } = this.#receiver.remote;
    return { address, family, port };
  }

  setBroadcast(allowed: unknown): void {
    this.#bound('setBroadcast').setBroadcast(Boolean(allowed));
  }

  setTTL(ttl: unknown): number {
    if (typeof ttl !== 'number') throw wrongType('ttl', 'a number', ttl);
    if (!(ttl >= 1 && ttl <= 255)) throw systemError('setTTL', 'EINVAL');
    const socket = this.#bound('setTTL');
    this.#sender?.flush();
    socket.setTtl(Math.trunc(ttl));
    return ttl;
  }

  getRecvBufferSize(): number {
    return this.#withBuffers().bufferSize('receive');
  }

  getSendBufferSize(): number {
    return this.#withBuffers().bufferSize('send');
  }

  setRecvBufferSize(size: number): void {
    this.#setBufferSize('receive', size);
  }

  setSendBufferSize(size: number): void {
    this.#setBufferSize('send', size);
  }

  getSendQueueSize(): number {
    return this.#sender?.backlogBytes ?? 0;
  }

  getSendQueueCount(): number {
    return this.#sender?.backlog.length ?? 0;
  }

  ref(): this {
    this.#referenced = true;
    this.#socket?.ref();
    return this;
  }

  unref(): this {
    this.#referenced = false;
    this.#socket?.unref();
    return this;
  }

  stats(): SocketStats | undefined {
    return this.#socket?.stats();
  }

  async #open(address: string, port: number): Promise<UdpSocket> {
    if (isIP(address) !== this.#family.family) throw systemError('bind', 'EINVAL', address, port);
    try {
      const { reuseAddr: reuseAddress, ...options } = this.#options;
      return await openSocket({ ...options, address, port, reuseAddress, remote: this.#firstDestination });
    } catch (thrown) {
      const { code = '' } = toError(thrown) as NodeJS.ErrnoException;
      throw BIND_ERRORS.includes(code) ? systemError('bind', code, address, port, thrown) : thrown;
    }
  }

  #start(socket: UdpSocket): void {
    if (this.#state === 'closed') return socket.close();
    this.#state = 'bound';
    this.#socket = socket;
    this.#sender = new Sender(socket);
    socket.onBatch = (batch) => this.#receiver.handleBatch(batch);
    socket.onError = (error) => this.#handleError(error);
    if (!this.#referenced) socket.unref();
    const { recvBufferSize, sendBufferSize } = this.#options;
    if (recvBufferSize) this.setRecvBufferSize(recvBufferSize);
    if (sendBufferSize) this.setSendBufferSize(sendBufferSize);

    this.emit('listening');
    for (const call of this.#deferred.splice(0)) {
      try {
        if (this.#state === 'bound') call();
      } catch (error) {
        throwLater(error);
      }
    }
  }

  /** As with the kernel's sockets, only a connected one hears that a port is closed. */
  #handleError(error: DeliveryError): void {
    const { remote } = this.#receiver;
    if (error.unsent) this.#sender?.noteRefusal(error);
    else if (error.code === 'ECONNREFUSED' && remote && error.peer && sameAddress(error.peer, remote)) {
      this.emit('error', systemError('recvmsg', error.code));
    }
  }

  #connectTo(address: string, port: number, failed: (error: Error) => void): void {
    const peer = this.#sender?.peer(address, port);
    if (!peer) return failed(systemError('connect', 'EINVAL', address, port));
    if (this.address().address === this.#family.any) {
      const route = routeTo(unmapped(address));
      if (!route) return failed(systemError('connect', 'ENETUNREACH', address, port));
      this.#source = route.source && sourceFor(peer, route.source);
    }
    this.#connecting = false;
    this.#receiver.remote = peer;
    this.emit('connect');
  }

  #sendTo(datagram: Uint8Array, port: unknown, address: unknown, callback: unknown): void {
    const remotePort = toPort(port);
    const done = asFunction<SendCallback>(address) ?? asFunction<SendCallback>(callback);
    const host = toHost(address === done ? undefined : address, this.#family.loopback);
    this.#checkRunning();

    const sender = this.#sender;
    const peer = this.#options.lookup ? undefined : sender?.knownPeer(host, remotePort);
    if (peer) sender?.send(peer, datagram, done);
    else this.#sendToStranger(datagram, host, remotePort, done);
  }

  #sendToStranger(datagram: Uint8Array, host: string, port: number, done: SendCallback | undefined): void {
    const sendTo = (address: string): void => {
      const peer = this.#sender?.peer(address, port);
      if (peer) this.#sender?.send(peer, datagram, done);
      else fail(done, 'EINVAL', address, port);
    };
    const failed = (error: Error): void => (done ? done(error) : void this.emit('error', error));
    this.#whenBound(host, () =>
      isIP(host) && !this.#options.lookup ? sendTo(host) : this.#lookUp(host, failed, sendTo),
    );
  }

  #whenBound(destination: string, call: () => void): void {
    if (this.#state === 'bound') return call();
    if (this.#state === 'unbound') {
      this.#firstDestination = isIP(destination) === this.#family.family ? destination : undefined;
      this.bind();
    }
    this.#deferred.push(call);
  }

  /** Calls neither function once the socket is closed. */
  #lookUp(host: string, failed: (error: Error) => void, found: (address: string) => void): void {
    const lookup = (this.#options.lookup ?? dnsLookup) as typeof dnsLookup;
    lookup(host, this.#family.family, (error, address) => {
      if (this.#state === 'closed') return;
      if (error) failed(error);
      else found(address);
    });
  }

  #setBufferSize(direction: Direction, size: number): void {
    if (size >>> 0 !== size)
      throw coded(TypeError, 'ERR_SOCKET_BAD_BUFFER_SIZE', 'Buffer size must be a positive integer');
    const socket = this.#withBuffers();
    if (size >= 2 ** 31) throw coded(Error, 'ERR_SOCKET_BUFFER_SIZE', `A buffer cannot hold ${size} bytes.`);
    if (size > 0) socket.setBufferSize(direction, size);
  }

  #withBuffers(): UdpSocket {
    if (this.#socket && this.#state === 'bound') return this.#socket;
    throw coded(Error, 'ERR_SOCKET_BUFFER_SIZE', 'Only a bound socket has buffers.');
  }

  #bound(syscall: string): UdpSocket {
    this.#checkRunning();
    if (!this.#socket) throw systemError(syscall, 'EBADF');
    return this.#socket;
  }

  #checkRunning(): void {
    if (this.#state === 'closed') throw notRunning();
  }
}

function sourceFor(peer: SocketAddress, source: string): string {
  return peer.family === 'IPv6' && isIP(source) === 4 ? `::ffff:${source}` : source;
}

const MULTICAST_METHODS = [
  'addMembership',
  'dropMembership',
  'addSourceSpecificMembership',
  'dropSourceSpecificMembership',
  'setMulticastInterface',
  'setMulticastLoopback',
  'setMulticastTTL',
];

function refuse(name: string, feature: string): void {
  const value = (): never => {
    throw unsupported(name, feature);
  };
  Object.defineProperty(LookalikeSocket.prototype, name, { value, writable: true, configurable: true });
}

for (const name of MULTICAST_METHODS) refuse(name, 'multicast');
// Node 24 has these. Opening a back end may have to wait, as when an XDP program resets the link.
for (const name of ['bindSync', 'connectSync']) refuse(name, 'synchronous set-up');
