import type { Flow } from './flow.ts';
import { VlanPath } from './link.ts';
import type { Address, Network } from './network.ts';
import type { Port } from './port.ts';

/** The other end of one port's datagrams, with the flow that reaches it. */
export class StackPeer {
  readonly address: string;
  readonly port: number;
  readonly family: Network['family'];
  readonly path: Path;

  readonly #owner: Port;
  #flow: Flow | undefined = undefined;
  #epoch = -1;

  constructor(owner: Port, port: number, path: Path) {
    const { network, remote } = path;
    const isMapped = owner.mapsIpv4 && network.family === 'IPv4';
    this.address = isMapped ? `::ffff:${network.format(remote)}` : network.format(remote);
    this.port = port;
    this.family = isMapped ? 'IPv6' : network.family;
    this.#owner = owner;
    this.path = path;
  }

  static belongsTo(peer: unknown, owner: Port): peer is StackPeer {
    return peer instanceof StackPeer && peer.#owner === owner;
  }

  /** The address that it sent to, if it has sent anything. */
  get localAddress(): string | undefined {
    const { network, local } = this.path;
    return local === network.anyAddress ? undefined : network.format(local);
  }

  /** Undefined unless the stack can reach the peer. It is routed again whenever its owner's epoch changes. */
  get flow(): Flow | undefined {
    if (this.#epoch !== this.#owner.epoch) {
      this.#epoch = this.#owner.epoch;
      this.#flow = this.#owner.route(this);
    }
    return this.#flow;
  }

  matches(owner: Port, remote: Address, port: number, local: Address): boolean {
    const path = this.path;
    return path.remote === remote && this.port === port && path.local === local && this.#owner === owner;
  }
}

interface Path {
  readonly network: Network;
  readonly remote: Address;
  /** The address to send from, or the network's `anyAddress`. */
  readonly local: Address;
  readonly vlan: VlanPath | undefined;
}

const CACHE_BITS = 12;

/** A network's recent senders, so that a datagram costs no object. A new one takes the place that it hashes to. */
export class PeerCache {
  readonly #peers = new Array<StackPeer | undefined>(1 << CACHE_BITS).fill(undefined);
  readonly #network: Network;
  readonly #memory: Uint8Array;

  constructor(network: Network) {
    this.#network = network;
    this.#memory = network.link.memory;
  }

  senderOf(
    owner: Port,
    remote: Address,
    port: number,
    local: Address,
    addressSum: number,
    frame: number,
  ): StackPeer {
    const index = Math.imul(addressSum ^ (port << 16) ^ owner.number, 0x9e3779b1) >>> (32 - CACHE_BITS);
    const known = this.#peers[index];
    if (known?.matches(owner, remote, port, local) && VlanPath.matches(known.path.vlan, this.#memory, frame))
      return known;
    const path = { network: this.#network, remote, local, vlan: VlanPath.of(this.#memory, frame) };
    return (this.#peers[index] = new StackPeer(owner, port, path));
  }
}
