/**
 * The kernel socket that reserves an xdp socket's port. It also carries what the link cannot: loopback,
 * other interfaces, broadcasts, and datagrams whose fragments went to the kernel.
 */
import { copyOf } from '../../common/bytes.ts';
import type { Firewall } from '../../filter/index.ts';
import * as ipv4 from '../../ipv4/index.ts';
import type { StackPeer } from '../../stack/peer.ts';
import type { Port } from '../../stack/port.ts';
import * as udp from '../../udp/index.ts';
import type { DatagramBatch, Peer, UdpSocket } from '../contract.ts';
import { Fifo } from '../slots/fifo.ts';
import { type KernelPeer, senderOf } from '../kernel/peer.ts';
import { encodeSockaddr, SOCKADDR_LENGTH } from '../kernel/sockaddr.ts';

/** `struct in_pktinfo`, and its `ipi_spec_dst`. */
const PKTINFO_LENGTH = 12;
const PKTINFO_SOURCE = 4;

interface Outgoing {
  readonly peer: Peer;
  readonly payload: Uint8Array;
  readonly ecn: number;
}

export class Detour {
  filtered = 0;

  readonly #kernel: UdpSocket;
  readonly #port: Port;
  readonly #firewall: Firewall | undefined;
  readonly #kernelPeers = new WeakMap<StackPeer, Peer>();
  readonly #stackPeers = new WeakMap<Peer, StackPeer>();
  /** What the kernel had no room for. The socket takes nothing new meanwhile, so it is a batch at most. */
  readonly #backlog = new Fifo<Outgoing>();
  #hasUnflushed = false;

  constructor(kernel: UdpSocket, port: Port, firewall: Firewall | undefined) {
    this.#kernel = kernel;
    this.#port = port;
    this.#firewall = firewall;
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
      peers: kept.map((index) => this.#toStackPeer(peers[index] as KernelPeer)),
    };
  }

  #trySend({ peer, payload, ecn }: Outgoing): boolean {
    if (this.#kernel.send(peer, payload, 0, payload.length, ecn)) return true;
    this.#kernel.flush();
    return this.#kernel.send(peer, payload, 0, payload.length, ecn);
  }

  /** An answer leaves from the address that was asked, whichever the kernel's route would choose. */
  #toKernelPeer({ address, port, path }: StackPeer): Peer {
    if (typeof path.local !== 'number' || path.local === ipv4.parseAddress(this.#kernel.local.address))
      return this.#kernel.peer(address, port);
    const words = new Int32Array((SOCKADDR_LENGTH + PKTINFO_LENGTH) / 4);
    const bytes = Buffer.from(words.buffer);
    bytes.set(encodeSockaddr(address, port));
    bytes.writeUInt32BE(path.local, SOCKADDR_LENGTH + PKTINFO_SOURCE);
    return senderOf(words, 0, SOCKADDR_LENGTH / 4, 0);
  }

  #toStackPeer(peer: KernelPeer): StackPeer {
    const known = this.#stackPeers.get(peer);
    if (known) return known;
    const made = this.#port.peer(ipv4.parseAddress(peer.address), peer.port, peer.localAddress);
    this.#stackPeers.set(peer, made);
    this.#kernelPeers.set(made, peer);
    return made;
  }

  /** The firewall reads headers, which the kernel has taken off, so they are made again. */
  #allows(peer: KernelPeer, length: number): boolean {
    if (!this.#firewall) return true;
    const headers = new Uint8Array(ipv4.HEADER_LENGTH + udp.HEADER_LENGTH);
    const source = ipv4.parseAddress(peer.address);
    const destination = peer.localAddress ?? ipv4.parseAddress(this.#kernel.local.address);
    ipv4.emit(headers, 0, {
      source,
      destination,
      protocol: ipv4.PROTOCOL_UDP,
      ttl: ipv4.DEFAULT_TTL,
      tos: 0,
    });
    ipv4.setTotalLength(headers, 0, headers.length + length);
    udp.emit(headers, ipv4.HEADER_LENGTH, peer.port, this.#port.number, udp.HEADER_LENGTH + length);
    return this.#firewall.allows(headers, 0);
  }
}
