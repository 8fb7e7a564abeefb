import type { Prefix } from '../ipv4/index.ts';

export type ChecksumMode = 'full' | 'no-udp' | 'no-ip' | 'none' | 'kernlike';

/** Where MACs come from: the kernel's neighbour table, our own requests, or the frames that arrive. */
export type ArpMode = 'kernel' | 'own' | 'learn';

export interface Route extends Prefix {
  /** `elsewhere` is for destinations that this link does not lead to, the host itself among them. */
  readonly kind: 'link' | 'broadcast' | 'elsewhere';
  /** Absent where the destination is a neighbour. */
  readonly gateway?: number;
  /** What a port that is bound to every address sends from. */
  readonly source: number;
  readonly mtu?: number;
}

/** What can change while the stack runs. */
export interface LinkConfig {
  readonly mac: Uint8Array;
  readonly mtu: number;
  readonly routes: readonly Route[];
  /** The addresses that the kernel has. The stack takes only its own ports there. */
  readonly sharedAddresses: readonly number[];
  /** The addresses that only the stack has. It answers ARP and ICMP for them. */
  readonly ownedAddresses: readonly number[];
}

export interface StackOptions {
  readonly checksum?: ChecksumMode;
  readonly partialChecksums?: boolean;
  readonly arp?: ArpMode;
  readonly filter?: { allows(frame: Uint8Array, ipAt: number): boolean };
  /** With `arp: 'kernel'`: has the kernel resolve `address`. The answer goes to `Stack.neighbours`. */
  readonly askKernel?: (address: number) => void;
  /** Told when the stack starts and stops waiting for an ARP reply from `address`. */
  readonly expectReply?: (address: number, expected: boolean) => void;
}

/** What the whole stack counts. */
export class Counters {
  readonly drops = {
    badEthernet: 0,
    otherHost: 0,
    unknownEtherType: 0,
    badArp: 0,
    badIpHeader: 0,
    badIpChecksum: 0,
    badIpOptions: 0,
    sourceRouted: 0,
    badSource: 0,
    otherAddress: 0,
    filtered: 0,
    unknownProtocol: 0,
    badUdpLength: 0,
    badUdpChecksum: 0,
    partialUdpChecksum: 0,
    noPort: 0,
    badIcmp: 0,
    unusedIcmp: 0,
    icmpRateLimited: 0,
    replyUnsent: 0,
    neighbourQueueFull: 0,
    neighbourUnreachable: 0,
  };

  readonly events = {
    partialChecksums: 0,
    fragmentsSent: 0,
    datagramsReassembled: 0,
    arpRequestsSent: 0,
    arpRepliesSent: 0,
    addressConflicts: 0,
    icmpSent: 0,
    icmpErrors: 0,
  };
}
