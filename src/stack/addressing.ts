/** How a network of either family is configured. */

/** Where MACs come from: the kernel's neighbour table, our own requests, or the frames that arrive. */
export type ArpMode = 'kernel' | 'own' | 'learn';

export interface Route<A> {
  readonly kind: 'link' | 'broadcast';
  /** Absent where the destination is a neighbour. */
  readonly gateway?: A;
  /** What a port that is bound to every address sends from. */
  readonly source: A;
  readonly mtu?: number;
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
}

export const NO_ADDRESSES = {
  router: { find: () => undefined, sourceFor: () => undefined },
  sharedAddresses: [],
  ownedAddresses: [],
} as const satisfies NetworkConfig<never>;

export interface NetworkOptions<A> {
  readonly arp?: ArpMode;
  readonly filter?: { allows(frame: Uint8Array, ipAt: number): boolean };
  /** With `arp: 'kernel'`: has the kernel resolve `address`. The answer goes to the network's `neighbours`. */
  readonly askKernel?: (address: A) => void;
  /** Told when the stack starts and stops waiting for the answer of the neighbour `address`. */
  readonly expectReply?: (address: A, expected: boolean) => void;
}

/** The present configuration, which a network's parts share. */
export class Addressing<A> {
  router: Router<A> = NO_ADDRESSES.router;
  shared = new Set<A>();
  owned = new Set<A>();
  zone: string | undefined = undefined;

  configure({ router, sharedAddresses, ownedAddresses, zone = this.zone }: NetworkConfig<A>): void {
    this.router = router;
    this.shared = new Set(sharedAddresses);
    this.owned = new Set(ownedAddresses);
    this.zone = zone;
  }

  has(address: A): boolean {
    return this.shared.has(address) || this.owned.has(address);
  }
}
