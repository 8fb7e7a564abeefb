/** Ephemeral Diffie-Hellman (RFC 8446 §4.2.8), by node:crypto. */
import { createECDH, createPublicKey, diffieHellman, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { protocolError } from './alerts.ts';

export type GroupName = 'X25519' | 'P-256' | 'P-384';

export interface KeyPair {
  readonly publicKey: Uint8Array;
  agree(peerKey: Uint8Array): Uint8Array;
}

export interface Group {
  readonly name: GroupName;
  readonly id: number;
  generate(): KeyPair;
}

/** Node can encode one half of a new pair and leave the other, which its typings do not know. */
const generateWithJwk = generateKeyPairSync as unknown as (
  type: 'x25519',
  options: { publicKeyEncoding: { format: 'jwk' } },
) => { publicKey: { x: string }; privateKey: KeyObject };

/** JWK is Node's only quick way in and out for a raw key: DER takes longer than the exchange itself. */
function generateX25519(): KeyPair {
  // Not exported afterwards, as that can deadlock with the collection of the job that made the key.
  const { publicKey, privateKey } = generateWithJwk('x25519', { publicKeyEncoding: { format: 'jwk' } });
  return {
    publicKey: Buffer.from(publicKey.x, 'base64url'),
    agree(peerKey) {
      const key = { kty: 'OKP', crv: 'X25519', x: Buffer.from(peerKey).toString('base64url') };
      return diffieHellman({ privateKey, publicKey: createPublicKey({ key, format: 'jwk' }) });
    },
  };
}

const UNCOMPRESSED_POINT = 4;

function generateOnCurve(curve: string): KeyPair {
  const exchange = createECDH(curve);
  return {
    publicKey: exchange.generateKeys(),
    agree(peerKey) {
      if (peerKey[0] !== UNCOMPRESSED_POINT) throw new Error('the point is compressed');
      return exchange.computeSecret(peerKey);
    },
  };
}

/** In order of preference. */
export const GROUPS: Readonly<Record<GroupName, Group>> = {
  X25519: { name: 'X25519', id: 0x001d, generate: generateX25519 },
  'P-256': { name: 'P-256', id: 0x0017, generate: () => generateOnCurve('prime256v1') },
  'P-384': { name: 'P-384', id: 0x0018, generate: () => generateOnCurve('secp384r1') },
};

/** OpenSSL refuses points off the curve, and those that give zero (RFC 8446 §4.2.8.2, §7.4.2). */
export function sharedSecret(ours: KeyPair, peerKey: Uint8Array): Uint8Array {
  try {
    return ours.agree(peerKey);
  } catch {
    throw protocolError('illegal_parameter', 'its key share is not a valid public key');
  }
}
