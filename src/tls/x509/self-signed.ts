/** A certificate for a server that was given none (RFC 5280 §4). */
import { createHash, generateKeyPairSync, randomBytes, sign } from 'node:crypto';
import { isIP } from 'node:net';
import { lazy } from '../../common/runtime.ts';
import { invalidOption } from '../session.ts';
import { uint, utf8 } from '../wire.ts';
import { DIGITAL_SIGNATURE, encode, EXTENSIONS, KEY_USAGE, OCTET_STRING, SEQUENCE } from './der.ts';
import { BOOLEAN, COMMON_NAME, DNS_NAME, Extension, IP_ADDRESS, VERSION } from './fields.ts';
import { addressBytes, canonicalHost } from './names.ts';
import { toPem } from './pem.ts';

/** What `selfSignedCertificate` makes. */
export interface SelfSignedCertificate {
  /** PEM. A client can trust it as `ca`; it cannot vouch for any other certificate. */
  readonly cert: string;
  /** PEM. */
  readonly key: string;
  /** Base64 SHA-256 of the public key, for Chromium's `--ignore-certificate-errors-spki-list`. */
  readonly spkiHash: string;
}

const HOUR_MS = 60 * 60 * 1000;
/** Browsers pin a certificate by hash only if it lasts under 14 days. */
const LIFETIME_MS = 13 * 24 * HOUR_MS;

const [INTEGER, BIT_STRING, OBJECT_IDENTIFIER] = [0x02, 0x03, 0x06];
const [UTF8_STRING, UTC_TIME, GENERALIZED_TIME, SET] = [0x0c, 0x17, 0x18, 0x31];

/** Object identifiers, as they are encoded. */
const { BASIC_CONSTRAINTS, EXTENDED_KEY_USAGE, SUBJECT_ALT_NAME } = Extension;
const [SERVER_AUTH, ECDSA_WITH_SHA256, ED25519] = ['2b06010505070301', '2a8648ce3d040302', '2b6570'];

const sequence = (...parts: Uint8Array[]): Uint8Array => encode(SEQUENCE, ...parts);
const oid = (hex: string): Uint8Array => encode(OBJECT_IDENTIFIER, Buffer.from(hex, 'hex'));

/** §4.1.2.5: a year before 2050 has two digits. */
function time(ms: number): Uint8Array {
  const text = new Date(ms).toISOString().replace(/[-:T]|\.\d+/g, '');
  return text < '2050' ? encode(UTC_TIME, utf8(text.slice(2))) : encode(GENERALIZED_TIME, utf8(text));
}

function altName(host: string): Uint8Array {
  return isIP(host) ? encode(IP_ADDRESS, addressBytes(host)) : encode(DNS_NAME, utf8(host));
}

/** Those of a server that is no CA. A BIT STRING starts with its count of unused bits. */
function extensionsFor(hosts: readonly string[]): Uint8Array {
  const critical = encode(BOOLEAN, uint(1, 0xff));
  const keyUsage = encode(BIT_STRING, Uint8Array.of(7, DIGITAL_SIGNATURE));
  return sequence(
    sequence(oid(BASIC_CONSTRAINTS), critical, encode(OCTET_STRING, sequence())),
    sequence(oid(KEY_USAGE), critical, encode(OCTET_STRING, keyUsage)),
    sequence(oid(EXTENDED_KEY_USAGE), encode(OCTET_STRING, sequence(oid(SERVER_AUTH)))),
    sequence(oid(SUBJECT_ALT_NAME), encode(OCTET_STRING, sequence(...hosts.map(altName)))),
  );
}

function certify(names: readonly string[], isEd25519 = false): SelfSignedCertificate {
  const hosts = [...new Set(names.map((name) => canonicalHost(name, "a certificate's name")))];
  if (hosts.length === 0) throw invalidOption('a certificate needs at least one host name or IP address.');
  const publicKeyEncoding = { type: 'spki', format: 'der' } as const;
  const privateKeyEncoding = { type: 'pkcs8', format: 'pem' } as const;
  const { publicKey, privateKey: key } = isEd25519
    ? generateKeyPairSync('ed25519', { publicKeyEncoding, privateKeyEncoding })
    : generateKeyPairSync('ec', { namedCurve: 'P-256', publicKeyEncoding, privateKeyEncoding });
  const spkiHash = createHash('sha256').update(publicKey).digest();
  // Trust stores look certificates up by subject, so each gets its own.
  const commonName = encode(UTF8_STRING, utf8(`ringstack self-signed ${spkiHash.toString('hex', 0, 4)}`));
  const name = sequence(encode(SET, sequence(oid(COMMON_NAME), commonName)));
  const algorithm = sequence(oid(isEd25519 ? ED25519 : ECDSA_WITH_SHA256));
  const fields = sequence(
    // Version 3 is written as 2. The first byte of the serial number keeps it positive.
    encode(VERSION, encode(INTEGER, uint(1, 2))),
    encode(INTEGER, uint(1, 1), randomBytes(15)),
    algorithm,
    name,
    // A client's clock may be behind ours.
    sequence(time(Date.now() - HOUR_MS), time(Date.now() + LIFETIME_MS)),
    name,
    publicKey,
    encode(EXTENSIONS, extensionsFor(hosts)),
  );
  const der = sequence(
    fields,
    algorithm,
    encode(BIT_STRING, uint(1, 0), sign(isEd25519 ? null : 'sha256', fields, key)),
  );
  return { cert: toPem('CERTIFICATE', der), key, spkiHash: spkiHash.toString('base64') };
}

/** Makes a P-256 certificate for these host names and IP addresses, good for 13 days. */
export function selfSignedCertificate(names: readonly string[]): Promise<SelfSignedCertificate> {
  return new Promise((resolve) => resolve(certify(names)));
}

/** For a node:tls server that must have a certificate, though nobody will read it. */
export const placeholderIdentity = lazy(() => certify(['invalid']));

/** For a simulation. Ed25519 signatures have one length, so its handshakes have the same size in every run. */
export const fixedLengthIdentity = lazy(() => certify(['localhost'], true));
