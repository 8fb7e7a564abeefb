/** The certificates that a user trusts, in the form in which OpenSSL must be given them. */
import type { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { lazy } from '../common/runtime.ts';
import { maySign } from './key-usage.ts';
import type { CertificateEntry } from './pem.ts';
import { MIN_RSA_BITS } from './signatures.ts';

const SERVER_AUTH = '1.3.6.1.5.5.7.3.1';
/** OpenSSL's trust mark for servers, which follows a certificate's DER: SEQUENCE { SEQUENCE { serverAuth } }. */
const TRUSTED_FOR_SERVERS = Buffer.from('300c300a06082b06010505070301', 'hex');
const NO_ANCHOR = /first certificate|local issuer|in certificate chain/;

/** Node 21 and 22.0 to 22.8 ignore `allowPartialTrustChain`, and end a path only at a root or a trust mark. */
export const hasPartialChains = lazy(
  () => 'setAllowPartialTrustChain' in createSecureContext({ ca: [] }).context,
);

/** What Node calls `keyUsage` is the extended key usage. */
export function isForServers(certificate: X509Certificate): boolean {
  return (certificate.keyUsage as string[] | undefined)?.includes(SERVER_AUTH) ?? true;
}

/** Makes a CA the end of a path. A mark also excuses a wrong purpose, so only a fit CA gets one. */
export function markedAsTrusted({ certificate, marked }: CertificateEntry): string | undefined {
  if (marked || !certificate.ca || !isForServers(certificate)) return marked;
  const lines = Buffer.concat([certificate.raw, TRUSTED_FOR_SERVERS])
    .toString('base64')
    .match(/.{1,64}/g)!;
  return `-----BEGIN TRUSTED CERTIFICATE-----\n${lines.join('\n')}\n-----END TRUSTED CERTIFICATE-----\n`;
}

/** No mark makes a leaf the end of its own path. OpenSSL still checks its dates, and this checks the rest. */
function isTrustedLeaf(leaf: X509Certificate, anchors: readonly CertificateEntry[]): boolean {
  const copies = anchors.filter(({ certificate }) => certificate.raw.equals(leaf.raw));
  const bits = leaf.publicKey.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS;
  return (
    copies.length > 0 &&
    copies.every(({ marked }) => !marked) &&
    isForServers(leaf) &&
    maySign(leaf.raw) &&
    bits >= MIN_RSA_BITS
  );
}

/** Without partial chains, OpenSSL skips the dates at the top of a path that does not end at a root. */
function dateProblem({ validFrom, validTo }: X509Certificate): string | undefined {
  if (Date.now() < Date.parse(validFrom)) return 'certificate is not yet valid';
  return Date.now() < Date.parse(validTo) ? undefined : 'certificate has expired';
}

/** What OpenSSL would have said with partial chains, given the `problem` that it found without them. */
export function asPartialChain(
  problem: string | undefined,
  chain: readonly X509Certificate[],
  anchors: readonly CertificateEntry[],
): string | undefined {
  if (problem !== undefined)
    return NO_ANCHOR.test(problem) && isTrustedLeaf(chain[0], anchors) ? dateProblem(chain.at(-1)!) : problem;
  const intermediates = anchors
    .map(({ certificate }) => certificate)
    .filter((one) => one.subject !== one.issuer);
  for (const certificate of chain) {
    const problems = intermediates.filter((one) => certificate.checkIssued(one)).map(dateProblem);
    if (problems.length > 0 && problems.every(Boolean)) return problems[0];
  }
  return undefined;
}
