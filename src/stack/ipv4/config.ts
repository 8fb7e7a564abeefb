import type { ChecksumMode } from '../config.ts';

/** Where MACs come from: the kernel's neighbour table, our own requests, or the frames that arrive. */
export type ArpMode = 'kernel' | 'own' | 'learn';

export interface Route {
  readonly kind: 'link' | 'broadcast';
  /** Absent where the destination is a neighbour. */
  readonly gateway?: number;
  /** What a port that is bound to every address sends from. */
  readonly source: number;
  readonly mtu?: number;
}

export interface Router {
  /** Undefined unless this link leads there. What is unknown, or the route's to choose, is zero. */
  find(
    destination: number,
    source: number,
    tos: number,
    sourcePort: number,
    destinationPort: number,
  ): Route | undefined;
  /** The address to ask for a neighbour from, if the link has any. */
  sourceFor(neighbour: number): number | undefined;
}

/** What can change while the stack runs. */
export interface Ipv4Config {
  readonly router: Router;
  /** The addresses that the kernel has. The stack takes only its own ports there. */
  readonly sharedAddresses: readonly number[];
  /** The addresses that only the stack has. It answers ARP and ICMP for them. */
  readonly ownedAddresses: readonly number[];
}

export const NO_ADDRESSES: Ipv4Config = {
  router: { find: () => undefined, sourceFor: () => undefined },
  sharedAddresses: [],
  ownedAddresses: [],
};

export interface Ipv4Options {
  readonly checksum?: ChecksumMode;
  readonly arp?: ArpMode;
  readonly filter?: { allows(frame: Uint8Array, ipAt: number): boolean };
  /** With `arp: 'kernel'`: has the kernel resolve `address`. The answer goes to `Ipv4Network.neighbours`. */
  readonly askKernel?: (address: number) => void;
  /** Told when the stack starts and stops waiting for an ARP reply from `address`. */
  readonly expectReply?: (address: number, expected: boolean) => void;
}

/** The present configuration, which IPv4's parts share. */
export class Addressing {
  router: Router = NO_ADDRESSES.router;
  shared = new Set<number>();
  owned = new Set<number>();

  configure({ router, sharedAddresses, ownedAddresses }: Ipv4Config): void {
    this.router = router;
    this.shared = new Set(sharedAddresses);
    this.owned = new Set(ownedAddresses);
  }

  has(address: number): boolean {
    return this.shared.has(address) || this.owned.has(address);
  }
}

export const usesIpChecksum = ({ checksum }: Ipv4Options): boolean =>
  checksum !== 'no-ip' && checksum !== 'none';
