/** The public `Stack`: the stack of src/stack with fixed addresses and routes, run by the event loop. */
import { checkInteger, invalidArgument } from '../../common/arguments.ts';
import { RingstackError } from '../../common/errors.ts';
import { STACK_OPTIONS, warnOfUnknownOptions } from '../../common/known-options.ts';
import { formatAddress as formatWithPort, ignore, MAX_TIMER_MS } from '../../common/runtime.ts';
import type { Device } from '../../device/device.ts';
import { capture } from '../../device/pcap.ts';
import {
  ANY_ADDRESS,
  familyOf,
  formatAddress,
  isAny,
  parseAddress,
  withoutZone,
} from '../../stack/addresses.ts';
import { type Host, type HostOptions, readHost } from '../../stack/fixed-host.ts';
import type { Address } from '../../stack/network.ts';
import { Stack as Layers } from '../../stack/stack.ts';
import type { Peer, SocketAddress, SocketStats, UdpSocket } from '../contract.ts';
import { checkDestination } from '../errors.ts';
import { DEFAULT_BATCH } from '../options.ts';
import { StackDriver } from './driver.ts';
import { linkStats, PortSocket } from './port-socket.ts';

/** RFC 6335 §6: the dynamic ports. */
const FIRST_FREE_PORT = 49_152;
const FREE_PORTS = 65_536 - FIRST_FREE_PORT;
const DEVICE_METHODS = [
  'reserve',
  'commit',
  'release',
  'flush',
  'receive',
  'stats',
  'close',
  'onReadable',
] as const;

/** The options of `new Stack`. */
export interface StackOptions extends HostOptions {
  /** Accept UDP checksums that were left for a NIC to finish, as Linux sends them over a veth. Default false. */
  partialChecksums?: boolean;
  /** A file to write every frame to, as the stack sends or receives it. */
  pcap?: string;
}

/** The options of `Stack.bind`. */
export interface BindOptions {
  /** One of the stack's addresses. Default: the first. `0.0.0.0` is all of IPv4's, and `::` is all of both families. */
  address?: string;
  /** Default 0: any free port. */
  port?: number;
}

/** What a stack's sockets share. */
interface Parts {
  readonly host: Host;
  readonly layers: Layers;
  readonly driver: StackDriver;
  readonly device: Device;
  readonly sockets: Set<StackSocket>;
}

function checkDevice(device: Device): void {
  if (Array.isArray(device))
    throw new RingstackError(
      'ERR_INVALID_ARG_VALUE',
      'device must be a Device, such as one end of a link, not an array.',
    );
  if (!(device?.memory instanceof Uint8Array))
    throw invalidArgument('device', 'a Device, with its memory', device);
  checkInteger("the device's frameCapacity", device.frameCapacity, 128, device.memory.length);
  for (const name of DEVICE_METHODS) {
    const type = typeof device[name];
    if (type !== 'function') throw invalidArgument(`the type of the device's ${name}`, 'function', type);
  }
}

/**
 * One host on a link. It answers ARP, neighbour discovery and pings for its addresses, and gives UDP sockets. It runs
 * by itself on the event loop.
 */
export class Stack {
  readonly #parts: Parts;
  #portsTried = 0;
  #turn: NodeJS.Immediate | undefined = undefined;
  #closing: Promise<void> | undefined = undefined;

  /** It takes `device` over: it sets its `onReadable`, and closes it in the end. */
  constructor(device: Device, options: StackOptions) {
    warnOfUnknownOptions('Stack', options, STACK_OPTIONS);
    checkDevice(device);
    const host = readHost(options ?? {});
    const { pcap, partialChecksums } = options;
    if (pcap !== undefined && typeof pcap !== 'string') throw invalidArgument('pcap', "a file's path", pcap);
    const recorded = pcap === undefined ? device : capture(device, pcap);
    const layers = new Layers(recorded, host, { partialChecksums });
    for (const network of layers.networks) network.configure(host[network.family]);
    this.#parts = { host, layers, driver: new StackDriver(layers), device: recorded, sockets: new Set() };
    device.onReadable = this.#queueTurn;
    this.#queueTurn();
  }

