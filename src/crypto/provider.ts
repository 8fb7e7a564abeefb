/** What a provider of packet protection offers, and the checks that every provider makes. */
import { readU32, writeU32 } from '../common/bytes.ts';
import { RingstackError } from '../common/errors.ts';
import { CIPHER_SUITES, IV_LENGTH } from './suites.ts';

/** A TLS 1.3 cipher suite, by its standard name. */
export type CipherSuiteName =
  'TLS_AES_128_GCM_SHA256' | 'TLS_AES_256_GCM_SHA384' | 'TLS_CHACHA20_POLY1305_SHA256';

/** The library that encrypts packets: Intel's libipsec-mb, Node's own OpenSSL, or portable JavaScript. */
export type CryptoProviderName = 'ipsec-mb' | 'openssl' | 'noble';

export const TAG_LENGTH = 16;
export const SAMPLE_LENGTH = 16;
export const MASK_LENGTH = 5;
const TWO_TO_32 = 2 ** 32;

/**
 * Protects the payloads of one direction (RFC 9001 §5.3). The header, from `start` to
 * `payloadStart`, is the associated data. The tag follows `payloadEnd`. Packet numbers reach 2^53.
 * The plaintext has the payload's own place, or else starts at `plainAt` of another array, `plain`.
 */
export interface PayloadCipher {
  seal(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain?: Uint8Array,
    plainAt?: number,
  ): void;
  /** Returns false for a forgery, and has then spoiled the plaintext's place. */
  open(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain?: Uint8Array,
    plainAt?: number,
  ): boolean;
  /** Frees native memory. Safe to call twice; use afterwards throws. */
  dispose(): void;
}

/** Makes header-protection masks for a batch of packets (RFC 9001 §5.4). */
export interface HeaderCipher {
  /** Replaces the first five bytes of each of `count` adjacent samples by its mask, and may spoil the rest. */
  samplesToMasks(samples: Uint8Array, count: number): void;
  dispose(): void;
}

export interface CryptoProvider {
  readonly name: CryptoProviderName;
  payloadCipher(suite: CipherSuiteName, key: Uint8Array, iv: Uint8Array): PayloadCipher;
  headerCipher(suite: CipherSuiteName, key: Uint8Array): HeaderCipher;
}

/** One direction's IV, as three words. */
export class Nonces {
  readonly #fixed: number;
  readonly #high: number;
  readonly #low: number;

  constructor(iv: Uint8Array) {
    if (iv.length !== IV_LENGTH) throw new RangeError(`an IV has ${IV_LENGTH} bytes, not ${iv.length}`);
    this.#fixed = readU32(iv, 0) | 0;
    this.#high = readU32(iv, 4) | 0;
    this.#low = readU32(iv, 8) | 0;
  }

  /** RFC 9001 §5.3: the IV, exclusive-or the packet number. */
  write(nonce: Uint8Array, packetNumber: number): void {
    writeU32(nonce, 0, this.#fixed);
    writeU32(nonce, 4, this.#high ^ (packetNumber / TWO_TO_32));
    writeU32(nonce, 8, this.#low ^ packetNumber);
  }
}

export function checkKey(suite: CipherSuiteName, key: Uint8Array): void {
  const { keyLength } = CIPHER_SUITES[suite];
  if (key.length !== keyLength)
    throw new RangeError(`a key of ${suite} has ${keyLength} bytes, not ${key.length}`);
}

/** Native code trusts its arguments. Written so that NaN fails. */
export function checkPacket(
  bytes: Uint8Array,
  start: number,
  payloadStart: number,
  payloadEnd: number,
  plain: Uint8Array,
  plainAt: number,
): void {
  if (!(
    start >= 0 &&
    start <= payloadStart &&
    payloadStart <= payloadEnd &&
    payloadEnd + TAG_LENGTH <= bytes.length
  )) {
    throw new RangeError(
      `a packet at ${start}, ${payloadStart}, ${payloadEnd} does not fit ${bytes.length} bytes`,
    );
  }
  if (!(plainAt >= 0 && plainAt + payloadEnd - payloadStart <= plain.length))
    throw new RangeError(`a plaintext at ${plainAt} does not fit ${plain.length} bytes`);
}

export function checkSamples(samples: Uint8Array, count: number): void {
  if (!(count >>> 0 === count && count * SAMPLE_LENGTH <= samples.length)) {
    throw new RangeError(`${count} samples do not fit ${samples.length} bytes`);
  }
}

export function disposedError(): RingstackError {
  return new RingstackError('ERR_CRYPTO_DISPOSED', 'a packet protection key was used after dispose()');
}
