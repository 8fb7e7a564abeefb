/** What the xdp back end tells the operator, because nothing else would show it. */
import type { XskDevice } from '../../xsk/index.ts';
import type { ChecksumMode } from './options.ts';

const CHECK_INTERVAL_MS = 1000;

export function warnOfInvalidChecksums(mode: ChecksumMode): void {
  if (mode === 'full' || mode === 'no-udp') return;
  process.emitWarning(
    `checksum mode ${mode} puts invalid checksums on the wire. It works only with a ringstack peer that asks for it too.`,
    { code: 'RINGSTACK_INVALID_CHECKSUMS' },
  );
}

/** Frames that GSO or GRO merged never reach a ring, so only a counter tells. Returns how to stop watching. */
export function watchForMergedFrames(device: XskDevice, iface: string): () => void {
  const timer = setInterval(() => {
    if (device.stats().oversized === 0) return;
    clearInterval(timer);
    process.emitWarning(
      `${iface} is handing XDP frames longer than its MTU, which are dropped. Use native mode, or turn the merging off: ` +
        `\`ethtool -K ${iface} gro off lro off\`, and at the other end of a veth \`ethtool -K PEER tx-udp-segmentation off\`.`,
      { code: 'RINGSTACK_MERGED_FRAMES' },
    );
  }, CHECK_INTERVAL_MS).unref();
  return () => clearInterval(timer);
}
