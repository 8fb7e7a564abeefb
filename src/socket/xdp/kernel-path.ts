/**
 * The kernel socket that reserves an xdp socket's port. It also carries what the link cannot: loopback,
 * other interfaces, broadcasts, and datagrams whose fragments went to the kernel.
 */
import { copyOf } from '../../common/bytes.ts';
import * as ipv4 from '../../ipv4/index.ts';
import * as ipv6 from '../../ipv6/index.ts';
import type { Address } from '../../stack/network.ts';
import type { StackPeer } from '../../stack/peer.ts';
import type { Port } from '../../stack/port.ts';
import * as udp from '../../udp/index.ts';
import type { DatagramBatch, Peer, UdpSocket } from '../contract.ts';
import { checkDestination } from '../errors.ts';
import { type KernelPeer, senderOf } from '../kernel/peer.ts';
import { encodeSockaddr, SOCKADDR_LENGTH } from '../kernel/sockaddr.ts';
import { Fifo } from '../queues.ts';
import { formatAddress, isAny } from '../../stack/addresses.ts';
import type { XdpInterface } from './interface.ts';

/** `struct in6_pktinfo`, which is laid out as the end of a sockaddr_in6. IPv4's is shorter. */
const PKTINFO_LENGTH = 20;
const IPV4_PKTINFO_SOURCE = 4;

interface Outgoing {
  readonly peer: Peer;
  readonly payload: Uint8Array;
  readonly ecn: number;
}

export class KernelPath {
  filtered = 0;

  readonly #kernel: UdpSocket;
  readonly #port: Port;
  readonly #interface: XdpInterface;
  readonly #bound: Address;
  readonly #kernelPeers = new WeakMap<StackPeer, Peer>();
  readonly #stackPeers = new WeakMap<Peer, StackPeer>();
  /** What the kernel had no room for. The socket takes nothing new meanwhile, so it is a batch at most. */
  readonly #backlog = new Fifo<Outgoing>();
  #hasUnflushed = false;

  constructor(kernel: UdpSocket, port: Port, shared: XdpInterface) {
    this.#kernel = kernel;
    this.#port = port;
    this.#interface = shared;
    this.#bound = this.#interface.parse(kernel.local.address);
  }

  get isBlocked(): boolean {
    return this.#backlog.length > 0;
  }

  send(to: StackPeer, payload: Uint8Array, ecn: number): void {
    const peer = this.#kernelPeers.get(to) ?? this.#toKernelPeer(to);
    this.#kernelPeers.set(to, peer);
    // It may have waited behind a neighbour, with no flush of the user's to come.
    if (!this.#hasUnflushed) queueMicrotask(() => this.flush());
    this.#hasUnflushed = true;
    if (this.isBlocked || !this.#trySend({ peer, payload, ecn }))
      this.#backlog.push({ peer, payload: copyOf(payload), ecn });
  }

  flush(): void {
    if (this.#hasUnflushed) this.#kernel.flush();
    this.#hasUnflushed = false;
  }

  /** Call it when the kernel has room again. */
  resume(): void {
    while (this.isBlocked && this.#trySend(this.#backlog.peek())) this.#backlog.shift();
    this.#kernel.flush();
  }

  /** The datagrams of a kernel batch that the firewall allows, from peers that the stack can answer. */
  adopt({ count, bytes, offsets, lengths, peers, ecn }: DatagramBatch): DatagramBatch {
    const kept = Array.from({ length: count }, (_, index) => index).filter((index) =>
      this.#allows(peers[index] as KernelPeer, lengths[index]),
    );
    this.filtered += count - kept.length;
    return {
      count: kept.length,
      bytes,
      offsets: Int32Array.from(kept, (index) => offsets[index]),
      lengths: Int32Array.from(kept, (index) => lengths[index]),
      ecn: Uint8Array.from(kept, (index) => ecn![index]),
      peers: kept.map((index) => this.toStackPeer(peers[index])),
    };
  }

  /** `peer` is the kernel socket's. */
  toStackPeer(peer: Peer): StackPeer {
    const known = this.#stackPeers.get(peer);
    if (known) return known;
    const { localAddress } = peer as KernelPeer;
    const local = localAddress === undefined ? undefined : this.#interface.parse(localAddress);
    const made = this.#port.peer(this.#interface.parse(peer.address), peer.port, local);
    this.#stackPeers.set(peer, made);
    this.#kernelPeers.set(made, peer);
    return made;
  }

  #trySend({ peer, payload, ecn }: Outgoing): boolean {
    if (this.#kernel.send(peer, payload, 0, payload.length, ecn)) return true;
    this.#kernel.flush();
    return this.#kernel.send(peer, payload, 0, payload.length, ecn);
  }

  /** An answer leaves from the address that was asked, whichever the kernel's route would choose. */
  #toKernelPeer({ port, path: { remote, local } }: StackPeer): Peer {
    // By its index, since the interface may have been renamed or removed.
    const zone = this.#interface.iface.index;
    const address = checkDestination(this.#kernel.local.family, formatAddress(remote, zone), port);
    if (isAny(local) || !isAny(this.#bound)) return this.#kernel.peer(address, port);
    const words = new Int32Array((SOCKADDR_LENGTH + PKTINFO_LENGTH) / 4);
    const bytes = Buffer.from(words.buffer);
    const info = SOCKADDR_LENGTH / 4;
    bytes.set(encodeSockaddr(address, port));
    if (typeof local === 'number') {
      bytes.writeUInt32BE(local, SOCKADDR_LENGTH + IPV4_PKTINFO_SOURCE);
      return senderOf(words, 0, info, 0);
    }
    bytes.set(encodeSockaddr(formatAddress(local, zone), 0).subarray(-PKTINFO_LENGTH), SOCKADDR_LENGTH);
    return senderOf(words, 0, 0, info);
  }

  #allows(peer: KernelPeer, length: number): boolean {
    const { firewall } = this.#interface.settings;
    if (!firewall) return true;
    const { remote, local } = this.toStackPeer(peer).path;
    const { group } = peer;
    const destination = group === undefined ? local : this.#interface.parse(group);
    return firewall.allows(headersOf(remote, peer.port, destination, this.#port.number, length), 0);
  }
}

/** The firewall reads headers, which the kernel has taken off, so they are made again. */
function headersOf(
  source: Address,
  sourcePort: number,
  destination: Address,
  destinationPort: number,
  length: number,
): Uint8Array {
  const [from, to] = [source, destination].map((address) => formatAddress(address).split('%')[0]);
  const payload = new Uint8Array(udp.HEADER_LENGTH);
  udp.emit(payload, 0, sourcePort, destinationPort, udp.HEADER_LENGTH + length);
  const isIpv4 = typeof source === 'number';
  const packet = { source: from, destination: to, protocol: ipv4.PROTOCOL_UDP, payload };
  const headers = (isIpv4 ? ipv4 : ipv6).build(packet);
  if (isIpv4) ipv4.setTotalLength(headers, 0, headers.length + length);
  else ipv6.setPayloadLength(headers, 0, payload.length + length);
  return headers;
}
