/** What a worker's server is given ready-made by its primary process. No part of the public interface. */
import type { Share } from '../xsk/share.ts';

/** Names the option. */
export const LENT = Symbol('lent');

export interface Lent {
  /** The descriptors of a bound socket and a listening one, which their users close. */
  readonly udp: number;
  readonly tcp: number | undefined;
  readonly xdp: Share | undefined;
}

export function lentIn(options: object): Lent | undefined {
  return (options as { [LENT]?: Lent })[LENT];
}
