/** IP addresses of either family, between text and the kernel's bytes. */
import { AF_INET, AF_INET6, libc } from '../../shim/libc.ts';
import { RingstackError } from '../common/errors.ts';

export type Family = 'IPv4' | 'IPv6';

const MAX_TEXT = 46;

export function familyOf(address: string): Family {
  return address.includes(':') ? 'IPv6' : 'IPv4';
}

export function domainOf(family: Family): number {
  return family === 'IPv4' ? AF_INET : AF_INET6;
}

/** Four or sixteen bytes. A `%zone` is ignored. */
export function ipToBytes(address: string): Uint8Array {
  const family = familyOf(address);
  const bytes = new Uint8Array(family === 'IPv4' ? 4 : 16);
  if (libc().inet_pton(domainOf(family), address.split('%')[0], bytes) === 1) return bytes;
  throw new RingstackError('ERR_INVALID_ADDRESS', `${JSON.stringify(address)} is not an IP address.`);
}

export function ipToText(bytes: Uint8Array): string {
  if (bytes.length === 4) return `${bytes[0]}.${bytes[1]}.${bytes[2]}.${bytes[3]}`;
  return libc().inet_ntop(AF_INET6, bytes, Buffer.allocUnsafe(MAX_TEXT), MAX_TEXT);
}
