/** A server's certificate chain and key, checked once at start. */
import type { KeyObject } from 'node:crypto';
import { RingstackError } from '../common/errors.ts';
import { buildCertificate } from './messages.ts';
import { type Pem, readCertificates, readPrivateKey } from './pem.ts';
import { kindOfKey, schemesFor, type SignatureScheme } from './signatures.ts';

export interface Identity {
  readonly certificateMessage: Uint8Array;
  readonly key: KeyObject;
  readonly schemes: readonly SignatureScheme[];
}

const MIN_RSA_BITS = 2048;

export function loadIdentity(cert: Pem, keyPem: Pem | undefined, passphrase: string | undefined): Identity {
  const certificates = readCertificates(cert, 'cert');
  const key = readPrivateKey(
    keyPem ?? cert,
    keyPem === undefined ? 'cert (as no key was given)' : 'key',
    passphrase,
  );

  // RFC 8446 §4.4.2: the leaf goes first, wherever the file has it. The key of a CA above it will not do.
  const leaf = certificates.find((certificate) => certificate.checkPrivateKey(key));
  if (
    !leaf ||
    (leaf !== certificates[0] && certificates.some((other) => other !== leaf && other.checkIssued(leaf)))
  ) {
    throw new RingstackError(
      'ERR_TLS_KEY_MISMATCH',
      'the private key does not match the certificate. Give the key that the certificate was issued for.',
    );
  }
  const schemes = schemesFor(key);
  const bits = key.asymmetricKeyDetails?.modulusLength;
  if (schemes.length === 0 || (bits !== undefined && bits < MIN_RSA_BITS)) {
    throw new RingstackError(
      'ERR_TLS_KEY_UNSUPPORTED',
      `cannot use a ${bits ? `${bits}-bit ` : ''}${kindOfKey(key)} key. Use P-256, P-384, P-521, Ed25519, or RSA of ${MIN_RSA_BITS} bits or more.`,
    );
  }
  const chain = [leaf, ...certificates.filter((other) => other !== leaf)];
  return { certificateMessage: buildCertificate(chain.map(({ raw }) => raw)), key, schemes };
}
