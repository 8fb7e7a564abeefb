/** The three cipher suites (RFC 8446 §B.4), their hashes, and the key derivation that TLS and QUIC share. */
import { createHash, createHmac } from 'node:crypto';
import { EMPTY } from '../common/bytes.ts';
import type { CipherSuiteName } from './provider.ts';

type HashName = 'sha256' | 'sha384';

/** Results share memory with nothing else. */
export interface HashFunctions {
  /** Of `parts`, end to end. */
  digest(parts: readonly Uint8Array[]): Uint8Array;
  /** Its first `length` bytes. */
  hmac(key: Uint8Array, data: Uint8Array, length: number): Uint8Array;
}

/** SHA-256 or SHA-384, with its HMAC. A handshake takes some forty, each of a few dozen bytes. */
export class Hash {
  readonly name: HashName;
  readonly length: number;
  /** Node's, until a native provider has loaded and brought quicker ones. */
  functions: HashFunctions;

  constructor(name: HashName, length: number) {
    this.name = name;
    this.length = length;
    this.functions = nodeHash(name);
  }

  digest(...parts: readonly Uint8Array[]): Uint8Array {
    return this.functions.digest(parts);
  }

  hmac(key: Uint8Array, data: Uint8Array, length = this.length): Uint8Array {
    return this.functions.hmac(key, data, length);
  }
}

export function nodeHash(name: HashName): HashFunctions {
  return {
    digest: (parts) =>
      new Uint8Array(parts.reduce((hash, part) => hash.update(part), createHash(name)).digest()),
    hmac: (key, data, length) =>
      new Uint8Array(createHmac(name, key).update(data).digest().subarray(0, length)),
  };
}

export const SHA256 = new Hash('sha256', 32);
export const SHA384 = new Hash('sha384', 48);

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
