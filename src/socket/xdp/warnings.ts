/** What the xdp back end tells the operator, because nothing else would show it. */
import { type Firewall, OVERLOOKS_IPV6 } from '../../filter/firewall.ts';
import type { Interface } from '../../linux/interfaces.ts';
import type { Address } from '../../stack/network.ts';
import { formatAddress } from './addresses.ts';
import type { HostView } from './host-view.ts';
import type { ChecksumMode } from './options.ts';
import type { InterfaceStats } from './stats.ts';

const CHECK_INTERVAL_MS = 1000;

export function warnOfInvalidChecksums(mode: ChecksumMode): void {
  if (mode === 'full' || mode === 'offload' || mode === 'no-udp') return;
  process.emitWarning(
    `checksum mode ${mode} puts invalid checksums on the wire. It works only with a ringstack peer that asks for it too.`,
    { code: 'RINGSTACK_INVALID_CHECKSUMS' },
  );
}

/** Warnings by their codes. */
type Warnings = [code: string, message: string][];

/** Gives each warning once. Most losses reach no ring and no socket, so only a counter tells of them. */
export class Warner {
  readonly #given = new Set<string>();
  readonly #largestMtu: number;
  readonly #timer: NodeJS.Timeout;
  #ipv6Firewall: Firewall | undefined = undefined;

  constructor(largestMtu: number, look: () => [Interface, InterfaceStats]) {
    this.#largestMtu = largestMtu;
    let oversized = 0;
    this.#timer = setInterval(() => {
      const [iface, stats] = look();
      // With an MTU past the frames' size, that is the likelier cause, and has had its own warning.
      const merges = stats.drops.oversized > oversized && iface.mtu <= largestMtu;
      oversized = stats.drops.oversized;
      this.#give(ofCounters(iface.name, stats, merges));
      this.checkIpv6Firewall(iface.name, this.#ipv6Firewall);
    }, CHECK_INTERVAL_MS).unref();
  }

  checkHost({ iface, addresses }: HostView, owned: readonly Address[]): void {
    const warnings: Warnings = owned
      .filter((address) => addresses.has(address))
      .map((address) => [
        'RINGSTACK_ADDRESS_CONFLICT',
        `the host has been given ${formatAddress(address)}, which ringstack owns on ${iface.name}, so the host gets none of its packets there. ` +
          'Remove it from the host, or leave ownAddress out to share it.',
      ]);
    if (iface.mtu > this.#largestMtu) {
      warnings.push([
        'RINGSTACK_MTU_RAISED',
        `the MTU of ${iface.name} has been raised past the ${this.#largestMtu} bytes that its AF_XDP frames were sized for. ` +
          'Longer packets arrive by way of the kernel, or are dropped if their address is an owned one. Close its sockets and open them again.',
      ]);
    }
    this.#give(warnings);
  }

  /** It is checked again each second, since its rules can be replaced. */
  checkIpv6Firewall(iface: string, firewall: Firewall | undefined): void {
    this.#ipv6Firewall = firewall;
    if (!firewall?.[OVERLOOKS_IPV6]) return;
    const message =
      `the firewall on ${iface} drops IPv4 addresses and names no IPv6 one, yet lets IPv6 in to a socket that serves it. ` +
      'Add rules for IPv6, such as `drop from ::/0` or `allow from ::/0`, or bind to an IPv4 address.';
    this.#give([['RINGSTACK_FIREWALL_IPV6', message]]);
  }

  claimsAreFull(iface: string): void {
    const message =
      `${iface} has more addresses or ports in use than the XDP program can list. Datagrams for the rest arrive by way of the kernel. ` +
      'Bind to the addresses that need the speed.';
    this.#give([['RINGSTACK_CLAIMS_FULL', message]]);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #give(warnings: Warnings): void {
    for (const [code, message] of warnings) {
      if (!this.#given.has(code)) process.emitWarning(message, { code });
      this.#given.add(code);
    }
  }
}

function ofCounters(iface: string, { drops, counters }: InterfaceStats, merges: boolean): Warnings {
  const warnings: Warnings = [];
  if (merges) {
    warnings.push([
      'RINGSTACK_MERGED_FRAMES',
      `${iface} is handing XDP frames longer than its MTU, which are dropped. Unless a peer has a larger MTU, use native mode, or turn the merging off: ` +
        `\`ethtool -K ${iface} gro off lro off\`, and at the other end of a veth \`ethtool -K PEER tx-udp-segmentation off\`.`,
    ]);
  }
  if (drops.partialUdpChecksum > 0) {
    warnings.push([
      'RINGSTACK_PARTIAL_CHECKSUMS',
      `${iface} is receiving datagrams whose checksums a virtual peer left unfinished, which are dropped. ` +
        'Set partialChecksums, or at the peer `ethtool -K PEER tx off`.',
    ]);
  }
  if (counters.unboundQueue > 0) {
    warnings.push([
      'RINGSTACK_QUEUES_ADDED',
      `${iface} has gained receive queues. Their packets arrive by way of the kernel, or are lost if their address is an owned one. ` +
        'Close its sockets and open them again.',
    ]);
  }
  return warnings;
}
