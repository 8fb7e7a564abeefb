export type ChecksumMode = 'full' | 'offload' | 'no-udp' | 'no-ip' | 'none' | 'kernlike';

export const usesUdpChecksum = (mode: ChecksumMode): boolean =>
  mode === 'full' || mode === 'offload' || mode === 'no-ip';

/** What can change while the stack runs. */
export interface LinkConfig {
  readonly mac: Uint8Array;
  readonly mtu: number;
}

export interface StackOptions {
  readonly checksum?: ChecksumMode;
  readonly partialChecksums?: boolean;
}

/** What the whole stack counts. */
export class Counters {
  readonly drops = {
    badEthernet: 0,
    otherHost: 0,
    unknownEtherType: 0,
    badArp: 0,
    badDiscovery: 0,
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
    solicitationsSent: 0,
    advertisementsSent: 0,
    addressConflicts: 0,
    icmpSent: 0,
    icmpErrors: 0,
  };
}
