/** What /proc tells of this process and its network namespace. */
import { readFileSync, readlinkSync } from 'node:fs';

const CAPABILITY_BITS = { net_admin: 12, net_raw: 13, ipc_lock: 14, sys_admin: 21, bpf: 39 };
export type Capability = keyof typeof CAPABILITY_BITS;

export const XDP_CAPABILITIES: readonly Capability[] = ['net_raw', 'net_admin', 'bpf'];

/** The first group of `pattern` in a file under /proc, if both are there. */
export function readProc(path: string, pattern: RegExp): string | undefined {
  try {
    return pattern.exec(readFileSync(`/proc/${path}`, 'latin1'))?.[1];
  } catch {
    return undefined;
  }
}

export function capabilities(): Set<Capability> {
  const mask = BigInt(`0x${readProc('self/status', /^CapEff:\s*(\w+)/m) ?? 0}`);
  const names = Object.keys(CAPABILITY_BITS) as Capability[];
  return new Set(names.filter((name) => (mask >> BigInt(CAPABILITY_BITS[name])) & 1n));
}

/** Of those that AF_XDP needs. CAP_SYS_ADMIN stands in for what loading a program does. */
export function missingCapabilities(held: ReadonlySet<Capability>): Capability[] {
  return XDP_CAPABILITIES.filter((name) => !held.has(name) && !(name === 'bpf' && held.has('sys_admin')));
}

export function listCapabilities(names: readonly Capability[]): string {
  return names.map((name) => `CAP_${name.toUpperCase()}`).join(', ');
}

/** In bytes, or Infinity. */
export function memlockLimit(): number {
  return Number(readProc('self/limits', /^Max locked memory\s+(\d+)/m) ?? Infinity);
}

export const mebibytes = (bytes: number): string => `${Number((bytes / 2 ** 20).toFixed(2))} MiB`;

export function peakRssBytes(): number {
  // Linux's getrusage would count the memory of the process that spawned this one too.
  return 1024 * Number(readProc('self/status', /VmHWM:\s*(\d+)/) ?? process.resourceUsage().maxRSS);
}

/** Names the network namespace that this thread is in. */
export function networkNamespace(): string {
  return readlinkSync('/proc/thread-self/ns/net');
}

/** How many of the kernel's UDP sockets, of either family, are bound to `port`. Zero if the host does not tell. */
export function countUdpSockets(port: number): number {
  const bound = new RegExp(`^ *\\d+: [\\dA-F]+:${port.toString(16).toUpperCase().padStart(4, '0')} `, 'gm');
  const [ipv4, ipv6 = ''] = ['udp', 'udp6'].map((table) => readProc(`thread-self/net/${table}`, /(.*)/s));
  return ipv4 === undefined ? 0 : ((ipv4 + ipv6).match(bound)?.length ?? 0);
}
