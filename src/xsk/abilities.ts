/** Whether an interface can have jumbo frames and checksum offload, as far as that can be told without attaching. */
import { release } from 'node:os';
import { driverOf } from '../linux/ethtool.ts';
import type { Interface } from '../linux/interfaces.ts';
import { type XdpFeatures, xdpFeatures } from '../linux/xdp-features.ts';
import { JUMBO_CHUNKS, JUMBO_MTU, SINGLE_BUFFER_MTU } from './layout.ts';

export interface Abilities {
  readonly driver: string | undefined;
  readonly xdp: XdpFeatures | undefined;
  /** The kernel's. */
  readonly hasMultiBuffer: boolean;
}

export function abilitiesOf({ name, index }: Interface): Abilities {
  const xdp = xdpFeatures(index);
  // TX metadata came later, so it shows a backport too.
  const hasMultiBuffer = xdp?.txMetadata || release().localeCompare('6.6', 'en', { numeric: true }) >= 0;
  return { driver: driverOf(name), xdp, hasMultiBuffer };
}

/** The largest MTU, and what sets it. */
export function mtuLimit(abilities: Abilities, zeroCopy: boolean): { mtu: number; cause: string } {
  const { driver = 'its driver', xdp, hasMultiBuffer } = abilities;
  if (!hasMultiBuffer)
    return { mtu: SINGLE_BUFFER_MTU, cause: 'this kernel lacks the multi-buffer AF_XDP of Linux 6.6' };
  if (zeroCopy && xdp?.zeroCopy && xdp.zeroCopyBuffers < JUMBO_CHUNKS)
    return { mtu: SINGLE_BUFFER_MTU, cause: `${driver} has no multi-buffer zero-copy` };
  return { mtu: JUMBO_MTU, cause: 'a jumbo frame holds no more' };
}

/** Undefined where it can be had. A driver that lacks it would send the checksums unfinished, and say nothing. */
export function whyNoChecksumOffload(abilities: Abilities, zeroCopy: boolean): string | undefined {
  const { driver = 'its driver', xdp } = abilities;
  if (!xdp?.txMetadata) return 'this kernel lacks the TX metadata of Linux 6.8';
  if (zeroCopy) return xdp.zeroCopyChecksum ? undefined : `${driver} does not offer it in zero-copy mode`;
  // Its packets are built of the UMEM's own pages, where the kernel ignores the request or cannot finish the sum.
  return driver === 'virtio_net' ? 'the kernel does not finish checksums for virtio_net' : undefined;
}
