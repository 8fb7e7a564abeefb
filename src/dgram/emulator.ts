import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:dgram';
import { lookup as dnsLookup } from 'node:dns';
import { type AddressInfo, isIP } from 'node:net';
import { NodeSocket } from '../../shim/node-dgram.ts';
import { toError } from '../common/errors.ts';
import { throwLater } from '../common/runtime.ts';
import type { NativeSocket, SocketStats } from '../socket/contract.ts';
import {
  asFunction,
  FAMILIES,
  isListed,
  sliceToBytes,
  type SocketOptions,
  toBindOptions,
  toBytes,
  toFd,
  toHost,
  toLiteral,
  toMembership,
  toPort,
  toSyncBindOptions,
} from './arguments.ts';
import { adoptNative, Binding, openNative } from './binding.ts';
import { isShared, openShared } from './cluster.ts';
import {
  alreadyBound,
  blocked,
  isConnected,
  notConnected,
  notRunning,
  unsupported,
  wrongType,
} from './errors.ts';
import type { SendCallback } from './sender.ts';

type Callback = (error?: Error) => void;

/** The life of a node:dgram socket, from unbound to closed. Its methods are documented by Node. */
export class Emulator {
  readonly #socket: Socket;
  readonly #options: SocketOptions;
  readonly #family: (typeof FAMILIES)[SocketOptions['type']];
  /** What arrives is told in the async context that made the socket. */
  readonly #context = new AsyncResource('RingstackSocket');
  #state: 'unbound' | 'binding' | 'bound' | 'closed';
  #binding: Binding | undefined = undefined;
  /** Calls made before the socket was bound, to be carried out once it is. */
  #deferred: (() => void)[] = [];
  #connecting = false;
  /** Where the send or connect that binds the socket is going, which tells xdp what interface to use. */
  #firstDestination: string | undefined = undefined;
  #referenced = true;
  /** Set once a cluster's primary has lent the socket. */
  #release: (() => void) | undefined = undefined;

  constructor(socket: Socket, options: SocketOptions) {
    this.#socket = socket;
    this.#options = options;
    this.#family = FAMILIES[options.type];
    this.#state = options.signal?.aborted ? 'closed' : 'unbound';
  }

