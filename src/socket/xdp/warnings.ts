/** What the xdp back end tells the operator, because nothing else would show it. */
import type { Interface } from '../../host/interfaces.ts';
import { formatAddress } from '../../ipv4/index.ts';
import { largestMtu } from '../../xsk/layout.ts';
import type { HostView } from './host-view.ts';
import type { ChecksumMode } from './options.ts';
import type { InterfaceStats } from './stats.ts';

const CHECK_INTERVAL_MS = 1000;

export function warnOfInvalidChecksums(mode: ChecksumMode): void {
  if (mode === 'full' || mode === 'no-udp') return;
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
  readonly #frameSize: number;
  readonly #timer: NodeJS.Timeout;

  constructor(frameSize: number, look: () => [Interface, InterfaceStats]) {
    this.#frameSize = frameSize;
    let oversized = 0;
    this.#timer = setInterval(() => {
      const [iface, stats] = look();
      // With an MTU past the frames' size, that is the likelier cause, and has had its own warning.
      const merges = stats.drops.oversized > oversized && iface.mtu <= largestMtu(frameSize);
      oversized = stats.drops.oversized;
      this.#give(ofCounters(iface.name, stats, merges));
    }, CHECK_INTERVAL_MS).unref();
  }

  checkHost({ iface, addresses }: HostView, owned: readonly number[]): void {
    const warnings: Warnings = owned
      .filter((address) => addresses.has(address))
      .map((address) => [
        'RINGSTACK_ADDRESS_CONFLICT',
        `the host has been given ${formatAddress(address)}, which ringstack owns on ${iface.name}, so the host gets none of its packets there. ` +
          'Remove it from the host, or leave ownAddress out to share it.',
      ]);
    if (iface.mtu > largestMtu(this.#frameSize)) {
      warnings.push([
        'RINGSTACK_MTU_RAISED',
        `the MTU of ${iface.name} has been raised past the ${largestMtu(this.#frameSize)} bytes that its AF_XDP frames were sized for. ` +
          'Longer packets arrive by way of the kernel, or are dropped if their address is an owned one. Close its sockets and open them again.',
      ]);
    }
    this.#give(warnings);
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
