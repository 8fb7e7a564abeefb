/** Certificates for tests, made when they run. `cert`, `key` and `ca` are PEM. */
import 'reflect-metadata';
import { execFileSync } from 'node:child_process';
import { createHash, KeyObject, randomUUID, webcrypto } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';

export { x509 };
export const LOCAL_NAMES = ['localhost', '127.0.0.1', '::1'];
export const DAY = 24 * 60 * 60 * 1000;

const rsa = (modulusLength, hash = 'SHA-256') => ({
  name: 'RSASSA-PKCS1-v1_5',
  modulusLength,
  publicExponent: Uint8Array.of(1, 0, 1),
  hash,
});
const KEY_TYPES = {
  ecdsa: { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' },
  'P-384': { name: 'ECDSA', namedCurve: 'P-384', hash: 'SHA-384' },
  'P-521': { name: 'ECDSA', namedCurve: 'P-521', hash: 'SHA-512' },
  ed25519: { name: 'Ed25519' },
  rsa: rsa(2048),
  'rsa-1024': rsa(1024),
};

/**
 * Makes one certificate, signed by `issuer` or else by itself. `cert` is the chain that a server would send,
 * `pem` this certificate alone, and `ca` its root. An extension in `extensions` replaces the usual one.
 */
export async function makeCertificate({
  issuer,
  names = LOCAL_NAMES,
  keyType = 'ecdsa',
  isCa = false,
  pathLength,
  subject = `CN=Test ${isCa ? 'CA' : 'server'} ${randomUUID().slice(0, 8)}`,
  notBefore = new Date(Date.now() - DAY),
  notAfter = new Date(Date.now() + 10 * DAY),
  hash,
  extensions = [],
} = {}) {
  const algorithm = KEY_TYPES[keyType];
  const keys = await webcrypto.subtle.generateKey(algorithm, true, ['sign', 'verify']);
  const signer = issuer ?? { subject, keys, algorithm };
  const { keyCertSign, digitalSignature } = x509.KeyUsageFlags;
  const usual = [
    new x509.BasicConstraintsExtension(isCa, pathLength, true),
    new x509.KeyUsagesExtension(isCa ? keyCertSign : digitalSignature, true),
  ];
  if (!isCa) usual.push(new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]));
  if (!isCa && names.length > 0) {
    usual.push(
      new x509.SubjectAlternativeNameExtension(
        names.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
      ),
    );
  }
  const certificate = await x509.X509CertificateGenerator.create(
    {
      subject,
      issuer: signer.subject,
      notBefore,
      notAfter,
      publicKey: keys.publicKey,
      signingKey: signer.keys.privateKey,
      signingAlgorithm: { ...signer.algorithm, hash: hash ?? signer.algorithm.hash },
      extensions: [
        ...usual.filter(({ type }) => !extensions.some((given) => given.type === type)),
        ...extensions,
      ],
    },
    webcrypto,
  );
  const pem = `${certificate.toString('pem')}\n`;
  return {
    pem,
    cert: pem + (issuer && issuer.pem !== issuer.ca ? issuer.cert : ''),
    key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }),
    ca: issuer?.ca ?? pem,
    spkiHash: createHash('sha256').update(new Uint8Array(certificate.publicKey.rawData)).digest('base64'),
    subject,
    keys,
    algorithm,
  };
}

export function makeCa(options = {}) {
  return makeCertificate({ isCa: true, ...options });
}

/** A certificate for a client called `name`. */
export function makeClientCertificate(issuer, name, options) {
  const extensions = [new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth])];
  return makeCertificate({ issuer, subject: `CN=${name}`, names: [], extensions, ...options });
}

/** PKCS#12 as `openssl` writes it. */
export function makePkcs12({ cert, key }, passphrase, ...flags) {
  const folder = mkdtempSync(join(tmpdir(), 'ringstack-test-'));
  try {
    writeFileSync(join(folder, 'all.pem'), key + cert);
    const command = ['pkcs12', '-export', '-in', 'all.pem', '-passout', `pass:${passphrase}`, ...flags];
    return execFileSync('openssl', command, { cwd: folder, stdio: 'pipe' });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** `{ cert, key, ca }` for a server, under a new CA. `keyType` is 'ecdsa' or 'rsa', among others. */
export async function makeServerCertificate(names = LOCAL_NAMES, keyType = 'ecdsa') {
  const { cert, key, ca } = await makeCertificate({ issuer: await makeCa(), names, keyType });
  return { cert, key, ca };
}

/** `{ cert, key, ca }` with a chain of about 10 KB: far more than a server may send to an unproven address. */
export async function makeLargeChain(names = LOCAL_NAMES) {
  // An object identifier set aside for examples (RFC 5612), holding an OCTET STRING of 2,048 zeros.
  const ballast = new x509.Extension(
    '1.3.6.1.4.1.32473.1',
    false,
    Uint8Array.of(4, 0x82, 8, 0, ...new Uint8Array(2048)),
  );
  let issuer = await makeCa();
  for (let i = 0; i < 4; i++) issuer = await makeCa({ issuer, extensions: [ballast] });
  const { cert, key, ca } = await makeCertificate({ issuer, names });
  return { cert, key, ca };
}

/** Writes `{ cert, key, ca }` into `folder` for other programs, and returns the three paths. */
export function writeCertificate(folder, { cert, key, ca }, name = 'server') {
  const write = (suffix, text) => {
    const path = join(folder, name + suffix);
    writeFileSync(path, text);
    return path;
  };
  return { cert: write('.pem', cert), key: write('.key', key), ca: write('-ca.pem', ca) };
}
