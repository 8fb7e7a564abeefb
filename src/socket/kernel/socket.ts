/** The kernel back end: Linux's own UDP, called through the shim. */
import { constants } from 'node:os';
import { SystemError } from '../../../shim/errors.ts';
import { errno } from '../../../shim/ffi.ts';
import { check, descriptors, libc } from '../../../shim/libc.ts';
import { type FdWatcher, watchFd } from '../../../shim/poll.ts';
import { checkInteger } from '../../common/arguments.ts';
import { formatAddress } from '../../common/runtime.ts';
import { getInterface } from '../../linux/interfaces.ts';
import { familyOf } from '../../linux/ip.ts';
import { routeTo } from '../../linux/routes.ts';
import { payloadLimits, QueuedSocket } from '../base.ts';
import type {
  DatagramBatch,
  Direction,
  NativeSocket,
  Peer,
  SocketAddress,
  SocketStats,
} from '../contract.ts';
import { checkDestination, closedError } from '../errors.ts';
import {
  bindAddress,
  DEFAULT_BATCH,
  type KernelMode,
  type NativeOptions,
  SOCKET_BUFFER,
  TURN_BUDGET_MS,
} from '../options.ts';
import {
  adoptPort,
  type BoundPort,
  enlargeBuffer,
  getOption,
  nameOf,
  reservePort,
  setBufferSize,
  setIpOption,
  setOption,
} from './bind.ts';
import * as C from './constants.ts';
import { inbox, MAX_MESSAGES, readErrors } from './inbox.ts';
import { KernelMulticast } from './multicast.ts';
import { Outbox } from './outbox.ts';
import { KernelPeer } from './peer.ts';
import { decodeSockaddr, encodeSockaddr, SOCKADDR_LENGTH } from './sockaddr.ts';

/** Two full GSO sends of Ethernet-sized datagrams. */
const GSO_BATCH = 88;
/** What every kernel with GSO takes in one send. */
const MAX_SEGMENTS = 64;
/** A read aims at this many datagrams, which stay in the cache and fit the turn's budget. */
const DATAGRAMS_PER_READ = 192;
const ETHERNET_MTU = 1500;
const RECEIVE_ERRORS = [C.IP_RECVERR, C.IPV6_RECVERR];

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
  readonly multicast: KernelMulticast = new KernelMulticast(this);
  /** Its options also hold for other processes, so those that node:dgram would notice are left alone. */
  readonly isShared: boolean;
  /** As `setTos` left it. */
  tos = 0;

  readonly #port: BoundPort;
  readonly #outbox: Outbox;
  readonly #watcher: FdWatcher;
  readonly #maxMessages: number;
  #messagesPerRead: number;
  #datagramsReceived = 0;
  #messagesReceived = 0;
  #reads = 0;
  #icmpErrors = 0;
  #receiveDrops = 0;

  constructor(port: BoundPort, mode: KernelMode, batchSize: number, isShared: boolean) {
    super(batchSize, mode === 'gso' ? Math.min(batchSize, MAX_SEGMENTS) : 1);
    this.local = { address: port.address, port: port.port, family: port.family };
    this.isShared = isShared;
    this.#port = port;
    this.#outbox = new Outbox(this, mode, this.queue);
    this.#messagesPerRead = this.#maxMessages = mode === 'single' ? 1 : Math.min(batchSize, MAX_MESSAGES);
    this.#watcher = watchFd(port.fd, () => {
      this.resume();
      this.#receive();
    });
  }

  get mode(): KernelMode {
    return this.#outbox.mode;
  }

  /** Throws once the socket is closed, because the number may then be another socket's. */
  get fd(): number {
    if (this.closed) throw closedError();
    return this.#port.fd;
  }

  /** Which other sockets may bind the same port: any that asks, or several that share the senders. */
  get sharing(): 'none' | 'address' | 'port' {
    if (getOption(this.fd, C.SOL_SOCKET, C.SO_REUSEPORT)[0]) return 'port';
    return getOption(this.fd, C.SOL_SOCKET, C.SO_REUSEADDR)[0] ? 'address' : 'none';
  }

  get ipv6Only(): boolean {
    return this.local.family === 'IPv6' && getOption(this.fd, C.SOL_IPV6, C.IPV6_V6ONLY)[0] !== 0;
  }

  peer(address: string, port: number): Peer {
    return new KernelPeer(encodeSockaddr(checkDestination(this.local.family, address, port), port));
  }

  maxPayload(peer: Peer): number {
    return (peer as KernelPeer).maxPayload(maxPayloadTo);
  }

  connect({ address, port }: Peer): string {
    const action = `reach ${formatAddress(address, port)}`;
    check(libc().connect(this.fd, encodeSockaddr(address, port), SOCKADDR_LENGTH), action);
    if (this.isShared) setIpOption(this.fd, this.local.family, RECEIVE_ERRORS, 1, action);
    return decodeSockaddr(nameOf(this.fd)).address;
  }

  disconnect(): void {
    check(libc().connect(this.fd, new Uint8Array(SOCKADDR_LENGTH), SOCKADDR_LENGTH), 'disconnect');
    if (this.isShared) setIpOption(this.fd, this.local.family, RECEIVE_ERRORS, 0, 'disconnect');
    // Linux has just taken back a port that it chose itself. With any other this fails, and does no harm.
    libc().bind(this.fd, encodeSockaddr(this.local.address, this.local.port), SOCKADDR_LENGTH);
  }

  setBroadcast(allowed: boolean): void {
    check(setOption(this.fd, C.SOL_SOCKET, C.SO_BROADCAST, Number(allowed)), 'allow broadcasts');
  }

  setTtl(ttl: number): void {
    checkInteger('ttl', ttl, 1, 255);
    setIpOption(this.fd, this.local.family, [C.IP_TTL, C.IPV6_UNICAST_HOPS], ttl, 'set the time to live');
  }

  setTos(tos: number): void {
    checkInteger('tos', tos, 0, 255);
    setIpOption(this.fd, this.local.family, [C.IP_TOS, C.IPV6_TCLASS], tos, 'set the type of service');
    this.tos = tos;
  }

  /** Above 6 it takes CAP_NET_RAW. */
  trySetPriority(priority: number): boolean {
    return setOption(this.fd, C.SOL_SOCKET, C.SO_PRIORITY, priority) === 0;
  }

  bufferSize(direction: Direction): number {
    return getOption(this.fd, C.SOL_SOCKET, direction === 'send' ? C.SO_SNDBUF : C.SO_RCVBUF)[0];
  }

  setBufferSize(direction: Direction, bytes: number): void {
    checkInteger('bytes', bytes, 1, 2 ** 31 - 1);
    setBufferSize(this.fd, direction, bytes);
  }

  stats(): SocketStats {
    const { datagramsSent, messagesSent, systemCalls, drops } = this.#outbox;
    if (!this.released) this.#countReceiveDrops();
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
    this.#countReceiveDrops();
    this.#watcher.close();
    this.#port.close();
  }

  /** Whatever is left when the budget runs out makes the fd ready again next turn. */
  #receive(): void {
    const deadline = performance.now() + TURN_BUDGET_MS;
    const { fd } = this.#port;
    for (let first = true; !this.released; first = false) {
      const limit = this.#messagesPerRead;
      const messages = inbox().read(fd, this.mode === 'single', limit);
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

  /** The messages that the kernel has dropped on arrival, nearly always for a full buffer. */
  #countReceiveDrops(): void {
    const memory = getOption(this.#port.fd, C.SOL_SOCKET, C.SO_MEMINFO, C.SK_MEMINFO_DROPS + 1);
    this.#receiveDrops = memory[C.SK_MEMINFO_DROPS];
  }
}

