/** Certificates that a client trusts by their hash, with no CA. */
import { createHash, type X509Certificate } from 'node:crypto';
import { readCertificates } from '../tls/x509/pem.ts';
import { selfSignedCertificate } from '../tls/x509/self-signed.ts';
import type { BufferSource } from './api.ts';

/** An entry of `serverCertificateHashes`. */
export interface WebTransportHash {
  /** Only `sha-256` can match. */
  algorithm: string;
  value: BufferSource;
}

/** What `createCertificate` gives. */
export interface PinnedCertificate {
  /** PEM, for `serve`. */
  readonly cert: string;
  readonly key: string;
  /** For `serverCertificateHashes`. */
  readonly hash: { algorithm: 'sha-256'; value: Uint8Array };
}

const MAX_LIFETIME_MS = 14 * 24 * 60 * 60 * 1000;
/** DER: `[0] INTEGER 2`, the first field of a version 3 certificate. */
const VERSION_3 = Buffer.from('a003020102', 'hex');

const sha256 = ({ raw }: X509Certificate): Buffer => createHash('sha256').update(raw).digest();

/** The entry of `serverCertificateHashes` for a certificate, or for the first of a chain in PEM. */
export function certificateHash(cert: string | Uint8Array): PinnedCertificate['hash'] {
  return { algorithm: 'sha-256', value: new Uint8Array(sha256(readCertificates(cert, 'cert')[0])) };
}

/** Makes a certificate that browsers accept by its hash, for 13 days. */
export async function createCertificate(
  names: readonly string[] = ['localhost', '127.0.0.1', '::1'],
): Promise<PinnedCertificate> {
  const { cert, key } = await selfSignedCertificate(names);
  return { cert, key, hash: certificateHash(cert) };
}

/** Which of the W3C's conditions a certificate breaks, if any. */
export function whyNotPinned(
  certificate: X509Certificate,
  hashes: readonly Uint8Array[],
): string | undefined {
  if (!hashes.some((hash) => sha256(certificate).equals(hash))) {
    return 'matches no sha-256 entry of serverCertificateHashes';
  }
  const { raw, publicKey, validFrom, validTo } = certificate;
  const contentOf = (at: number): number => at + 2 + (raw[at + 1] & 0x80 ? raw[at + 1] & 0x7f : 0);
  if (!VERSION_3.equals(raw.subarray(contentOf(contentOf(0))).subarray(0, VERSION_3.length)))
    return 'is not X.509 version 3';
  if (publicKey.asymmetricKeyDetails?.namedCurve !== 'prime256v1') return 'has no ECDSA P-256 key';
  const [from, to] = [Date.parse(validFrom), Date.parse(validTo)];
  if (!(from <= Date.now() && Date.now() <= to)) return `is valid only from ${validFrom} to ${validTo}`;
  return to - from > MAX_LIFETIME_MS ? 'is valid for more than 14 days' : undefined;
}
