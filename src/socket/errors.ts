import type { Cluster } from 'node:cluster';
import { isIP } from 'node:net';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { ECN_BITS } from '../common/ecn.ts';
import { type Code, RingstackError } from '../common/errors.ts';
import { formatAddress, OTHER_RUNTIME } from '../common/runtime.ts';
import { type DeliveryError, MAX_PAYLOAD, type SocketAddress } from './contract.ts';

export function deliveryError(code: string, to: SocketAddress | undefined, unsent: boolean): DeliveryError {
  const peer = to && { address: to.address, port: to.port, family: to.family };
  const where = peer ? ` to ${formatAddress(peer.address, peer.port)}` : '';
  const error = new RingstackError(
    code as Code,
    `cannot ${unsent ? 'send' : 'deliver'} a datagram${where}: ${code}`,
  );
  return Object.assign(error, { peer, unsent });
}

const BIND_ADVICE: Partial<Record<string, string>> = {
  EADDRINUSE: 'another socket has that port; `ss -ulpn` shows whose it is',
  EADDRNOTAVAIL: 'no interface of this host has that address',
  EACCES: 'a port below 1024 needs root or CAP_NET_BIND_SERVICE',
  EAFNOSUPPORT: 'this host has IPv6 turned off',
  EMFILE: 'too many open files; raise `ulimit -n`',
};

/** A process with no channel to a parent never loads node:cluster. */
export const isClusterWorker = (): boolean =>
  process.send !== undefined && (process.getBuiltinModule('node:cluster') as unknown as Cluster).isWorker;

export function bindAdvice(code: string): string | undefined {
  if (code === 'UNKNOWN' && OTHER_RUNTIME?.startsWith('Deno')) return `${OTHER_RUNTIME} needs --allow-net`;
  const advice = BIND_ADVICE[code];
  if (code !== 'EADDRINUSE' || !isClusterWorker()) return advice;
  return `${advice}. The HTTP/3 servers of a cluster share one with \`serve\` of 'ringstack/workers'`;
}

export function closedError(): RingstackError {
  return new RingstackError('ERR_SOCKET_CLOSED', 'the socket is closed.');
}

export function noSlotError(): RingstackError {
  return new RingstackError('ERR_NO_SLOT', 'commit needs a slot: call reserve first.');
}

export function foreignPeerError(peer: unknown): RingstackError {
  return invalidArgument('peer', "one from this socket's batches or its `peer` method", peer);
}

/** The part of `bytes` that `send` was given. */
export function checkPayload(bytes: Uint8Array, offset: number, length: number): Uint8Array {
  checkPayloadLength(length);
  if (offset >>> 0 !== offset || length >>> 0 !== length || offset + length > bytes.length) {
    throw invalidArgument('offset and length', `within the ${bytes.length} bytes given`, [offset, length]);
  }
  return length === bytes.length ? bytes : bytes.subarray(offset, offset + length);
}

export function checkPayloadLength(length: number): void {
  if (length <= MAX_PAYLOAD) return;
  throw new RingstackError('EMSGSIZE', `a datagram holds ${MAX_PAYLOAD} bytes at most, not ${length}.`);
}

export function checkEcn(ecn: number): void {
  if ((ecn & ECN_BITS) !== ecn) checkInteger('ecn', ecn, 0, ECN_BITS);
}

export function checkAddress(name: string, value: string): void {
  if (typeof value !== 'string' || !isIP(value)) throw invalidArgument(name, 'a literal IP address', value);
}

/** Checks a destination, and returns it as a socket of `family` writes it: IPv4 is mapped into IPv6. */
export function checkDestination(family: SocketAddress['family'], address: string, port: number): string {
  checkAddress('address', address);
  checkInteger('port', port, 1, 65_535);
  const ipv6 = address.includes(':');
  if (family === 'IPv6') return ipv6 ? address : `::ffff:${address}`;
  if (ipv6)
    throw new RingstackError('EAFNOSUPPORT', `an IPv4 socket cannot reach ${address}. Bind it to "::".`);
  return address;
}
