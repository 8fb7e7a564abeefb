/** The server's certificate and key, in one form that both our TLS and Node's take. */
import { createHash } from 'node:crypto';
import { loadIdentity } from '../../tls/identity.ts';
import { type Pem, readCertificates } from '../../tls/pem.ts';
import { selfSignedCertificate } from '../../tls/self-signed.ts';
import { invalidArgument } from '../errors.ts';

export interface Credentials {
  /** PEM, with the leaf first. */
  readonly cert: string;
  /** PEM, not encrypted. */
  readonly key: string;
  readonly spkiHash: string;
}

const LOCAL_NAMES = ['localhost', '127.0.0.1', '::1'];

export async function credentialsFor(options: {
  cert?: Pem;
  key?: Pem;
  passphrase?: string;
  hostname?: string;
}): Promise<Credentials> {
  const { cert, hostname = 'localhost' } = options;
  if (cert === undefined) {
    if (options.key !== undefined) throw invalidArgument('serve was given a key but no cert');
    return selfSignedCertificate([hostname, ...LOCAL_NAMES]);
  }
  const { key } = loadIdentity(cert, options.key, options.passphrase);
  const chain = readCertificates(cert, 'cert');
  const leaf = chain.find((each) => each.checkPrivateKey(key))!;
  return {
    cert: [leaf, ...chain.filter((each) => each !== leaf)].join(''),
    key: key.export({ type: 'pkcs8', format: 'pem' }).toString(),
    spkiHash: createHash('sha256')
      .update(leaf.publicKey.export({ type: 'spki', format: 'der' }))
      .digest('base64'),
  };
}
