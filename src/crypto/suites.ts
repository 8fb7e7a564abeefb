/** The three cipher suites (RFC 8446 §B.4), and the key derivation that TLS and QUIC share. */
import { EMPTY } from '../common/bytes.ts';
import { type Hash, SHA256, SHA384 } from './hashes.ts';
import type { CipherSuiteName } from './provider.ts';

export interface CipherSuite {
  readonly name: CipherSuiteName;
  readonly id: number;
  readonly hash: Hash;
  readonly keyLength: number;
}

export const IV_LENGTH = 12;
const FIRST_BLOCK = 1;

/** In order of preference. */
export const CIPHER_SUITES: Readonly<Record<CipherSuiteName, CipherSuite>> = {
  TLS_AES_128_GCM_SHA256: { name: 'TLS_AES_128_GCM_SHA256', id: 0x1301, hash: SHA256, keyLength: 16 },
  TLS_AES_256_GCM_SHA384: { name: 'TLS_AES_256_GCM_SHA384', id: 0x1302, hash: SHA384, keyLength: 32 },
  TLS_CHACHA20_POLY1305_SHA256: {
    name: 'TLS_CHACHA20_POLY1305_SHA256',
    id: 0x1303,
    hash: SHA256,
    keyLength: 32,
  },
};

export const CHACHA20: CipherSuiteName = 'TLS_CHACHA20_POLY1305_SHA256';

/** HKDF-Extract (RFC 5869 §2.2). */
export function extract(
  hash: Hash,
  keyMaterial: Uint8Array,
  salt: Uint8Array = new Uint8Array(hash.length),
): Uint8Array {
  return hash.hmac(salt, keyMaterial);
}

/** HKDF-Expand-Label (RFC 8446 §7.1), for lengths that take only the first block of RFC 5869 §2.3. */
export function expandLabel(
  hash: Hash,
  secret: Uint8Array,
  label: string,
  context = EMPTY,
  length = hash.length,
): Uint8Array {
  if (length > hash.length) throw new RangeError(`${length} bytes are more than a block of ${hash.name}`);
  const fullLabel = `tls13 ${label}`;
  const info = new Uint8Array(4 + fullLabel.length + context.length + 1);
  info[1] = length;
  info[2] = fullLabel.length;
  for (let i = 0; i < fullLabel.length; i++) info[3 + i] = fullLabel.charCodeAt(i);
  info[3 + fullLabel.length] = context.length;
  info.set(context, 4 + fullLabel.length);
  info[info.length - 1] = FIRST_BLOCK;
  return hash.hmac(secret, info, length);
}
