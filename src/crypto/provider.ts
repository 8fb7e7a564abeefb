export type CipherSuiteName =
  'TLS_AES_128_GCM_SHA256' | 'TLS_AES_256_GCM_SHA384' | 'TLS_CHACHA20_POLY1305_SHA256';

export type CryptoProviderName = 'ipsec-mb' | 'openssl' | 'noble';

export const TAG_LENGTH = 16;
export const SAMPLE_LENGTH = 16;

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
