/** The dgram back end: node:dgram, on any system and with no native code. */
import type { RemoteInfo, Socket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { BlockList, isIPv6, SocketAddress as NodeSocketAddress } from 'node:net';
import { networkInterfaces } from 'node:os';
import { createNodeSocket } from '../../shim/node-dgram.ts';
import { formatAddress, lazy } from '../common/runtime.ts';
import { type Code, RingstackError } from '../common/errors.ts';
import { ReusableBatch, payloadLimits, QueuedSocket } from './base.ts';
import type { Direction, Peer, SocketAddress, SocketStats, UdpSocket } from './contract.ts';
import { checkInteger } from '../common/arguments.ts';
import { bindAdvice, checkDestination, closedError, deliveryError } from './errors.ts';
import { bindAddress, DEFAULT_BATCH, SOCKET_BUFFER, type SocketOptions } from './options.ts';

/** What any IPv6 path carries, and nearly every IPv4 one. */
const SAFE_MTU = 1280;
const BATCH_BYTES = 256 * 1024;
const BATCH_DATAGRAMS = 256;

const sharedBatch = lazy(() => new ReusableBatch(new Uint8Array(BATCH_BYTES), BATCH_DATAGRAMS));

/** node:dgram cannot set don't-fragment, so only a peer on a link of known MTU gets more than the safe size. */
const maxPayloadTo = payloadLimits((address) => {
  const family = isIPv6(address) ? 'ipv6' : 'ipv4';
  const [bare, zone] = address.split('%');
  try {
    for (const [name, entries = []] of Object.entries(networkInterfaces())) {
      const subnets = new BlockList();
      for (const { address: own, cidr } of entries) {
        if (cidr && isIPv6(own) === isIPv6(bare)) subnets.addSubnet(own, Number(cidr.split('/')[1]), family);
      }
      if ((zone ?? name) === name && subnets.check(bare, family)) {
        return Number(readFileSync(`/sys/class/net/${name}/mtu`, 'latin1'));
      }
    }
  } catch {
    // Only Linux has the file.
  }
  return SAFE_MTU;
});

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? 'UNKNOWN';

class DgramSocket extends QueuedSocket implements UdpSocket {
  readonly backend = 'dgram';
  readonly mode = 'single';
  readonly carriesEcn = false;
  readonly local: SocketAddress;

  readonly #socket: Socket;
  /** Set if the socket is connected. */
  readonly #remote: Peer | undefined;
  #arrivals: { message: Buffer; peer: Peer }[] = [];
  #lastSender: Peer | undefined;
  #datagramsSent = 0;
  #datagramsReceived = 0;
  #sendRefused = 0;

  constructor(socket: Socket, { batch = DEFAULT_BATCH, remote, remotePort }: SocketOptions) {
    super(batch);
    this.local = socket.address() as SocketAddress;
    this.#socket = socket;
    this.#remote = remote && remotePort ? (socket.remoteAddress() as SocketAddress) : undefined;
    socket.on('message', (message, sender) => this.#arrive(message, sender));
    socket.on('error', (error) => this.report(deliveryError(codeOf(error), this.#remote, false)));
  }

  peer(address: string, port: number): Peer {
    const { family } = this.local;
    const checked = checkDestination(family, address, port);
    return { address: family === 'IPv6' ? canonical(checked) : checked, port, family };
  }

  maxPayload(peer: Peer): number {
    return maxPayloadTo(peer.address);
  }

  setBroadcast(allowed: boolean): void {
    this.#openSocket().setBroadcast(allowed);
  }

  setTtl(ttl: number): void {
    checkInteger('ttl', ttl, 1, 255);
    this.#openSocket().setTTL(ttl);
  }

  setTos(): void {
    throw new RingstackError(
      'ERR_NOT_SUPPORTED',
      'node:dgram cannot set the type of service. Use the kernel or xdp back end.',
    );
  }

  bufferSize(direction: Direction): number {
    const socket = this.#openSocket();
    return direction === 'send' ? socket.getSendBufferSize() : socket.getRecvBufferSize();
  }

  setBufferSize(direction: Direction, bytes: number): void {
    checkInteger('bytes', bytes, 1, 2 ** 31 - 1);
    if (direction === 'send') this.#openSocket().setSendBufferSize(bytes);
    else this.#openSocket().setRecvBufferSize(bytes);
  }

  stats(): SocketStats {
    return {
      datagramsSent: this.#datagramsSent,
      datagramsReceived: this.#datagramsReceived,
      // libuv makes one for each datagram, and a few more that cannot be seen from here.
      systemCalls: this.#datagramsSent + this.#datagramsReceived + this.#sendRefused,
      drops: { sendRefused: this.#sendRefused },
      counters: {},
    };
  }

  ref(): void {
    this.#socket.ref();
  }

  unref(): void {
    this.#socket.unref();
  }

  protected accepts(peer: Peer): boolean {
    return typeof peer?.address === 'string' && peer.port > 0 && peer.port <= 0xffff;
  }

  protected transmit(): boolean {
    const { queue } = this;
    // Deno has no such count.
    while (!this.#socket.getSendQueueCount?.()) {
      if (queue.waiting === 0) return true;
      const { peer, offset, length } = queue.run(0);
      // libuv keeps a buffer that it cannot send at once, and the slot is about to be reused.
      this.#sendOne(Buffer.from(queue.bytes.subarray(offset, offset + length)), peer);
      queue.shiftRun();
    }
    return false;
  }

  protected release(): void {
    this.#socket.close();
  }

  #sendOne(message: Buffer, peer: Peer): void {
    const remote = this.#remote;
    const done = (error: Error | null): void => {
      if (error) {
        this.#datagramsSent--;
        this.#refuse(codeOf(error), peer);
      }
      this.resume();
    };
    if (remote && (peer.port !== remote.port || peer.address !== remote.address)) {
      return process.nextTick(() => this.#refuse('EISCONN', peer));
    }
    this.#datagramsSent++;
    if (remote) this.#socket.send(message, done);
    else this.#socket.send(message, peer.port, peer.address, done);
  }

  #refuse(code: string, peer: Peer): void {
    this.#sendRefused++;
    // A connected socket's send fails with ECONNREFUSED for an earlier datagram's ICMP error.
    this.emit(this.onError, deliveryError(code, peer, code !== 'ECONNREFUSED'));
  }

  /** libuv reads several datagrams a turn, which become one batch. */
  #arrive(message: Buffer, { address, port, family }: RemoteInfo): void {
    let peer = this.#lastSender;
    if (peer?.port !== port || peer.address !== address) peer = this.#lastSender = { address, port, family };
    if (this.#arrivals.push({ message, peer }) === 1) setImmediate(() => this.#deliver());
  }

  #deliver(): void {
    const arrivals = this.#arrivals;
    this.#arrivals = [];
    const batch = sharedBatch();
    for (let next = 0; next < arrivals.length && !this.closed;) {
      batch.count = 0;
      for (let end = 0; next < arrivals.length && !batch.full; next++) {
        const { message, peer } = arrivals[next];
        if (end + message.length > BATCH_BYTES) break;
        batch.bytes.set(message, end);
        batch.add(end, message.length, peer);
        end += message.length;
      }
      this.#datagramsReceived += batch.count;
      this.emit(this.onBatch, batch);
    }
  }

  #openSocket(): Socket {
    if (this.closed) throw closedError();
    return this.#socket;
  }
}

/** An IPv6 address as the system writes it. */
function canonical(address: string): string {
  return address.replace(
    /^[^%]+/,
    (bare) => new NodeSocketAddress({ address: bare, family: 'ipv6' }).address,
  );
}

/** Linux trims a request that is too large, but other systems refuse it. */
function enlarge(setSize: (bytes: number) => void, wanted: number): void {
  for (let bytes = wanted; bytes >= BATCH_BYTES; bytes /= 2) {
    try {
      return setSize(bytes);
    } catch {
      continue;
    }
  }
}

export async function openDgramSocket(options: SocketOptions): Promise<UdpSocket> {
  const { port = 0, remote, remotePort } = options;
  const address = bindAddress(options);
  const ipv6 = isIPv6(address);
  const socket = createNodeSocket({
    type: ipv6 ? 'udp6' : 'udp4',
    reuseAddr: options.reuseAddress,
    ipv6Only: ipv6 && options.ipv6Only,
    // Addresses are literal, and without this every send would wait a tick for dns.lookup.
    lookup: (literal, _family, callback) => callback(null, literal, ipv6 ? 6 : 4),
  });

  let action = `bind ${formatAddress(address, port)}`;
  try {
    const listening = once(socket, 'listening');
    socket.bind({ address, port, exclusive: true });
    await listening;
    if (remote && remotePort) {
      action = `reach ${formatAddress(remote, remotePort)}`;
      const target = checkDestination(ipv6 ? 'IPv6' : 'IPv4', remote, remotePort);
      const connected = once(socket, 'connect');
      socket.connect(remotePort, target);
      await connected;
    }
  } catch (cause) {
    socket.close();
    const code = codeOf(cause);
    const advice = action.startsWith('bind') && bindAdvice(code);
    throw new RingstackError(code as Code, `cannot ${action}: ${code}${advice ? ` (${advice})` : ''}`, {
      cause,
    });
  }
  enlarge((bytes) => socket.setSendBufferSize(bytes), SOCKET_BUFFER.send);
  enlarge((bytes) => socket.setRecvBufferSize(bytes), SOCKET_BUFFER.receive);
  return new DgramSocket(socket, options);
}
