/** One side's certificate chain and key, checked once. */
import type { KeyObject, X509Certificate } from 'node:crypto';
import { RingstackError } from '../../common/errors.ts';
import { buildCertificate } from '../messages.ts';
import { invalidOption } from '../session.ts';
import { kindOfKey, MIN_RSA_BITS, schemesFor, type SignatureScheme } from '../signatures.ts';
import { type Pem, readCertificates, readPrivateKey } from './pem.ts';
import { readPkcs12 } from './pkcs12.ts';
import { digestOf, remember } from './trust.ts';

/** node:tls takes a list of these, with one for each kind of key. We take a list of one. */
type One<T> = T | readonly T[];

export interface IdentityOptions {
  /** The certificate and its chain, as PEM, in any order. */
  cert?: One<Pem>;
  /** The private key, as PKCS#8, SEC1 or PKCS#1. Not needed when `cert` holds it too. */
  key?: One<Pem | { pem: Pem; passphrase?: string }>;
  /** A PKCS#12 file, in place of `cert` and `key`. Its CAs form the chain and, unlike in node:tls, are not trusted. */
  pfx?: One<Uint8Array | { buf: Uint8Array; passphrase?: string }>;
  /** For an encrypted key, or `pfx`. */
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
    `${option} lists ${values.length} files, but takes one. Join a chain into one file, and give a server's other certificates as \`certificates\`.`,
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

const isGiven = (value: unknown): boolean => [value || []].flat().length > 0;

export function hasIdentity({ cert, key, pfx }: IdentityOptions): boolean {
  return [cert, key, pfx].some(isGiven);
}

function readFiles(options: IdentityOptions): { certificates: X509Certificate[]; key: KeyObject } {
  const passphrase = options.passphrase ?? undefined;
  // Node's own message would show the value.
  if (passphrase !== undefined && typeof passphrase !== 'string')
    throw invalidOption('passphrase must be a string.');
  if (isGiven(options.pfx)) {
    if (isGiven(options.cert) || isGiven(options.key))
      throw invalidOption('pfx takes the place of cert and key. Give one or the other.');
    const pfx = only('pfx', options.pfx!);
    const isWrapped = typeof pfx === 'object' && 'buf' in pfx;
    return isWrapped ? readPkcs12(pfx.buf, pfx.passphrase ?? passphrase) : readPkcs12(pfx, passphrase);
  }
  const cert = only('cert', options.cert) ?? undefined;
  if (cert === undefined) throw invalidOption('cert is missing: a key needs its certificate.');
  return { certificates: readCertificates(cert, 'cert'), key: readKey(cert, options) };
}

const MAX_RECALLED = 256;
const recalled = new Map<string, Identity>();

/** Every byte of an option, marked so that no two shapes give the same list. */
function partsOf(value: unknown): Pem[] {
  if (typeof value === 'string' || value instanceof Uint8Array) return ['=', value];
  if (typeof value !== 'object' || value === null) return [typeof value];
  return ['{', ...Object.entries(value).flatMap(([name, item]) => [name, ...partsOf(item)]), '}'];
}

/** For callers that come with the same files for each connection: reading a key costs more than a handshake. */
export function recallIdentity({ cert, key, pfx, passphrase, ca }: IdentityOptions): Identity {
  const options = { cert, key, pfx, passphrase, ca };
  const name = digestOf(partsOf(options));
  return recalled.get(name) ?? remember(recalled, MAX_RECALLED, name, loadIdentity(options));
}

export function loadIdentity(options: IdentityOptions): Identity {
  const { certificates, key } = readFiles(options);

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
