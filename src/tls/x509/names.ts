/** Whether a certificate that is sound is also that of the server that we meant. */
import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import tls, { type DetailedPeerCertificate } from 'node:tls';
import { domainToASCII } from 'node:url';
import { toError } from '../../common/errors.ts';
import { OTHER_RUNTIME } from '../../common/runtime.ts';
import * as ipv4 from '../../ipv4/address.ts';
import * as ipv6 from '../../ipv6/address.ts';
import { invalidOption } from '../session.ts';
import { uint } from '../wire.ts';
import { DNS_NAME, fieldsOf, IP_ADDRESS, namesOf, textOf } from './fields.ts';
import { refuse } from './refusals.ts';

/** As in node:tls: returns an error to refuse the server. */
export type IdentityCheck = (hostname: string, certificate: DetailedPeerCertificate) => Error | undefined;

/** RFC 9525 §6.3: a wildcard is the whole first label. As in node:tls, two more must follow it. */
function spellingsOf(host: string): string[] {
  const [, ...parent] = host.split('.');
  const names = parent.length < 2 ? [host] : [host, ['*', ...parent].join('.')];
  return names.flatMap((name) => [name, `${name}.`]);
}

export const addressBytes = (address: string): Uint8Array =>
  isIP(address) === 4 ? uint(4, ipv4.parseAddress(address)) : ipv6.parseAddress(address);

function isNamedByOpenSsl(leaf: X509Certificate, host: string): boolean {
  // OpenSSL's own wildcards would refuse names with an underscore.
  const has = (name: string): boolean => leaf.checkHost(name, { wildcards: false }) !== undefined;
  return isIP(host) ? leaf.checkIP(host) !== undefined : spellingsOf(host).some(has);
}

/** By the very names that `OwnValidator` has held to the constraints of their CAs. */
function isNamedInDer(leaf: X509Certificate, host: string): boolean {
  return namesOf(fieldsOf(leaf.raw), true).some((name) =>
    isIP(host)
      ? name.tag === IP_ADDRESS && Buffer.compare(name.contents, addressBytes(host)) === 0
      : name.tag === DNS_NAME && spellingsOf(host).includes(textOf(name)),
  );
}

export function checkHost(leaf: X509Certificate, host: string): void {
  if ((OTHER_RUNTIME ? isNamedInDer : isNamedByOpenSsl)(leaf, host)) return;
  throw refuse('WRONG_HOST', `not ${host} but ${leaf.subjectAltName ?? leaf.subject}`);
}

/** A program may have replaced it before this module loaded, so it is known by Node's error code in its source. */
const nodeCheck = [tls.checkServerIdentity].find((check) =>
  String(check).includes('new ERR_TLS_CERT_ALTNAME_INVALID('),
);

/**
 * `checkHost` stands in for Node's own check. What a program has put in its place as `tls.checkServerIdentity`
 * is node:tls's default. It is asked too, but only one that is `given` switches `checkHost` off.
 */
export function identityRules(
  given: IdentityCheck | undefined,
  verifies: boolean,
): { checksName: boolean; ownCheck?: IdentityCheck } {
  if (given && given !== tls.checkServerIdentity && given !== nodeCheck)
    return { checksName: false, ownCheck: given };
  const check = given ?? tls.checkServerIdentity;
  return { checksName: true, ownCheck: verifies && check !== nodeCheck ? check : undefined };
}

/** Anything that `check` throws or returns refuses the server, so a promise does too. */
export function runIdentityCheck(
  check: IdentityCheck,
  host: string,
  certificate: DetailedPeerCertificate,
): void {
  let objection: unknown;
  try {
    objection = check(host, certificate);
  } catch (thrown) {
    objection = toError(thrown);
  }
  if (objection instanceof Promise) {
    objection.catch(() => {});
    throw refuse('REJECTED', 'it returned a promise, and must answer at once');
  }
  if (objection) throw refuse('REJECTED', toError(objection).message, objection);
}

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
