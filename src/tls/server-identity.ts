/** Whether a certificate that is sound is also that of the server that we meant. */
import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import type { DetailedPeerCertificate } from 'node:tls';
import { toError } from '../common/errors.ts';
import { refuse } from './refusals.ts';

/** As in node:tls: returns an error to refuse the server. */
export type IdentityCheck = (hostname: string, certificate: DetailedPeerCertificate) => Error | undefined;

/** RFC 9525 §6.3: a wildcard is the whole first label. As in node:tls, two more must follow it. */
function spellingsOf(host: string): string[] {
  const [, ...parent] = host.split('.');
  const names = parent.length < 2 ? [host] : [host, ['*', ...parent].join('.')];
  return names.flatMap((name) => [name, `${name}.`]);
}

export function checkHost(leaf: X509Certificate, host: string): void {
  // OpenSSL's own wildcards would refuse names with an underscore.
  const has = (name: string): boolean => leaf.checkHost(name, { wildcards: false }) !== undefined;
  if (isIP(host) ? leaf.checkIP(host) : spellingsOf(host).some(has)) return;
  throw refuse('WRONG_HOST', `not ${host} but ${leaf.subjectAltName ?? leaf.subject}`);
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
