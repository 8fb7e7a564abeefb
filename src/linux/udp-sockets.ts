import { readFileSync } from 'node:fs';

/** How many of the kernel's UDP sockets, of either family, are bound to `port`. Undefined if the host does not tell. */
export function countUdpSockets(port: number): number | undefined {
  const bound = new RegExp(`^ *\\d+: [\\dA-F]+:${port.toString(16).toUpperCase().padStart(4, '0')} `, 'gm');
  const countIn = (table: string): number | undefined => {
    try {
      return readFileSync(`/proc/thread-self/net/${table}`, 'latin1').match(bound)?.length ?? 0;
    } catch {
      return undefined;
    }
  };
  const ipv4 = countIn('udp');
  // A kernel without IPv6 has no table for it.
  return ipv4 === undefined ? undefined : ipv4 + (countIn('udp6') ?? 0);
}
