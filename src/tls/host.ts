import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { invalidOption } from './session.ts';

const MAX_NAME_LENGTH = 253;

/** As certificates spell it: an address with no brackets or zone, or an ASCII name with no final dot. */
export function canonicalHost(host: unknown, option: string): string {
  const given = typeof host === 'string' ? host : '';
  const address = given.replace(/^\[(.*)\]$/, '$1').replace(/%.*/, '');
  if (isIP(address) === 4) return address;
  if (isIP(address) === 6) return domainToASCII(`[${address}]`).slice(1, -1);
  // domainToASCII would drop the rest of a URL without a word.
  const name = /[/\\?#\s]/.test(given) ? '' : domainToASCII(given).replace(/\.$/, '');
  if (name.length <= MAX_NAME_LENGTH && /^[\w-]+(\.[\w-]+)*$/.test(name)) return name;
  throw invalidOption(`${option} must be a host name or an IP address, but is ${JSON.stringify(host)}.`);
}
