/**
 * OpenSSL holds a certificate for each kind of key, and node:tls adds the one that a server name chose to the
 * default. If their kinds differ, both are there, and the client's favourite algorithm would decide.
 */
import { X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext, type TLSSocket } from 'node:tls';
import type { Identity } from '../../tls/x509/identity.ts';
import { placeholderIdentity } from '../../tls/x509/memory-server.ts';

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

/** Makes `identity` unusable on `socket`: OpenSSL drops a key when given a certificate that does not match it. */
export function displace(socket: TLSSocket, identity: Identity): void {
  if (!decoys.has(identity)) decoys.set(identity, createSecureContext({ ca: [], cert: decoyFor(identity) }));
  try {
    socket.setKeyCert(decoys.get(identity)!);
  } catch {
    // Some versions of Node miss the decoy's private key, but only after OpenSSL has dropped the other.
  }
}
