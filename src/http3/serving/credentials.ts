/** The server's certificate, key and TLS settings, in forms that both our TLS and Node's take. */
import { createHash } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { loadIdentity } from '../../tls/identity.ts';
import type { KeyLog } from '../../tls/key-log.ts';
import { refuseUnsupported, UNSUPPORTED_BY_SERVERS } from '../../tls/node-options.ts';
import { settingsFrom } from '../../tls/options.ts';
import { selfSignedCertificate } from '../../tls/self-signed.ts';
import type { ServerTlsOptions } from '../../tls/server.ts';
import { invalidArgument } from '../errors.ts';
import { UNSUPPORTED_BY_HTTP_SERVERS } from '../session/node-options.ts';
import { ALPN } from '../session/session.ts';

export interface Credentials {
  /** PEM, with the leaf first. */
  readonly cert: string;
  /** PEM, not encrypted. */
  readonly key: string;
  readonly spkiHash: string;
  /** What holds the TCP listener to the same rules as QUIC. No other option of the user's reaches it. */
  readonly policy: SecureContextOptions;
  readonly keyLog: KeyLog | undefined;
}

type Options = Partial<ServerTlsOptions> &
  Pick<SecureContextOptions, 'dhparam' | 'secureOptions'> & { hostname?: string };

const LOCAL_NAMES = ['localhost', '127.0.0.1', '::1'];

export function selfSignedNames(hostname = 'localhost'): string[] {
  return [hostname, ...LOCAL_NAMES];
}

/** Throws if the options cannot work, before anything listens. */
export async function credentialsFor(given: Options): Promise<Credentials> {
  const options = { ...given, alpn: [ALPN] };
  refuseUnsupported(options, { ...UNSUPPORTED_BY_SERVERS, ...UNSUPPORTED_BY_HTTP_SERVERS });
  const { suites, groups, keyLog } = settingsFrom(options);
  const { minVersion, maxVersion, secureOptions, sessionTimeout, dhparam } = options;
  const names = (chosen: readonly { name: string }[]): string => chosen.map(({ name }) => name).join(':');
  const policy = {
    minVersion,
    maxVersion,
    secureOptions,
    sessionTimeout,
    dhparam,
    // A list of TLS 1.3's suites alone also rules out TLS 1.2.
    ciphers: options.cipherSuites ? names(suites) : options.ciphers,
    ecdhCurve: options.groups ? names(groups) : (options.ecdhCurve ?? undefined),
  };
  return { ...(await identityFor(options)), policy, keyLog };
}

async function identityFor(options: Options): Promise<Pick<Credentials, 'cert' | 'key' | 'spkiHash'>> {
  const { cert, hostname } = options;
  if (cert === undefined) {
    if (options.key !== undefined) throw invalidArgument('serve was given a key but no cert');
    return selfSignedCertificate(selfSignedNames(hostname));
  }
  const { chain, key } = loadIdentity({ ...options, cert });
  return {
    cert: chain.join(''),
    key: key.export({ type: 'pkcs8', format: 'pem' }).toString(),
    spkiHash: createHash('sha256')
      .update(chain[0].publicKey.export({ type: 'spki', format: 'der' }))
      .digest('base64'),
  };
}
