/** What IPv4 and IPv6 do alike: addresses, routes, neighbours, and answering by ICMP. */
import { NeighbourTable } from '../arp/index.ts';
import { NOT_ECT } from '../common/ecn.ts';
import * as eth from '../eth/index.ts';
import type { Reassembly } from '../ip/reassembly.ts';
import { DEFAULT_TTL, PROTOCOL_UDP } from '../ipv4/index.ts';
import type { Flow, FlowPlan, FlowRequest, HeldFrame } from './flow.ts';
import { type Link, VlanPath } from './link.ts';
import { type Batcher, UdpInput } from './udp-input.ts';

/** IPv4's is a number, and IPv6's is the text that `formatAddress` gives. So equal addresses are `===`. */
export type Address = number | string;

export interface Route<A> {
  readonly kind: 'link' | 'broadcast';
  /** Absent where the destination is a neighbour. */
  readonly gateway?: A;
  /** What a port that is bound to every address sends from. */
  readonly source: A;
  readonly mtu?: number;
  readonly ttl?: number;
}

export interface Router<A> {
  /** Undefined unless this link leads there. What is unknown, or the route's to choose, is zero or `anyAddress`. */
  find(
    destination: A,
    source: A,
    tos: number,
    sourcePort: number,
    destinationPort: number,
  ): Route<A> | undefined;
  /** The address to ask for a neighbour from, if the link has any. */
  sourceFor(neighbour: A): A | undefined;
}

/** What can change while the stack runs. */
export interface NetworkConfig<A> {
  readonly router: Router<A>;
  /** The addresses that the kernel has. The stack takes only its own ports there. */
  readonly sharedAddresses: readonly A[];
  /** The addresses that only the stack has. It answers neighbours and ICMP for them. */
  readonly ownedAddresses: readonly A[];
  /** The link's name, which follows the `%` of a link-local address. */
  readonly zone?: string;
  /** For packets whose port and route set none. Default 64. */
  readonly ttl?: number;
  /** IPv6: how long a router's report of a path MTU is kept. Default 10 minutes. */
  readonly pathMtuMs?: number;
  /** IPv6: whether packets carry a flow label. Default false. */
  readonly flowLabels?: boolean;
}

export const NO_ADDRESSES = {
  router: { find: () => undefined, sourceFor: () => undefined },
  sharedAddresses: [],
  ownedAddresses: [],
} as const satisfies NetworkConfig<never>;

export interface Stats {
  readonly drops: Record<string, number>;
  readonly counters: Record<string, number>;
}

/** ARP, or neighbour discovery. */
export interface Resolver<A> {
  /** Asks the link for the MAC of `target`. */
  request(source: A, target: A): void;
  /** Corrects the caches that know an earlier holder of `address`. */
  announce(address: A): void;
}

export const EVERYONE = eth.parseMac(eth.BROADCAST_MAC);

/** For each family. */
export const ICMP_LIMITS = { errorsPerSecond: 100, echoesPerSecond: 1000, burst: 50 } as const;

class RateLimit {
  readonly #perMs: number;
  #tokens: number = ICMP_LIMITS.burst;
  #filledAt = -Infinity;

  constructor(perSecond: number) {
    this.#perMs = perSecond / 1000;
  }

  take(now: number): boolean {
    this.#tokens = Math.min(ICMP_LIMITS.burst, this.#tokens + (now - this.#filledAt) * this.#perMs);
    this.#filledAt = now;
    if (this.#tokens < 1) return false;
    this.#tokens--;
    return true;
  }
}

/** One version of IP on the link. */
export abstract class Network<A extends Address = Address> {
  abstract readonly anyAddress: A;
  /** Of the header in front of a datagram that it sends. */
  abstract readonly headerLength: number;
  protected abstract readonly icmpProtocol: number;
  protected abstract readonly resolver: Resolver<A>;
  protected abstract readonly reassembler: Reassembly;

  readonly family: 'IPv4' | 'IPv6';
  /** RFC 8200 §8.1: over IPv6 the UDP checksum is not optional. */
  readonly requiresChecksum: boolean;
  readonly link: Link;
  readonly udp: UdpInput;
  readonly neighbours: NeighbourTable<HeldFrame, A>;
  protected readonly filter: Link['options']['filter'];
  protected readonly learns: boolean;
  protected config: NetworkConfig<A> = NO_ADDRESSES;
  readonly #limits = {
    error: new RateLimit(ICMP_LIMITS.errorsPerSecond),
    echo: new RateLimit(ICMP_LIMITS.echoesPerSecond),
  };
  #shared = new Set<A>();
  #owned = new Set<A>();

  constructor(family: Network['family'], link: Link, batcher: Batcher) {
    this.family = family;
    this.requiresChecksum = family === 'IPv6';
    this.link = link;
    this.filter = link.options.filter;
    this.learns = link.options.arp === 'learn';
    this.udp = new UdpInput(this, batcher);
    this.neighbours = new NeighbourTable<HeldFrame, A>({
      ask: (address) => this.#ask(address),
      settle: (address) => link.options.expectReply?.(address, false),
      send({ frame, length }, mac) {
        link.memory.set(mac, frame + eth.DESTINATION);
        link.device.commit(frame, length);
      },
      fail({ frame, onUnreachable }) {
        link.counters.drops.neighbourUnreachable++;
        link.device.release(frame);
        onUnreachable?.();
      },
    });
  }

