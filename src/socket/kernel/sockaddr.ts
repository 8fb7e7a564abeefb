/** sockaddr_in and sockaddr_in6. */
import { AF_INET, AF_INET6, libc } from '../../../shim/libc.ts';
import { RingstackError } from '../../common/errors.ts';
import { familyOf, ipToBytes, ipToText } from '../../linux/ip.ts';
import type { SocketAddress } from '../contract.ts';

/** The size of sockaddr_in6. The kernel takes this length for a sockaddr_in too. */
export const SOCKADDR_LENGTH = 28;
const PORT = 2;
const IPV4_ADDRESS = 4;
const IPV6_ADDRESS = 8;
const SCOPE = 24;
const IFNAMSIZ = 16;

/** The index of the interface that an address's `%zone` names, or 0. */
export function scopeOf(address: string): number {
  const zone = address.split('%').at(1);
  if (zone === undefined) return 0;
  const scope = libc().if_nametoindex(zone) || Number(zone);
  if (Number.isInteger(scope)) return scope;
  throw new RingstackError(
    'ENODEV',
    `there is no interface ${JSON.stringify(zone)}, which ${address} names.`,
  );
}

export function encodeSockaddr(address: string, port: number): Buffer {
  const bytes = Buffer.allocUnsafe(SOCKADDR_LENGTH).fill(0);
  const ipv4 = familyOf(address) === 'IPv4';
  bytes.writeUInt16LE(ipv4 ? AF_INET : AF_INET6);
  bytes.writeUInt16BE(port, PORT);
  bytes.set(ipToBytes(address), ipv4 ? IPV4_ADDRESS : IPV6_ADDRESS);
  bytes.writeUInt32LE(scopeOf(address), SCOPE);
  return bytes;
}

export function decodeSockaddr(bytes: Buffer, at = 0): SocketAddress {
  const port = bytes.readUInt16BE(at + PORT);
  if (bytes[at] === AF_INET) {
    return {
      address: ipToText(bytes.subarray(at + IPV4_ADDRESS, at + IPV4_ADDRESS + 4)),
      port,
      family: 'IPv4',
    };
  }
  const scope = bytes.readUInt32LE(at + SCOPE);
  const zone = scope ? `%${libc().if_indextoname(scope, Buffer.alloc(IFNAMSIZ)) ?? scope}` : '';
  return { address: ipToText(bytes.subarray(at + IPV6_ADDRESS, at + SCOPE)) + zone, port, family: 'IPv6' };
}
