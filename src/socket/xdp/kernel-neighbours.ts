/** With `arp: 'kernel'`: has the kernel resolve the stack's neighbours, and passes on what it learns. */
import { performance } from 'node:perf_hooks';
import { SystemError } from '../../../shim/errors.ts';
import { parseMac } from '../../eth/index.ts';
import { findNeighbour, type Neighbour, resolveNeighbour } from '../../host/neighbours.ts';
import type { Request } from '../../host/netlink.ts';
import { formatAddress, parseAddress } from '../../ipv4/index.ts';
import type { Neighbours } from '../../stack/next-hop.ts';

export function askKernel(
  table: Neighbours<number>,
  interfaceIndex: number,
  address: number,
  ask: Request,
): void {
  try {
    resolveNeighbour(interfaceIndex, formatAddress(address), ask);
    const known = findNeighbour(interfaceIndex, formatAddress(address), ask);
    if (known?.mac) handleNeighbour(table, known);
  } catch (error) {
    // As when the link is down. It is asked again, and in the end counts as unreachable.
    if (!(error instanceof SystemError)) throw error;
  }
}

export function handleNeighbour(table: Neighbours<number>, { address, mac, state }: Neighbour): void {
  if (mac) table.confirm(parseAddress(address), parseMac(mac), 0, performance.now());
  else if (state === 'failed' || state === 'incomplete' || state === 'none')
    table.forget(parseAddress(address));
}
