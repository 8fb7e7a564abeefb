/** The certificates that a user trusts, in the form in which OpenSSL must be given them. */
import type { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { lazy } from '../../shim/ffi.ts';
import type { CertificateEntry } from './pem.ts';
import { MIN_RSA_BITS } from './signatures.ts';

const SERVER_AUTH = '1.3.6.1.5.5.7.3.1';
/** OpenSSL's trust mark for servers, which follows a certificate's DER: SEQUENCE { SEQUENCE { serverAuth } }. */
const TRUSTED_FOR_SERVERS = Buffer.from('300c300a06082b06010505070301', 'hex');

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
export function isTrustedLeaf(leaf: X509Certificate, anchors: readonly CertificateEntry[]): boolean {
  const copies = anchors.filter(({ certificate }) => certificate.raw.equals(leaf.raw));
  const bits = leaf.publicKey.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS;
  return (
    copies.length > 0 && copies.every(({ marked }) => !marked) && isForServers(leaf) && bits >= MIN_RSA_BITS
  );
}
