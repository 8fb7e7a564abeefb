import * as eth from '../eth/index.ts';
import type { Addressing, NetworkOptions } from './addressing.ts';
import type { Link } from './link.ts';
import { type Neighbours, neighboursOn } from './next-hop.ts';

/** What ARP and neighbour discovery share: the table, and how the `arp` option has it filled. */
export abstract class Resolver<A> {
  readonly table: Neighbours<A>;
  protected abstract readonly anyAddress: A;
  protected readonly link: Link;
  protected readonly addressing: Addressing<A>;
  readonly #options: NetworkOptions<A>;

  constructor(link: Link, addressing: Addressing<A>, options: NetworkOptions<A>) {
    this.link = link;
    this.addressing = addressing;
    this.#options = options;
    this.table = neighboursOn(link, {
      ask: (address) => this.#ask(address),
      settle: (address) => options.expectReply?.(address, false),
    });
  }

  /** With `arp: 'learn'`, whoever handed us a packet from `source` is the next hop towards it. */
  learn(source: A, frame: number): void {
    const { memory, now } = this.link;
    const route = this.addressing.router.find(source, this.anyAddress, 0, 0, 0);
    if (route?.kind !== 'link' || eth.headerLength(memory, frame) !== eth.HEADER_LENGTH) return;
    this.table.confirm(route.gateway ?? source, memory, frame + eth.SOURCE, now, true);
  }

  /** The address to ask for `target` from. With none, nobody asks. */
  protected sourceFor(target: A): A | undefined {
    return this.addressing.router.sourceFor(target);
  }

  /** Asks the link for the MAC of `target`. */
  protected abstract request(source: A, target: A): void;

  #ask(target: A): void {
    const { arp: mode = 'own', askKernel, expectReply } = this.#options;
    const source = this.sourceFor(target);
    if (mode === 'learn' || source === undefined) return;
    // The kernel has no address to ask from on a network that only the stack is in.
    if (mode === 'kernel' && !this.addressing.owned.has(source)) return askKernel?.(target);
    expectReply?.(target, true);
    this.request(source, target);
  }
}