/** With `foreign`, the address need not be one of the kernel's. */
export function openKernelSocket(options: NativeOptions, foreign = false): KernelSocket {
  const { adoptFd: adopt, isShared = false } = options;
  let mode = options.kernelMode ?? 'gso';
  const prepare = (fd: number, address: string): void => {
    const ask = (option: number[], what: string): void =>
      setIpOption(fd, familyOf(address), option, 1, `ask for ${what}`);
    if (foreign) setOption(fd, C.SOL_IP, C.IP_FREEBIND, 1);
    if (!isShared) ask(RECEIVE_ERRORS, 'ICMP errors');
    ask([C.IP_RECVTOS, C.IPV6_RECVTCLASS], 'ECN marks');
    enlargeBuffer(fd, 'send', SOCKET_BUFFER.send);
    enlargeBuffer(fd, 'receive', SOCKET_BUFFER.receive);
    // A socket on every address must answer from the one that was asked.
    if (/^[0.:]+$/.test(address) && options.remotePort === undefined)
      ask([C.IP_PKTINFO, C.IPV6_RECVPKTINFO], 'destination addresses');
    // Linux has had GSO and GRO for UDP since 5.0.
    if (mode === 'gso' && !isShared && setOption(fd, C.SOL_UDP, C.UDP_GRO, 1) < 0) mode = 'mmsg';
  };
  const address = bindAddress(options);
  const port =
    adopt === undefined
      ? reservePort(address, options.port ?? 0, options, (fd) => prepare(fd, address))
      : adoptPort(adopt);
  try {
    if (adopt !== undefined) prepare(adopt, port.address);
    return new KernelSocket(
      port,
      mode,
      options.batch ?? (mode === 'gso' ? GSO_BATCH : DEFAULT_BATCH),
      isShared,
    );
  } catch (error) {
    if (adopt === undefined || isShared) port.close();
    else descriptors().disown(adopt);
    throw error;
  }
}
