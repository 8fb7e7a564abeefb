/** The kernel back end: Linux's own UDP, called through the shim. */
import { constants } from 'node:os';
import { SystemError } from '../../../shim/errors.ts';
import { errno } from '../../../shim/ffi.ts';
import { descriptors } from '../../../shim/libc.ts';
import { type FdWatcher, watchFd } from '../../../shim/poll.ts';
import { getInterface } from '../../linux/interfaces.ts';
import { familyOf } from '../../linux/ip.ts';
import { routeTo } from '../../linux/routes.ts';
import type {
  DatagramBatch,
  Direction,
  NativeSocket,
  Peer,
  SocketAddress,
  SocketStats,
} from '../contract.ts';
import { checkInteger } from '../../common/arguments.ts';
import { checkDestination, closedError } from '../errors.ts';
import {
  bindAddress,
  DEFAULT_BATCH,
  type KernelMode,
  type NativeOptions,
  SOCKET_BUFFER,
  TURN_BUDGET_MS,
} from '../options.ts';
import { payloadLimits, QueuedSocket } from '../base.ts';
import { adoptPort, type BoundPort, reservePort, setOption } from './bind.ts';
import { IP_FREEBIND, SOL_IP } from './constants.ts';
import { inbox, MAX_MESSAGES, readErrors } from './inbox.ts';
import { KernelMulticast, Settings } from './settings.ts';
import { Outbox } from './outbox.ts';
import { KernelPeer } from './peer.ts';
import { encodeSockaddr } from './sockaddr.ts';

/** Two full GSO sends of Ethernet-sized datagrams. */
const GSO_BATCH = 88;
/** What every kernel with GSO takes in one send. */
const MAX_SEGMENTS = 64;
/** A read aims at this many datagrams, which stay in the cache and fit the turn's budget. */
const DATAGRAMS_PER_READ = 192;
const ETHERNET_MTU = 1500;

const maxPayloadTo = payloadLimits((address) => {
  try {
    const route = routeTo(address);
    return route ? getInterface(route.interfaceIndex).mtu : ETHERNET_MTU;
  } catch (error) {
    // A sandbox may forbid netlink and still allow UDP.
    if (error instanceof SystemError) return ETHERNET_MTU;
    throw error;
  }
});

export class KernelSocket extends QueuedSocket implements NativeSocket {
  readonly backend = 'kernel';
  readonly carriesEcn = true;
  readonly local: SocketAddress;
  readonly multicast: KernelMulticast;

  readonly #port: BoundPort;
  readonly #settings: Settings;
  readonly #outbox: Outbox;
  readonly #watcher: FdWatcher;
  readonly #maxMessages: number;
  #messagesPerRead: number;
  #datagramsReceived = 0;
  #messagesReceived = 0;
  #reads = 0;
  #icmpErrors = 0;
  #receiveDrops = 0;

