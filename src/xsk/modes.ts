/** Which modes an interface has, as far as that can be told without attaching anything. */
import type { Interface } from '../linux/interfaces.ts';
import { type Abilities, mtuLimit, whyNoChecksumOffload } from './abilities.ts';

/** Why native mode would attach, and then receive nothing. Undefined where it does not. */
export function whyNativeIsDeaf({ kind }: Interface): string | undefined {
  return kind === 'bond'
    ? 'a bond runs native XDP on its ports, whose frames never reach its own queues'
    : undefined;
}

/** Whether zero-copy could do what is asked. True also on a kernel that does not tell. */
export function mayHaveZeroCopy(abilities: Abilities, mtu: number, checksumOffload = false): boolean {
  if (checksumOffload && whyNoChecksumOffload(abilities, true)) return false;
  return (abilities.xdp?.zeroCopy ?? true) && mtu <= mtuLimit(abilities, true).mtu;
}
