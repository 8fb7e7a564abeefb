import { lookup } from 'node:dns/promises';
import { isIP, SocketAddress } from 'node:net';
import { type Code, RingstackError, toError } from '../../common/errors.ts';
import type { NetworkOptions } from '../../socket/options.ts';

/** An IPv6 address may come in the brackets that URLs give it. */
export function withoutBrackets(hostname: string): string {
  return hostname.replace(/^\[(.*)\]$/, '$1');
}

/** The addresses of a host, as sockets spell them. IPv4 is first. */
export async function resolve(hostname: string, { backend }: NetworkOptions): Promise<string[]> {
  const host = withoutBrackets(hostname);
  if (isIP(host) === 4 || host.includes('%')) return [host];
  if (isIP(host) === 6) return [new SocketAddress({ address: host, family: 'ipv6' }).address];
  // RFC 6761 §6.3: these are loopback in both families, whatever the hosts file says.
  if (/(^|\.)localhost\.?$/i.test(host)) return backend === 'xdp' ? ['127.0.0.1'] : ['127.0.0.1', '::1'];
  try {
    const found = await lookup(host, { all: true });
    return [...new Set(found.sort((a, b) => a.family - b.family).map(({ address }) => address))];
  } catch (cause) {
    const code = (toError(cause) as NodeJS.ErrnoException).code ?? 'ENOTFOUND';
    throw new RingstackError(code as Code, `cannot resolve ${host}: ${code}`, { cause });
  }
}
