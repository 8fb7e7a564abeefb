import type { Firewall } from '../../filter/index.ts';
import type { QdiscOptions } from '../../qdisc/index.ts';
import type { ChecksumMode } from '../../stack/config.ts';
import type { ArpMode } from '../../stack/addressing.ts';
import type { XdpMode } from '../../xsk/setup.ts';

export type { ArpMode, ChecksumMode, XdpMode };

/** What the sockets of one interface have in common. The first sets it up, and a later one may not differ. */
export interface InterfaceOptions {
  /** xdp: `auto` takes zero-copy only where the host has no address; any other mode fails if the device refuses it. */
  xdpMode?: XdpMode;
  /** xdp: which checksums are computed and verified. Default `full`. */
  checksum?: ChecksumMode;
  /** xdp: accept UDP checksums that a virtual peer left unfinished. Default: on virtual devices only. */
  partialChecksums?: boolean;
  /** xdp: multiplies the size of every ring; a power of two. */
  ringScale?: number;
  /** xdp: multiplies the size of the TX ring alone; a power of two. */
  txRingScale?: number;
  /** xdp: where MACs come from, by ARP or neighbour discovery. Default `kernel`. */
  arp?: ArpMode;
  /** xdp: static entries, such as `{ '192.0.2.1': '02:00:00:00:00:01' }`. */
  neighbours?: Readonly<Record<string, string>>;
  /** xdp: a default route of the stack's own, in place of the host's for that family. */
  gateway?: string;
  /** xdp: write every frame sent and received to this pcap file. */
  pcap?: string;
  /** xdp: rules for what arrives, since the host's firewall does not see it. */
  firewall?: Firewall;
  /** xdp: whether those rules run in the XDP program (default) or in TypeScript. */
  firewallIn?: 'xdp' | 'stack';
  /** xdp: queue and rate-limit what the interface's sockets send. */
  qdisc?: QdiscOptions;
}

export interface XdpOptions extends InterfaceOptions {
  /** xdp: an address for the stack to own, which the kernel does not have, such as `192.0.2.9/24` or `2001:db8::9/64`. */
  ownAddress?: string;
}
