/** Holds the TCP listener to the certificates that QUIC has, and to its verdict on a client's. */
import { constants, X509Certificate } from 'node:crypto';
import {
  createSecureContext,
  type DetailedPeerCertificate,
  type SecureContext,
  type SecureContextOptions,
  type Server,
  type TlsOptions,
  type TLSSocket,
} from 'node:tls';
import { OTHER_RUNTIME } from '../../../common/runtime.ts';
import { type Code, RingstackError, toError } from '../../../common/errors.ts';
import type { ClientAuth } from '../../../tls/client-auth.ts';
import type { Identity } from '../../../tls/x509/identity.ts';
import { placeholderIdentity } from '../../../tls/x509/self-signed.ts';
import type { PeerIdentity } from '../../../http3/api.ts';
import type { Credentials } from '../credentials.ts';

/** Not a WeakMap's key, since HTTP/2 shows only a proxy of its socket. */
const PEER = Symbol('peer');
const ANONYMOUS: PeerIdentity = { peerCertificate: undefined, authorized: false };

export function peerOf(socket: object | undefined): PeerIdentity {
  return (socket as { [PEER]?: PeerIdentity } | undefined)?.[PEER] ?? ANONYMOUS;
}

function contextOptions({ policy, clientAuth }: Credentials, { chain, key }: Identity): SecureContextOptions {
  const anchors = clientAuth?.trust.anchors ?? [];
  return {
    // Sessions resume only where this is the same, and Node's default is a hash of the command line.
    sessionIdContext: 'ringstack',
    honorCipherOrder: true,
    ...policy,
    cert: chain.join(''),
    key: key.export({ type: 'pkcs8', format: 'pem' }),
    ca: anchors.length > 0 ? anchors.map(({ certificate }) => String(certificate)) : undefined,
    // OpenSSL's tickets keep its verdict but not the chain, which could then not be judged again.
    ...(clientAuth && { secureOptions: (policy.secureOptions ?? 0) | constants.SSL_OP_NO_TICKET }),
  };
}

export function tlsOptions(credentials: Credentials): TlsOptions {
  const { certificates, clientAuth } = credentials;
  const contexts = new WeakMap<Identity, SecureContext>();
  const contextFor = async (
    socket: TLSSocket | undefined,
    servername: string,
  ): Promise<SecureContext | undefined> => {
    const preset = certificates.default;
    const identity = await certificates.choose(servername);
    if (identity === preset || socket?.destroyed) return undefined;
    if (socket && identity.key.asymmetricKeyType !== preset.key.asymmetricKeyType)
      disableDefault(socket, preset);
    if (!contexts.has(identity))
      contexts.set(identity, createSecureContext(contextOptions(credentials, identity)));
    return contexts.get(identity);
  };
  return {
    ...contextOptions(credentials, certificates.default),
    requestCert: clientAuth !== undefined,
    // The verdict is `admitClients`'s.
    rejectUnauthorized: false,
    SNICallback(this: TLSSocket, servername, done) {
      // Only OpenSSL keeps the default beside the chosen certificate.
      contextFor(OTHER_RUNTIME ? undefined : this, servername).then(
        (context) => done(null, context),
        (error) => done(toError(error)),
      );
    },
  };
}

/** Throws if node:tls refuses one of the certificates, and has the store refuse such a one from now on. */
export function checkCertificates(credentials: Credentials, onPassed?: (fresh: Identity) => void): void {
  const check = (identity: Identity): void => {
    try {
      createSecureContext(contextOptions(credentials, identity));
    } catch (cause) {
      const { code, message } = toError(cause) as RingstackError;
      const { subject } = identity.chain[0];
      throw new RingstackError(
        code as Code,
        `the TCP port cannot use the certificate ${subject}: ${message}`,
        { cause },
      );
    }
  };
  credentials.certificates.all.forEach(check);
  credentials.certificates.onChange = (all) => {
    all.forEach(check);
    onPassed?.(all[0]);
  };
}

export function followCredentials(server: Server, credentials: Credentials): void {
  checkCertificates(credentials, (identity) =>
    server.setSecureContext({ ...contextOptions(credentials, identity), ticketKeys: server.getTicketKeys() }),
  );
  if (credentials.clientAuth) admitClients(server, credentials.clientAuth);
}

/** HTTP hears of a connection only once its client has passed. */
function admitClients(server: Server, clientAuth: ClientAuth): void {
  const listeners = server.listeners('secureConnection') as ((socket: TLSSocket) => void)[];
  server.removeAllListeners('secureConnection').on('secureConnection', (socket: TLSSocket) => {
    try {
      const { chain, authorized } = clientAuth.judge(chainOf(socket));
      const peerCertificate = chain.length > 0 ? new X509Certificate(chain[0]) : undefined;
      // The listeners of `upgrade` get this socket, and OpenSSL's verdict knows nothing of `crl`.
      const authorizationError = authorized ? null : (socket.authorizationError ?? 'CERT_UNTRUSTED');
      Object.assign(socket, { [PEER]: { peerCertificate, authorized }, authorized, authorizationError });
      socket.disableRenegotiation();
    } catch {
      return void socket.destroy();
    }
    for (const listener of listeners) listener.call(server, socket);
  });
}

/** A root is its own issuer. */
function chainOf(socket: TLSSocket): Uint8Array[] {
  const links = new Set<DetailedPeerCertificate>();
  for (
    let link = socket.getPeerCertificate(true);
    link?.raw && !links.has(link);
    link = link.issuerCertificate
  )
    links.add(link);
  return [...links].map(({ raw }) => raw);
}

/** From the end of a public key to a byte of an RSA modulus, or of an Edwards point. */
const KEY_BYTE_FROM_END = 16;
const decoys = new WeakMap<Identity, SecureContext>();

/** A certificate with another key of the same kind. It is never sent, so its signature does not matter. */
function decoyFor({ chain: [leaf], key }: Identity): string {
  if (key.asymmetricKeyType === 'ec') return placeholderIdentity().cert;
  const der = Buffer.from(leaf.raw);
  const keyEnd = leaf.publicKey.export({ type: 'spki', format: 'der' }).subarray(-KEY_BYTE_FROM_END);
  der[der.indexOf(keyEnd)] ^= 1;
  return String(new X509Certificate(der));
}

/**
 * OpenSSL holds a certificate for each kind of key, and node:tls adds the one that a server name chose to the
 * default. If their kinds differ, the client's favourite algorithm would decide. So this makes the default
 * unusable on `socket`: OpenSSL drops a key when given a certificate that does not match it.
 */
function disableDefault(socket: TLSSocket, identity: Identity): void {
  if (!decoys.has(identity)) decoys.set(identity, createSecureContext({ ca: [], cert: decoyFor(identity) }));
  try {
    socket.setKeyCert(decoys.get(identity)!);
  } catch {
    // Some versions of Node miss the decoy's private key, but only after OpenSSL has dropped the other.
  }
}