  /** Opens a UDP socket. Like any socket, it keeps the process alive until it is closed or `unref` is called. */
  bind(options: BindOptions = {}): UdpSocket {
    warnOfUnknownOptions('bind', options, { address: true, port: true });
    if (this.#closing) throw new RingstackError('ERR_SOCKET_CLOSED', 'cannot bind: the stack is closed.');
    const own = this.#parts.host.addresses;
    const address = options.address === undefined ? own[0] : parseAddress(options.address, 'address');
    const asked = checkInteger('port', options.port ?? 0, 0, 65_535);
    const failure = `cannot bind ${formatWithPort(formatAddress(address), asked)}`;
    if (!isAny(address) && !own.includes(address))
      throw new RingstackError('EADDRNOTAVAIL', `${failure}: the stack does not have that address.`);

    const addresses = address === ANY_ADDRESS.IPv6 ? [address, ANY_ADDRESS.IPv4] : [address];
    const rivals = [...this.#parts.sockets].filter((socket) => socket.overlaps(addresses));
    const taken = new Set(rivals.map(({ local }) => local.port));
    for (let tries = asked ? 1 : FREE_PORTS; tries > 0; tries--) {
      const port = asked || FIRST_FREE_PORT + (this.#portsTried++ % FREE_PORTS);
      if (!taken.has(port)) return new StackSocket(this.#parts, addresses, port);
    }
    throw new RingstackError(
      'EADDRINUSE',
      `${failure}: ${asked ? 'another socket has it' : 'no port is free'}.`,
    );
  }

  /** What the stack and its device have dropped, by reason, and what else they count. */
  stats(): Pick<SocketStats, 'drops' | 'counters'> {
    const { drops, counters } = linkStats(this.#parts.layers, this.#parts.device);
    return { drops, counters };
  }

  /** Closes its sockets at once, and its device when what they flushed has left, or after a second. */
  close(): Promise<void> {
    const { driver, device, sockets } = this.#parts;
    for (const socket of sockets) socket.close();
    return (this.#closing ??= new Promise<void>((resolve) => driver.linger(resolve)).then(() => {
      driver.stop();
      device.close();
    }));
  }

  /** A device may call this from anywhere, even from inside the stack's own call of `flush`. */
  readonly #queueTurn = (): void => void (this.#turn ??= setImmediate(this.#runTurn));

  readonly #runTurn = (): void => {
    this.#turn = undefined;
    // The turn's time may have run out with frames left, of which the device need not tell again.
    if (this.#parts.driver.receive(1, 1) > 0) this.#queueTurn();
  };
}

class StackSocket extends PortSocket implements UdpSocket {
  readonly backend = 'custom';
  readonly mode = 'stack';
  readonly local: SocketAddress;

  readonly #parts: Parts;
  /** A device in memory has nothing that keeps the process alive. */
  readonly #keepAlive = setInterval(ignore, MAX_TIMER_MS);

  constructor(parts: Parts, addresses: readonly Address[], port: number) {
    const family = familyOf(addresses[0]);
    const options = { addresses, number: port, mapsIpv4: family === 'IPv6', batchSize: DEFAULT_BATCH };
    super(parts.layers, parts.driver, parts.device, options);
    this.local = { address: formatAddress(addresses[0]), port, family };
    this.#parts = parts;
    parts.sockets.add(this);
    // As in Linux, only a socket that is bound to every address hears broadcasts.
    if (isAny(addresses[0]))
      for (const all of parts.host.broadcastAddresses) this.port.groups.set(all, new Set());
  }

  overlaps(addresses: readonly Address[]): boolean {
    return this.port.addresses.some((own) =>
      addresses.some(
        (other) => familyOf(own) === familyOf(other) && (own === other || isAny(own) || isAny(other)),
      ),
    );
  }

  peer(address: string, port: number): Peer {
    return this.port.peer(withoutZone(checkDestination(this.local.family, address, port)), port);
  }

  setBroadcast(broadcast: boolean): void {
    this.port.set({ broadcast });
  }

  setTtl(ttl: number): void {
    this.port.set({ ttl: checkInteger('ttl', ttl, 1, 255) });
  }

  setTos(tos: number): void {
    this.port.set({ tos: checkInteger('tos', tos, 0, 255) });
  }

  bufferSize(): number {
    return this.sendBuffer.length;
  }

  /** The device's memory is all that there is. */
  setBufferSize(): void {}

  stats(): SocketStats {
    const stats = linkStats(this.#parts.layers, this.#parts.device);
    return {
      ...stats,
      datagramsSent: this.port.datagramsSent,
      datagramsReceived: this.datagramsReceived,
      drops: { ...stats.drops, sendRefused: this.sendRefused },
    };
  }

  ref(): void {
    this.#keepAlive.ref();
  }

  unref(): void {
    this.#keepAlive.unref();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.#keepAlive);
    this.#parts.sockets.delete(this);
    this.#parts.layers.unbind(this.port);
  }
}
