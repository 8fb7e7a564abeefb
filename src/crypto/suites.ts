/** The three cipher suites (RFC 8446 §B.4), and the key derivation that TLS and QUIC share. */
import { expand } from '@noble/hashes/hkdf.js';
import { sha256, sha384 } from '@noble/hashes/sha2.js';
import { EMPTY } from '../common/bytes.ts';
import type { CipherSuiteName } from './provider.ts';

export type Hash = typeof sha256 | typeof sha384;

export interface CipherSuite {
  readonly name: CipherSuiteName;
  readonly id: number;
  readonly hash: Hash;
  readonly keyLength: number;
}

export const IV_LENGTH = 12;

/** In order of preference. */
export const CIPHER_SUITES: Readonly<Record<CipherSuiteName, CipherSuite>> = {
  TLS_AES_128_GCM_SHA256: { name: 'TLS_AES_128_GCM_SHA256', id: 0x1301, hash: sha256, keyLength: 16 },
  TLS_AES_256_GCM_SHA384: { name: 'TLS_AES_256_GCM_SHA384', id: 0x1302, hash: sha384, keyLength: 32 },
  TLS_CHACHA20_POLY1305_SHA256: {
    name: 'TLS_CHACHA20_POLY1305_SHA256',
    id: 0x1303,
    hash: sha256,
    keyLength: 32,
  },
};

export const CHACHA20: CipherSuiteName = 'TLS_CHACHA20_POLY1305_SHA256';

/** HKDF-Expand-Label (RFC 8446 §7.1). */
export function expandLabel(
  hash: Hash,
  secret: Uint8Array,
  label: string,
  context = EMPTY,
  length = hash.outputLen,
): Uint8Array {
  const fullLabel = `tls13 ${label}`;
  const info = new Uint8Array(4 + fullLabel.length + context.length);
  info[1] = length;
  info[2] = fullLabel.length;
  for (let i = 0; i < fullLabel.length; i++) info[3 + i] = fullLabel.charCodeAt(i);
  info[3 + fullLabel.length] = context.length;
  info.set(context, 4 + fullLabel.length);
  return expand(hash, secret, info, length);
}
