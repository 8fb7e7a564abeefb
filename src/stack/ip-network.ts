import type { Reassembly } from '../ip/reassembly.ts';
import { Addressing, type NetworkConfig } from './addressing.ts';
import type { Link } from './link.ts';
import type { Stats } from './network.ts';
import type { Neighbours } from './next-hop.ts';

/** The part of `Network` that is the same for both versions of IP: addresses, and the two tables. */
export abstract class IpNetwork<A> {
  abstract readonly neighbours: Neighbours<A>;
  protected abstract readonly reassembler: Reassembly;
  protected readonly addressing = new Addressing<A>();
  readonly #link: Link;

  constructor(link: Link) {
    this.#link = link;
  }

  get waiting(): number {
    return this.neighbours.waiting;
  }

  get nextTimeout(): number {
    return Math.min(this.neighbours.nextTimeout, this.reassembler.nextTimeout);
  }

  /** A newly owned address is announced, with the stack's next `poll`. */
  configure(config: NetworkConfig<A>): void {
    const newlyOwned = config.ownedAddresses.filter((address) => !this.addressing.owned.has(address));
    this.addressing.configure(config);
    this.#link.epoch++;
    this.announce(newlyOwned);
  }

  /** Corrects the caches that know an earlier holder of these addresses, or of all that are owned. */
  abstract announce(addresses?: Iterable<A>): void;

  isLocal(address: A): boolean {
    return this.addressing.has(address);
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
}
