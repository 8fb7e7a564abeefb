import { isExiting } from '../../../shim/thread.ts';
import { checkInteger } from '../../common/arguments.ts';
import { RingstackError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import { joinSolicitedNode } from '../../linux/neighbours.ts';
import { StackPeer } from '../../stack/peer.ts';
import type { Port, Refusal } from '../../stack/port.ts';
import type { Unclaim } from '../../xsk/index.ts';
import { BaseSocket } from '../base.ts';
import {
  type DatagramBatch,
  type Direction,
  type NativeSocket,
  NO_SLOT,
  type Peer,
  type SocketAddress,
  type SocketStats,
} from '../contract.ts';
import {
  checkDestination,
  checkEcn,
  checkPayload,
  deliveryError,
  foreignPeerError,
  noSlotError,
} from '../errors.ts';
import type { KernelSocket } from '../kernel/socket.ts';
import { ANY_ADDRESS, familyOf, formatAddress, isAny, type Prefix } from './addresses.ts';
import type { HostView } from './host.ts';
import type { InterfaceUser, XdpInterface } from './interface.ts';
import { KernelPath } from './kernel-path.ts';
import { XdpMulticast } from './multicast.ts';

/** Ethernet with two tags, IPv4 and UDP. */
const LONGEST_HEADERS = 50;

interface Binding {
  readonly ownAddress: Prefix | undefined;
  readonly batchSize: number;
  readonly ipv6Only: boolean;
}

export class XdpSocket extends BaseSocket implements NativeSocket {
  readonly backend = 'xdp';
  readonly carriesEcn = true;
  readonly mode: string;
  readonly local: SocketAddress;
  readonly sendBuffer: Uint8Array;
  readonly batchSize: number;
  readonly multicast: XdpMulticast;

  readonly #interface: XdpInterface;
  readonly #user: InterfaceUser;
  readonly #kernel: NativeSocket;
  readonly #port: Port;
  readonly #kernelPath: KernelPath;
  readonly #slotSize: number;
  readonly #claims: Unclaim[] = [];
  #leaveGroup = ignore;
  #datagramsReceived = 0;
  #sendRefused = 0;

  /** `kernel` holds the port, and is closed with this socket. */
  constructor(shared: XdpInterface, kernel: KernelSocket, { ownAddress, batchSize, ipv6Only }: Binding) {
    super();
    this.mode = shared.xsk.mode;
    this.local = kernel.local;
    this.sendBuffer = shared.xsk.memory;
    this.batchSize = batchSize;
    this.#interface = shared;
    this.#kernel = kernel;
    this.#slotSize = shared.xsk.frameCapacity - LONGEST_HEADERS;
    const bound = this.#interface.parse(this.local.address);
    this.#port = shared.stack.bind({
      addresses: bound === ANY_ADDRESS.IPv6 && !ipv6Only ? [bound, ANY_ADDRESS.IPv4] : [bound],
      mapsIpv4: this.local.family === 'IPv6',
      number: this.local.port,
      batchSize,
      listener: {
        onBatch: (batch) => this.#deliver(batch),
        onDrain: () => this.#drain(),
        onUndelivered: (code, peer) => this.report(deliveryError(code, peer, false)),
        onUnsent: (code, peer, payload, ecn) => this.#handleUnsent(code, peer, payload, ecn),
      },
    });
    this.#port.sharesSenders = kernel.sharing === 'port';
    this.multicast = new XdpMulticast(shared, kernel, this.#port, ownAddress !== undefined);

    this.#kernelPath = new KernelPath(kernel, this.#port, shared);
    kernel.onBatch = (batch) => this.#deliver(this.#kernelPath.adopt(batch));
    kernel.onError = (error) => this.emit(this.onError, error);
    kernel.onDrain = () => {
      this.#kernelPath.resume();
      if (!this.#kernelPath.isBlocked) this.#drain();
    };

    this.#user = {
      ownAddress,
      servesIpv6: typeof bound === 'string',
      onAddresses: (host) => this.#claim(host),
      onRemoved: () =>
        this.report(
          new RingstackError('ENODEV', 'the interface has been removed, or moved to another namespace.'),
        ),
    };
    try {
      shared.join(this.#user);
      if (ownAddress && typeof bound === 'string')
        this.#leaveGroup = joinSolicitedNode(shared.iface.index, bound);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  peer(address: string, port: number): Peer {
    const checked = checkDestination(this.local.family, address, port);
    // The kernel knows which link a zone names.
    if (checked.includes('%')) return this.#kernelPath.toStackPeer(this.#kernel.peer(checked, port));
    return this.#port.peer(this.#interface.parse(checked), port);
  }

  maxPayload(peer: Peer): number {
    return this.#port.maxPayload(this.#checkPeer(peer));
  }

  reserve(peer: Peer): number {
    if (this.closed || this.#kernelPath.isBlocked) return NO_SLOT;
    const slot = this.#port.reserve(this.#checkPeer(peer));
    if (slot === NO_SLOT) this.#interface.driver.noteWaiting(this.#port);
    return slot;
  }

  commit(length: number, ecn = 0): void {
    if (length >>> 0 !== length || length > this.#slotSize) checkInteger('length', length, 0, this.#slotSize);
    checkEcn(ecn);
    if (!this.#port.commit(length, ecn) && !this.closed) throw noSlotError();
  }

  send(peer: Peer, bytes: Uint8Array, offset: number, length: number, ecn = 0): boolean {
    checkEcn(ecn);
    const payload = checkPayload(bytes, offset, length);
    if (this.closed || this.#kernelPath.isBlocked) return false;
    if (this.#port.send(this.#checkPeer(peer), payload, ecn)) return true;
    this.#interface.driver.noteWaiting(this.#port);
    return false;
  }

  flush(): void {
    if (this.closed) return;
    this.#interface.driver.flush(this.#port);
    this.#kernelPath.flush();
  }

  connect(peer: Peer): string {
    // The kernel has no route from an address that is ours alone.
    const source = this.#user.ownAddress ? this.local.address : this.#kernel.connect(peer);
    this.#port.remote = { address: this.#interface.parse(peer.address), port: peer.port };
    return source;
  }

  disconnect(): void {
    if (!this.#user.ownAddress) this.#kernel.disconnect();
    this.#port.remote = undefined;
  }

  setBroadcast(broadcast: boolean): void {
    this.#kernel.setBroadcast(broadcast);
    this.#port.set({ broadcast });
  }

  setTtl(ttl: number): void {
    this.#kernel.setTtl(ttl);
    this.#port.set({ ttl });
  }

  setTos(tos: number): void {
    this.#kernel.setTos(tos);
    this.#port.set({ tos });
  }

  bufferSize(direction: Direction): number {
    return this.#interface.xsk.bufferSizes[direction];
  }

  setBufferSize(direction: Direction, bytes: number): void {
    this.#kernel.setBufferSize(direction, bytes);
  }

  /** Datagrams are counted for the socket, and all else for the interface. */
  stats(): SocketStats {
    const { systemCalls, drops, counters } = this.#interface.stats();
    const kernel = this.#kernel.stats();
    return {
      datagramsSent: this.#port.datagramsSent + kernel.datagramsSent,
      datagramsReceived: this.#datagramsReceived,
      systemCalls: systemCalls + kernel.systemCalls,
      drops: {
        ...drops,
        ...kernel.drops,
        filtered: drops.filtered + this.#kernelPath.filtered,
        sendRefused: kernel.drops.sendRefused + this.#sendRefused,
      },
      counters: {
        ...counters,
        sentViaKernel: kernel.datagramsSent,
        receivedViaKernel: kernel.datagramsReceived,
      },
    };
  }

  ref(): void {
    this.#kernel.ref();
  }

  unref(): void {
    this.#kernel.unref();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    for (const unclaim of this.#claims) unclaim();
    this.#leaveGroup();
    this.multicast.close();
    this.#kernel.close();
    this.#interface.stack.unbind(this.#port);
    this.#interface.leave(this.#user);
  }

  #checkPeer(peer: Peer): StackPeer {
    if (StackPeer.belongsTo(peer, this.#port)) return peer;
    throw foreignPeerError(peer);
  }

  /** The new claims come before the old ones go, so that no datagram slips to the kernel between. */
  #claim({ networks, addresses }: HostView): void {
    const { claims } = this.#interface.xsk;
    const old = this.#claims.length;
    const held = this.#port.addresses.flatMap((bound) => {
      if (isAny(bound))
        return networks
          .map(({ address }) => address)
          .filter((address) => familyOf(address) === familyOf(bound));
      // An address that the host has lost gets no datagrams, as with a kernel socket.
      return this.#user.ownAddress || addresses.has(bound) ? [bound] : [];
    });
    try {
      for (const address of held) this.#claims.push(claims.port(formatAddress(address), this.#port.number));
    } catch (error) {
      // The program's maps are full. The kernel delivers the rest, unless the address is ours alone.
      if (this.#user.ownAddress || (error as NodeJS.ErrnoException).code !== 'E2BIG') throw error;
      this.#interface.warner.claimsAreFull();
    }
    if (this.#user.ownAddress)
      this.#claims.push(claims.address(formatAddress(this.#user.ownAddress.address)));
    for (const unclaim of this.#claims.splice(0, old)) unclaim();
  }

  #deliver(batch: DatagramBatch): void {
    if (this.closed || batch.count === 0 || isExiting()) return;
    this.#datagramsReceived += batch.count;
    this.emit(this.onBatch, batch);
  }

  #drain(): void {
    if (!isExiting()) this.emit(this.onDrain, undefined);
  }

  #handleUnsent(code: Refusal, peer: StackPeer, payload: Uint8Array, ecn: number): void {
    // The kernel cannot send from an address that it does not have, and nobody can send to port 0.
    if (code === 'ENETUNREACH' && !this.#user.ownAddress && peer.port !== 0 && !this.closed) {
      return this.#kernelPath.send(peer, payload, ecn);
    }
    this.#sendRefused++;
    this.report(deliveryError(code, peer, true));
  }
}