  constructor(port: BoundPort, mode: KernelMode, batchSize: number) {
    super(batchSize, mode === 'gso' ? Math.min(batchSize, MAX_SEGMENTS) : 1);
    this.local = { address: port.address, port: port.port, family: port.family };
    this.multicast = new KernelMulticast(() => this.#openFd(), port.family);
    this.#port = port;
    this.#settings = new Settings(port.fd, port.family);
    this.#outbox = new Outbox(port.fd, mode, this.queue, this.#settings, this);
    this.#messagesPerRead = this.#maxMessages = mode === 'single' ? 1 : Math.min(batchSize, MAX_MESSAGES);
    this.#watcher = watchFd(port.fd, () => {
      this.resume();
      this.#receive();
    });
  }

  get mode(): KernelMode {
    return this.#outbox.mode;
  }

  peer(address: string, port: number): Peer {
    return new KernelPeer(encodeSockaddr(checkDestination(this.local.family, address, port), port));
  }

  maxPayload(peer: Peer): number {
    return (peer as KernelPeer).maxPayload(maxPayloadTo);
  }

  connect(peer: Peer): string {
    return this.#port.connect(peer);
  }

  disconnect(): void {
    this.#port.disconnect();
  }

  setBroadcast(allowed: boolean): void {
    this.settings.setBroadcast(allowed);
  }

  setTtl(ttl: number): void {
    checkInteger('ttl', ttl, 1, 255);
    this.settings.setTtl(ttl);
  }

  setTos(tos: number): void {
    checkInteger('tos', tos, 0, 255);
    this.settings.setTos(tos);
  }

  bufferSize(direction: Direction): number {
    return this.settings.bufferSize(direction);
  }

  setBufferSize(direction: Direction, bytes: number): void {
    checkInteger('bytes', bytes, 1, 2 ** 31 - 1);
    this.settings.setBufferSize(direction, bytes);
  }

  stats(): SocketStats {
    const { datagramsSent, messagesSent, systemCalls, drops } = this.#outbox;
    if (!this.released) this.#receiveDrops = this.#settings.receiveDrops();
    return {
      datagramsSent,
      datagramsReceived: this.#datagramsReceived,
      systemCalls: systemCalls + this.#reads,
      drops: { ...drops, receiveBufferFull: this.#receiveDrops },
      counters: {
        sendCalls: systemCalls,
        receiveCalls: this.#reads,
        messagesSent,
        messagesReceived: this.#messagesReceived,
        icmpErrors: this.#icmpErrors,
      },
    };
  }

  ref(): void {
    this.#watcher.ref();
  }

  unref(): void {
    this.#watcher.unref();
  }

  protected accepts(peer: Peer): boolean {
    return peer instanceof KernelPeer;
  }

  protected transmit(): boolean {
    const done = this.#outbox.transmit();
    this.#watcher.setWritable(!done);
    return done;
  }

  protected release(): void {
    this.#receiveDrops = this.#settings.receiveDrops();
    this.#watcher.close();
    this.#port.close();
  }

  /** Whatever is left when the budget runs out makes the fd ready again next turn. */
  #receive(): void {
    const deadline = performance.now() + TURN_BUDGET_MS;
    const { fd } = this.#port;
    for (let first = true; !this.released; first = false) {
      const limit = this.#messagesPerRead;
      const messages = this.mode === 'single' ? inbox().readOne(fd) : inbox().readMany(fd, limit);
      this.#reads++;
      if (messages < 0) {
        // Woken with nothing to read, the socket has an error queued.
        if (first || errno() !== constants.errno.EAGAIN) this.collectErrors();
        return;
      }

      const before = this.#datagramsReceived;
      this.#messagesReceived += messages;
      inbox().deliver(this.#deliver);
      const datagramsEach = (this.#datagramsReceived - before) / messages;
      this.#messagesPerRead = Math.min(this.#maxMessages, Math.ceil(DATAGRAMS_PER_READ / datagramsEach));
      if (messages < limit || performance.now() > deadline) return;
    }
  }

  /** `watchFd` has given it the right async context already. */
  readonly #deliver = (batch: DatagramBatch): void => {
    if (this.closed) return;
    this.#datagramsReceived += batch.count;
    this.onBatch(batch);
  };

  /** Reports the queued ICMP errors, and tells whether there were any. */
  collectErrors(): boolean {
    const errors = readErrors(this.#port.fd);
    this.#icmpErrors += errors.length;
    for (const error of errors) this.report(error);
    return errors.length > 0;
  }

  /** After `close` the fd's number may be another socket's. */
  #openFd(): number {
    if (this.closed) throw closedError();
    return this.#port.fd;
  }

  /** Throws once it is closed. */
  get settings(): Settings {
    this.#openFd();
    return this.#settings;
  }
}

/** With `foreign`, the address need not be one of the kernel's. */
export function openKernelSocket(options: NativeOptions, foreign = false): KernelSocket {
  let mode = options.kernelMode ?? 'gso';
  const prepare = (fd: number, address: string): void => {
    const settings = new Settings(fd, familyOf(address));
    if (foreign) setOption(fd, SOL_IP, IP_FREEBIND, 1);
    settings.reportErrors();
    settings.reportTos();
    settings.enlargeBuffer('send', SOCKET_BUFFER.send);
    settings.enlargeBuffer('receive', SOCKET_BUFFER.receive);
    // A socket on every address must answer from the one that was asked.
    if (/^[0.:]+$/.test(address) && options.remotePort === undefined) settings.reportDestinations();
    if (mode === 'gso' && !settings.tryOffloads()) mode = 'mmsg';
  };
  const { adoptFd: adopt } = options;
  const address = bindAddress(options);
  const port =
    adopt === undefined
      ? reservePort(address, options.port ?? 0, options, (fd) => prepare(fd, address))
      : adoptPort(adopt);
  try {
    if (adopt !== undefined) prepare(adopt, port.address);
    return new KernelSocket(port, mode, options.batch ?? (mode === 'gso' ? GSO_BATCH : DEFAULT_BATCH));
  } catch (error) {
    if (adopt === undefined) port.close();
    else descriptors().disown(adopt);
    throw error;
  }
}
