/**
 * RFC 9000 §21.11: whoever has a connection's reset key gives its token to anyone who asks with the ID. So a key
 * belongs to one server, with its workers and its successors, and a token from any other server resets nothing.
 */
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname, networkInterfaces } from 'node:os';
import { createHash } from 'node:crypto';
import { Keyring, type Secret } from '../../crypto/keyring.ts';
import type { SocketAddress } from '../../socket/contract.ts';

interface ResetOptions {
  statelessResetKey?: Uint8Array;
  secret?: Secret;
  serverId?: number;
}

/** The first makes tokens. Nothing, if a random key will do. */
export function resetKeys(options: ResetOptions, { address, port }: SocketAddress): Uint8Array[] | undefined {
  const { statelessResetKey, secret, serverId } = options;
  if (statelessResetKey && serverId === undefined) return [statelessResetKey];
  const source = statelessResetKey ? Buffer.from(statelessResetKey) : secret;
  if (!source) return undefined;
  const server = serverId ?? `${createHash('sha256').update(thisHost()).digest('hex')} ${address}`;
  return new Keyring(source).derive(`reset ${server} ${port}`);
}

/** What tells apart the hosts, containers included, that may each listen on the same address and port. */
function thisHost(): string {
  try {
    const boot = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8');
    return `${hostname()} ${boot} ${readlinkSync('/proc/self/ns/net')}`;
  } catch {
    return `${hostname()} ${JSON.stringify(networkInterfaces())}`;
  }
}