  bind(...args: unknown[]): Socket {
    this.#checkUnbound();
    const socket = this.#socket;
    const { port, host, exclusive } = toBindOptions(args, this.#family.any);
    const fd = toFd(args[0]);
    const shared = isShared(this.#options, exclusive);
    const adopted = fd && !shared && adoptNative(this.#options, fd);
    const callback = asFunction<Callback>(args.at(-1));
    if (callback) socket.once('listening', callback);
    this.#state = 'binding';

    const failed = (error: Error): void => {
      if (this.#state === 'closed') return;
      this.#state = 'unbound';
      this.#connecting = false;
      this.#deferred = [];
      socket.off('listening', this.#runDeferred);
      if (callback) socket.off('listening', callback);
      socket.emit('error', error);
    };
    const opened = (native: NativeSocket, release?: () => void): void => {
      if (this.#state === 'closed') {
        native.close();
        return release?.();
      }
      this.#release = release;
      this.#start(native);
      socket.emit('listening');
    };
    const whenOpen = (native: NativeSocket | Promise<NativeSocket>): void => {
      if (!(native instanceof Promise)) return opened(native);
      // Listeners run outside the promise chain, so that their exceptions are not taken for rejections.
      native.then(
        (late) => process.nextTick(opened, late),
        (error) => process.nextTick(failed, error),
      );
    };
    const bindTo = (address: string): void => {
      if (shared) return openShared(socket, this.#options, { address, port }, opened, failed);
      let native;
      try {
        native = openNative(this.#options, address, port, this.#firstDestination);
      } catch (error) {
        return failed(toError(error));
      }
      whenOpen(native);
    };
    if (adopted) whenOpen(adopted);
    else if (fd) openShared(socket, this.#options, { fd }, opened, failed);
    else this.#lookUp(host, failed, bindTo);
    return socket;
  }

  bindSync(options: unknown = {}): AddressInfo {
    this.#checkSynchronous('bindSync');
    this.#checkUnbound();
    const { port, address } = toSyncBindOptions(options, this.#family.any);
    const binding = this.#start(openNative(this.#options, address, port) as NativeSocket);
    this.#emitLater('listening');
    return binding.address();
  }

  connect(port: unknown, address?: unknown, callback?: unknown): void {
    const remotePort = toPort(port);
    const done = asFunction<Callback>(address) ?? asFunction<Callback>(callback);
    if (address === null) throw wrongType('address', 'a string', address);
    const host = toHost(address === done ? undefined : address);
    this.#checkDisconnected();
    this.#checkRunning();
    this.#connecting = true;

    const failed = (error: Error): void => {
      this.#connecting = false;
      if (done) this.#socket.off('connect', done);
      process.nextTick(() => (done ? done(error) : this.#socket.emit('error', error)));
    };
    this.#whenBound(host, (binding) => {
      if (done) this.#socket.once('connect', done);
      this.#lookUp(host, failed, (ip) => {
        try {
          binding.connect(ip, remotePort, host);
        } catch (error) {
          return failed(toError(error));
        }
        this.#connecting = false;
        this.#emitLater('connect');
      });
    });
  }

  connectSync(port: unknown, address?: unknown): void {
    this.#checkRunning();
    const remotePort = toPort(port);
    this.#checkDisconnected();
    const ip = toLiteral('address', toHost(address) || this.#family.loopback);
    if (!this.#binding) {
      this.#checkSynchronous('connectSync');
      this.bindSync();
    }
    this.#binding!.connect(ip, remotePort, ip);
    this.#emitLater('connect');
  }

  disconnect(): void {
    if (!this.#binding?.remote) throw notConnected();
    this.runningBinding()?.disconnect();
  }

  remoteAddress(): AddressInfo {
    const remote = this.runningBinding()?.remote;
    if (!remote) throw notConnected();
    return { address: remote.address, family: remote.family, port: remote.port };
  }

  /** `send(message[, offset, length][, port][, address][, callback])` */
  send(message: unknown, a: unknown, b: unknown, c: unknown, d: unknown, e: unknown): void {
    const binding = this.#binding;
    if (!binding?.remote) {
      if (d || (c && typeof c !== 'function')) this.#sendTo(sliceToBytes(message, a, b), c, d, e);
      else this.#sendTo(toBytes(message), a, b, c);
      return;
    }
    const sliced = typeof b === 'number';
    const datagram = sliced ? sliceToBytes(message, a, b) : toBytes(message);
    const callback = asFunction<SendCallback>(sliced ? c : a) ?? asFunction<SendCallback>(e);
    if (d || (c && c !== callback)) throw isConnected();
    this.#checkRunning();
    binding.sender.send(binding.remote, datagram, callback, undefined, undefined);
  }

  /** An unbound socket binds first. Where that takes time, a failure comes as an `error` event. */
  changeMembership(method: string, args: unknown[]): void {
    this.#checkRunning();
    const membership = toMembership(method, args);
    if (this.#state === 'unbound' && this.#options.backend !== 'xdp')
      this.#start(openNative(this.#options, this.#family.any, 0) as NativeSocket);
    if (this.#binding) return this.#binding.setMembership(method, membership);
    this.#whenBound(undefined, (binding) => {
      try {
        binding.setMembership(method, membership);
      } catch (error) {
        this.#socket.emit('error', error);
      }
    });
  }

  close(callback?: unknown): Socket {
    const done = asFunction<Callback>(callback);
    if (done) this.#socket.on('close', done);
    if (this.#deferred.length > 0) {
      this.#deferred.push(() => this.close());
      return this.#socket;
    }
    this.#checkRunning();
    this.#state = 'closed';
    this.#binding?.close();
    this.#release?.();
    return NodeSocket.prototype.close.call(this.#socket);
  }

  ref(): Socket {
    this.#referenced = true;
    this.#binding?.socket.ref();
    return NodeSocket.prototype.ref.call(this.#socket);
  }

  unref(): Socket {
    this.#referenced = false;
    this.#binding?.socket.unref();
    return NodeSocket.prototype.unref.call(this.#socket);
  }

  getSendQueueSize(): number {
    return this.#binding?.sender.backlogBytes ?? 0;
  }

  getSendQueueCount(): number {
    return this.#binding?.sender.backlog.length ?? 0;
  }

  stats(): SocketStats | undefined {
    return this.#binding?.socket.stats();
  }

  /** Undefined until the socket is bound. Throws once it is closed. */
  runningBinding(): Binding | undefined {
    this.#checkRunning();
    return this.#binding;
  }

  #start(native: NativeSocket): Binding {
    this.#state = 'bound';
    const binding = (this.#binding = new Binding(native, this.#socket, this.#context, this.#options));
    if (!this.#referenced) native.unref();
    const { recvBufferSize, sendBufferSize } = this.#options;
    if (recvBufferSize) binding.setRecvBufferSize(recvBufferSize);
    if (sendBufferSize) binding.setSendBufferSize(sendBufferSize);
    return binding;
  }

  #sendTo(datagram: Uint8Array, port: unknown, address: unknown, callback: unknown): void {
    const remotePort = toPort(port);
    const done = asFunction<SendCallback>(address) ?? asFunction<SendCallback>(callback);
    const host = toHost(address === done ? undefined : address);
    this.#checkRunning();

    const sender = this.#binding?.sender;
    const peer =
      this.#options.lookup || this.#options.sendBlockList
        ? undefined
        : sender?.knownPeer(host || this.#family.loopback, remotePort);
    if (peer) sender?.send(peer, datagram, done, host, remotePort);
    else this.#resolveAndSend(datagram, host, remotePort, done);
  }

  #resolveAndSend(datagram: Uint8Array, host: string | undefined, port: number, done?: SendCallback): void {
    const failed = (error: Error): void =>
      process.nextTick(() => (done ? done(error) : this.#socket.emit('error', error)));
    this.#whenBound(host, ({ sender }) => {
      const sendTo = (address: string): void => {
        if (!isListed(this.#options.sendBlockList, address))
          sender.send(sender.peer(address, port), datagram, done, host, port);
        else if (done) process.nextTick(done, blocked(address));
      };
      const name = host || this.#family.loopback;
      if (isIP(name) && !this.#options.lookup) sendTo(name);
      else this.#lookUp(name, failed, sendTo);
    });
  }

  #whenBound(destination: string | undefined, call: (binding: Binding) => void): void {
    if (this.#state === 'unbound') {
      this.#firstDestination = isIP(destination ?? '') === this.#family.family ? destination : undefined;
      this.#socket.bind({ port: 0, exclusive: true });
    }
    if (this.#state === 'bound') return call(this.#binding!);
    if (this.#state === 'closed') return;
    if (this.#deferred.push(() => call(this.#binding!)) === 1)
      this.#socket.once('listening', this.#runDeferred);
  }

  readonly #runDeferred = (): void => {
    for (const call of this.#deferred.splice(0)) {
      try {
        if (this.#state === 'bound') call();
      } catch (error) {
        throwLater(error);
      }
    }
  };

  /** Calls neither function once the socket is closed. */
  #lookUp(host: string | undefined, failed: (error: Error) => void, found: (address: string) => void): void {
    const lookup = (this.#options.lookup ?? dnsLookup) as typeof dnsLookup;
    lookup(host || this.#family.loopback, this.#family.family, (error, address) => {
      if (this.#state === 'closed') return;
      if (error) failed(error);
      else found(address);
    });
  }

  #emitLater(event: 'listening' | 'connect'): void {
    process.nextTick(() => this.#state === 'closed' || this.#socket.emit(event));
  }

  #checkRunning(): void {
    if (this.#state === 'closed') throw notRunning();
  }

  #checkUnbound(): void {
    this.#checkRunning();
    if (this.#state !== 'unbound') throw alreadyBound();
  }

  #checkDisconnected(): void {
    if (this.#connecting || this.#binding?.remote) throw isConnected();
  }

  /** Opening xdp may have to wait, as when its program resets the link. */
  #checkSynchronous(name: string): void {
    if (this.#options.backend === 'xdp') throw unsupported(name, 'synchronous way to bind on xdp');
  }
}
