/** Which modes an interface has, as far as that can be told without attaching anything. */
import type { Interface } from '../host/interfaces.ts';
import { xdpFeatures } from '../host/xdp-features.ts';

/** Why native mode would attach, and then receive nothing. Undefined where it does not. */
export function whyNativeIsDeaf({ kind }: Interface): string | undefined {
  return kind === 'bond'
    ? 'a bond runs native XDP on its ports, whose frames never reach its own queues'
    : undefined;
}

/** True also on a kernel that does not tell. */
export function mayHaveZeroCopy({ index }: Interface): boolean {
  return xdpFeatures(index)?.zeroCopy ?? true;
}