  /** When to call `handleTimeout`, or Infinity. */
  get nextTimeout(): number {
    return Math.min(this.neighbours.nextTimeout, this.reassembler.nextTimeout);
  }

  abstract format(address: A): string;
  protected abstract makeFlow(plan: FlowPlan<A>): Flow | undefined;

  /** A newly owned address is announced, with the stack's next `poll`. */
  configure(config: NetworkConfig<A>): void {
    const newlyOwned = config.ownedAddresses.filter((address) => !this.owns(address));
    this.config = { zone: this.config.zone, ...config };
    this.#shared = new Set(config.sharedAddresses);
    this.#owned = new Set(config.ownedAddresses);
    this.link.epoch++;
    this.announce(newlyOwned);
  }

  announce(addresses: Iterable<A> = this.#owned): void {
    for (const address of addresses) this.resolver.announce(address);
  }

  isOfFamily(address: Address): boolean {
    return typeof address === typeof this.anyAddress;
  }

  owns(address: A): boolean {
    return this.#owned.has(address);
  }

  isLocal(address: A): boolean {
    return this.#shared.has(address) || this.#owned.has(address);
  }

  /** Undefined unless the stack can send it on this link. Good until the link's epoch changes. */
  route(request: FlowRequest<A>, protocol = PROTOCOL_UDP): Flow | undefined {
    const { destination, tos, sourcePort, destinationPort, vlan } = request;
    if (vlan && !this.isLocal(request.source)) return undefined;
    const route: Route<A> | undefined = vlan
      ? { kind: 'link', source: request.source }
      : this.config.router.find(destination, request.source, tos, sourcePort, destinationPort);
    if (!route) return undefined;
    const source = request.source === this.anyAddress ? route.source : request.source;
    // From a shared address a broadcast is the kernel's to send, so that the host's own sockets hear it too.
    if (route.kind === 'broadcast' && !this.owns(source)) return undefined;
    return this.makeFlow({
      request,
      protocol,
      source,
      ttl: request.ttl ?? route.ttl ?? this.config.ttl ?? DEFAULT_TTL,
      mtu: Math.min(this.link.mtu, route.mtu ?? Infinity),
      nextHop: route.gateway ?? destination,
      mac: route.kind === 'broadcast' ? EVERYONE : vlan?.mac,
    });
  }

  handleTimeout(now: number): void {
    this.neighbours.handleTimeout(now);
    this.reassembler.handleTimeout(now);
  }

  stats(): Stats {
    const { reassembler, neighbours } = this;
    return {
      drops: { ...reassembler.drops },
      counters: {
        neighbours: neighbours.size,
        framesAwaitingNeighbours: neighbours.waiting,
        reassemblyDatagrams: reassembler.heldDatagrams,
        reassemblyBytes: reassembler.heldBytes,
      },
    };
  }

  /** With `arp: 'learn'`, whoever handed us a packet from `source` is the next hop towards it. */
  protected learn(source: A, frame: number): void {
    const { memory, now } = this.link;
    const route = this.config.router.find(source, this.anyAddress, 0, 0, 0);
    if (route?.kind !== 'link' || eth.headerLength(memory, frame) !== eth.HEADER_LENGTH) return;
    this.neighbours.confirm(route.gateway ?? source, memory, frame + eth.SOURCE, now, true);
  }

  /**
   * Whether the stack may report an error about the packet in `frame`. For a shared address that is the kernel's
   * job, and nobody answers a link-layer group (RFC 1122 §3.2.2, RFC 4443 §2.4).
   */
  protected mayRefuse(frame: number, destination: A): boolean {
    return this.owns(destination) && !eth.isGroupMac(this.link.memory, frame + eth.DESTINATION);
  }

  /** Sends the ICMP message that `build` makes, in answer to the packet in `frame`. */
  protected answer(
    kind: 'error' | 'echo',
    frame: number,
    source: A,
    destination: A,
    build: () => Uint8Array,
  ): void {
    const { counters, memory, now } = this.link;
    if (!this.#limits[kind].take(now)) return void counters.drops.icmpRateLimited++;
    const vlan = VlanPath.of(memory, frame);
    const request = { source, destination, sourcePort: 0, destinationPort: 0, tos: 0, vlan };
    const flow = this.route(request, this.icmpProtocol);
    const bytes = build();
    const frames = flow && !flow.isBroadcast && this.link.reserveFrames(flow.framesFor(bytes.length));
    if (!frames) return void counters.drops.replyUnsent++;
    flow.sendCopy(frames, bytes, NOT_ECT);
    counters.events.icmpSent++;
  }

  #ask(target: A): void {
    const { arp = 'own', askKernel, expectReply } = this.link.options;
    // ARP can ask from no address at all.
    const source =
      this.config.router.sourceFor(target) ?? (this.family === 'IPv4' ? this.anyAddress : undefined);
    if (arp === 'learn' || source === undefined) return;
    // The kernel has no address to ask from on a network that only the stack is in.
    if (arp === 'kernel' && !this.owns(source)) return askKernel?.(target);
    expectReply?.(target, true);
    this.resolver.request(source, target);
  }
}
