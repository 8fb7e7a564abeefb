/** A certificate for a server that was given none. */
import { createHash, KeyObject, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import { invalidOption } from '../session.ts';
import { canonicalHost } from './names.ts';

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
const P256 = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** Makes a P-256 certificate for these host names and IP addresses, good for 13 days. */
export async function selfSignedCertificate(names: readonly string[]): Promise<SelfSignedCertificate> {
  const hosts = [...new Set(names.map((name) => canonicalHost(name, "a certificate's name")))];
  if (hosts.length === 0) throw invalidOption('a certificate needs at least one host name or IP address.');

  // Loaded here, as it takes longer to load than the rest of the package. It needs the polyfill first.
  await import('reflect-metadata');
  const x509 = await import('@peculiar/x509');

  const keys = await webcrypto.subtle.generateKey(P256, true, ['sign', 'verify']);
  const spki = new Uint8Array(await webcrypto.subtle.exportKey('spki', keys.publicKey));
  const spkiHash = createHash('sha256').update(spki).digest();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned(
    {
      // Trust stores look certificates up by subject, so each gets its own.
      name: `CN=ringstack self-signed ${spkiHash.toString('hex', 0, 4)}`,
      // A client's clock may be behind ours.
      notBefore: new Date(Date.now() - HOUR_MS),
      notAfter: new Date(Date.now() + LIFETIME_MS),
      keys,
      signingAlgorithm: P256,
      extensions: [
        new x509.BasicConstraintsExtension(false, undefined, true),
        new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
        new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
        new x509.SubjectAlternativeNameExtension(
          hosts.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
        ),
      ],
    },
    webcrypto,
  );
  return {
    cert: `${certificate.toString('pem')}\n`,
    key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString(),
    spkiHash: spkiHash.toString('base64'),
  };
}
