/** What networks share of neighbours: frames wait for a MAC alike, whether ARP or neighbour discovery finds it. */
import { NEIGHBOUR_LIMITS, type NeighbourHooks, NeighbourTable } from '../arp/table.ts';
import * as eth from '../eth/index.ts';
import type { Link } from './link.ts';

/** All the fragments of a datagram must be able to wait together. */
export const MAX_FRAGMENTS = NEIGHBOUR_LIMITS.waitingPerNeighbour;
/** A neighbour that is there answers within this time. So long, a burst to it is held back and not dropped. */
const PATIENCE_MS = 100;

/** A frame that lacks only its destination MAC. */
interface HeldFrame {
  readonly frame: number;
  readonly length: number;
  readonly onUnreachable: (() => void) | undefined;
}

export type Neighbours<A> = NeighbourTable<HeldFrame, A>;

export function neighboursOn<A>(
  link: Link,
  asking: Pick<NeighbourHooks<HeldFrame, A>, 'ask' | 'settle'>,
): Neighbours<A> {
  return new NeighbourTable<HeldFrame, A>({
    ...asking,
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

export interface Hop<A> {
  readonly address: A;
  /** Set where no neighbour has to be resolved. */
  readonly mac: Uint8Array | undefined;
  readonly onUnreachable: (() => void) | undefined;
}

/** Keeps a neighbour's MAC in a flow's template of headers, and holds its frames while that is unknown. */
export class NextHop<A> {
  readonly #link: Link;
  readonly #table: Neighbours<A>;
  readonly #hop: Hop<A>;
  readonly #template: Uint8Array;
  #mac: Uint8Array | undefined = undefined;
  #resolvedAt = -Infinity;

  constructor(link: Link, table: Neighbours<A>, hop: Hop<A>, template: Uint8Array) {
    this.#link = link;
    this.#table = table;
    this.#hop = hop;
    this.#template = template;
  }

  mustWait(frames: number): boolean {
    if (this.resolve() || this.#table.room(this.#hop.address) >= frames) return false;
    return this.#link.now < (this.#table.firstAskedAt(this.#hop.address) ?? -Infinity) + PATIENCE_MS;
  }

  /** Whether the template has the MAC. The table is consulted once a batch. */
  resolve(): boolean {
    const { now } = this.#link;
    if (this.#resolvedAt === now) return true;
    const mac = this.#hop.mac ?? this.#table.resolve(this.#hop.address, now);
    if (!mac) return false;
    if (mac !== this.#mac) this.#template.set((this.#mac = mac), eth.DESTINATION);
    this.#resolvedAt = now;
    return true;
  }

  /** Takes a frame that was written while `resolve` said no. */
  hold(frame: number, length: number): void {
    const { address, onUnreachable } = this.#hop;
    if (this.#table.hold(address, { frame, length, onUnreachable })) return;
    this.#link.counters.drops.neighbourQueueFull++;
    this.#link.device.release(frame);
  }
}
