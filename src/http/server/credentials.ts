/** The server's certificate, key and TLS settings, in forms that both our TLS and Node's take. */
import { createHash } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { ClientAuth } from '../../tls/client-auth.ts';
import { CertificateStore } from '../../tls/x509/store.ts';
import { hasIdentity, type Identity } from '../../tls/x509/identity.ts';
import type { KeyLog } from '../../tls/key-log.ts';
import { refuseUnsupported, UNSUPPORTED_BY_SERVERS } from '../../tls/node-options.ts';
import { checkTcpOptions, nodeTlsPolicy, settingsFrom } from '../../tls/options.ts';
import { selfSignedCertificate } from '../../tls/x509/self-signed.ts';
import type { ServerTlsOptions } from '../../tls/server.ts';
import { invalidOption } from '../../tls/session.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { UNSUPPORTED_BY_HTTP_SERVERS } from '../../http3/session/node-options.ts';
import { ALPN } from '../../http3/session/session.ts';

export interface Credentials {
  readonly certificates: CertificateStore;
  readonly clientAuth: ClientAuth | undefined;
  /** What holds the TCP listener to the same rules as QUIC. No other option of the user's reaches it. */
  readonly policy: SecureContextOptions;
  readonly keyLog: KeyLog | undefined;
}

type Options = Partial<ServerTlsOptions> &
  Pick<SecureContextOptions, 'dhparam' | 'secureOptions'> & { hostname?: string; http2?: boolean };

const LOCAL_NAMES = ['localhost', '127.0.0.1', '::1'];

export function selfSignedNames(hostname = 'localhost'): string[] {
  return [hostname, ...LOCAL_NAMES];
}

/** Throws if the options cannot work, before anything listens. */
export async function credentialsFor(given: Options): Promise<Credentials> {
  const options = { ...given, alpn: [ALPN] };
  refuseUnsupported(options, { ...UNSUPPORTED_BY_SERVERS, ...UNSUPPORTED_BY_HTTP_SERVERS });
  if (options.http2) checkTcpOptions(options, 'http2');
  const settings = settingsFrom(options, 'server');
  const { sessionTimeout, dhparam } = options;
  const policy = { ...nodeTlsPolicy(options, settings), sessionTimeout, dhparam };
  if (options.http2 && policy.ecdhCurve === '')
    throw invalidOption(
      `groups needs one more for http2: node:tls lacks X25519MLKEM768 on Node ${process.version}.`,
    );
  const clientAuth = ClientAuth.from(options);
  if (options.cert === undefined && options.key !== undefined)
    throw invalidArgument('serve was given a key but no cert');
  const made = needsSelfSigned(options) && (await selfSignedCertificate(selfSignedNames(options.hostname)));
  const certificates = new CertificateStore({ ...options, ...made });
  return { certificates, clientAuth, policy, keyLog: settings.keyLog };
}

/** A lookup needs a default beside it, for clients that name no host. */
export function needsSelfSigned(options: Options): boolean {
  const { cert, key, certificates } = options;
  return cert === undefined && key === undefined && !hasIdentity(options) && !Array.isArray(certificates);
}

export function spkiHashOf({ chain: [leaf] }: Identity): string {
  return createHash('sha256')
    .update(leaf.publicKey.export({ type: 'spki', format: 'der' }))
    .digest('base64');
}
