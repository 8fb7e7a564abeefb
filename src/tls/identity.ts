/** A server's certificate chain and key, checked once at start. */
import type { KeyObject, X509Certificate } from 'node:crypto';
import { RingstackError } from '../common/errors.ts';
import { buildCertificate } from './messages.ts';
import { type Pem, readCertificates, readPrivateKey } from './pem.ts';
import { invalidOption } from './session.ts';
import { kindOfKey, MIN_RSA_BITS, schemesFor, type SignatureScheme } from './signatures.ts';

/** node:tls takes a list of these, with one for each kind of key. We take a list of one. */
type One<T> = T | readonly T[];

export interface IdentityOptions {
  /** The certificate and its chain, as PEM. */
  cert: One<Pem>;
  /** The private key, as PEM. Not needed when `cert` holds it too. */
  key?: One<Pem | { pem: Pem; passphrase?: string }>;
  /** For an encrypted key. */
  passphrase?: string;
  /** As in node:tls, where to find the chain if `cert` is the certificate alone. */
  ca?: Pem | readonly Pem[];
}

export interface Identity {
  /** Leaf first. */
  readonly chain: readonly X509Certificate[];
  readonly certificateMessage: Uint8Array;
  readonly key: KeyObject;
  readonly schemes: readonly SignatureScheme[];
}

function only<T>(option: string, value: One<T>): T {
  const values = [value].flat() as T[];
  if (values.length <= 1) return values[0];
  throw invalidOption(
    `${option} lists ${values.length} files, but a server has one key and one chain. Join a chain into one file.`,
  );
}

function readKey(cert: Pem, options: IdentityOptions): KeyObject {
  const given = only('key', options.key) ?? undefined;
  const passphrase = options.passphrase ?? undefined;
  if (given === undefined) return readPrivateKey(cert, 'cert (as no key was given)', passphrase);
  if (typeof given === 'object' && 'pem' in given)
    return readPrivateKey(given.pem, 'key', given.passphrase ?? passphrase);
  return readPrivateKey(given, 'key', passphrase);
}

/** The CAs above `leaf`, short of the root, which a client has already. */
function issuersOf(leaf: X509Certificate, ca: IdentityOptions['ca']): X509Certificate[] {
  const candidates = [ca || []].flat().flatMap((file) => readCertificates(file, 'ca'));
  const chain = [leaf];
  for (const below of chain) {
    const issuer = candidates.find(
      (one) => !chain.includes(one) && below.checkIssued(one) && below.verify(one.publicKey),
    );
    if (issuer && !issuer.checkIssued(issuer)) chain.push(issuer);
  }
  return chain.slice(1);
}

export function loadIdentity(options: IdentityOptions): Identity {
  const cert = only('cert', options.cert);
  const certificates = readCertificates(cert, 'cert');
  const key = readKey(cert, options);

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
  const others = certificates.filter((other) => other !== leaf);
  const chain = [leaf, ...(others.length > 0 ? others : issuersOf(leaf, options.ca))];
  return { chain, certificateMessage: buildCertificate(chain.map(({ raw }) => raw)), key, schemes };
}
