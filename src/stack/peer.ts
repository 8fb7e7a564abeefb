import { formatAddress } from '../ipv4/index.ts';
import type { Flow } from './flow.ts';
import { VlanPath } from './link.ts';
import type { Port } from './port.ts';

/** The other end of one port's datagrams, with the flow that reaches it. */
export class StackPeer {
  readonly address: string;
  readonly port: number;
  readonly family = 'IPv4';

  readonly #owner: Port;
  readonly #remote: number;
  readonly #local: number;
  readonly #vlan: VlanPath | undefined;
  #flow: Flow | undefined = undefined;
  #epoch = -1;

  /** `local` is the address to send from, or `ANY_ADDRESS`. */
  constructor(owner: Port, remote: number, port: number, local: number, vlan?: VlanPath) {
    this.address = formatAddress(remote);
    this.port = port;
    this.#owner = owner;
    this.#remote = remote;
    this.#local = local;
    this.#vlan = vlan;
  }

  static belongsTo(peer: unknown, owner: Port): peer is StackPeer {
    return peer instanceof StackPeer && peer.#owner === owner;
  }

  /** Undefined unless the stack can reach the peer. It is routed again whenever its port's epoch changes. */
  get flow(): Flow | undefined {
    if (this.#epoch !== this.#owner.epoch) {
      this.#epoch = this.#owner.epoch;
      this.#flow = this.#owner.route(this, this.#remote, this.#local, this.#vlan);
    }
    return this.#flow;
  }

  matches(owner: Port, remote: number, port: number, local: number, frame: Uint8Array, at: number): boolean {
    const sameEnds = this.#remote === remote && this.port === port && this.#local === local;
    return sameEnds && this.#owner === owner && VlanPath.matches(this.#vlan, frame, at);
  }
}

const CACHE_BITS = 12;

/** Recent senders, so that a datagram costs no object. A new one simply takes the place that it hashes to. */
export class PeerCache {
  readonly #peers = new Array<StackPeer | undefined>(1 << CACHE_BITS).fill(undefined);

  senderOf(
    owner: Port,
    remote: number,
    port: number,
    local: number,
    frame: Uint8Array,
    at: number,
  ): StackPeer {
    const index = Math.imul(remote ^ (port << 16) ^ owner.number, 0x9e3779b1) >>> (32 - CACHE_BITS);
    const known = this.#peers[index];
    if (known?.matches(owner, remote, port, local, frame, at)) return known;
    return (this.#peers[index] = new StackPeer(owner, remote, port, local, VlanPath.of(frame, at)));
  }
}
