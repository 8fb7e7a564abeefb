/** The portable provider, and the reference that the others are checked against. */
import { createCipheriv, getCiphers } from 'node:crypto';
import { ecb, gcm } from '@noble/ciphers/aes.js';
import { chacha20, chacha20poly1305 } from '@noble/ciphers/chacha.js';
import { copyOf } from '../common/bytes.ts';
import {
  checkKey,
  checkPacket,
  checkSamples,
  disposedError,
  MASK_LENGTH,
  Nonces,
  type CipherSuiteName,
  type CryptoProvider,
  type HeaderCipher,
  type PayloadCipher,
  SAMPLE_LENGTH,
  TAG_LENGTH,
} from './provider.ts';
import { CHACHA20, IV_LENGTH } from './suites.ts';

const LAST_COUNTER = 0xffffffff;

class NobleCipher {
  protected readonly suite: CipherSuiteName;
  #key: Uint8Array | undefined;

  constructor(suite: CipherSuiteName, key: Uint8Array) {
    checkKey(suite, key);
    this.suite = suite;
    this.#key = copyOf(key);
  }

  protected get key(): Uint8Array {
    if (!this.#key) throw disposedError();
    return this.#key;
  }

  dispose(): void {
    this.#key?.fill(0);
    this.#key = undefined;
  }
}

class NoblePayloadCipher extends NobleCipher implements PayloadCipher {
  readonly #nonces: Nonces;

  constructor(suite: CipherSuiteName, key: Uint8Array, iv: Uint8Array) {
    super(suite, key);
    this.#nonces = new Nonces(iv);
  }

  seal(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain = bytes,
    plainAt = payloadStart,
  ): void {
    checkPacket(bytes, start, payloadStart, payloadEnd, plain, plainAt);
    const aead = this.#aead(bytes.subarray(start, payloadStart), packetNumber);
    bytes.set(aead.encrypt(plain.subarray(plainAt, plainAt + payloadEnd - payloadStart)), payloadStart);
  }

  open(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain = bytes,
    plainAt = payloadStart,
  ): boolean {
    checkPacket(bytes, start, payloadStart, payloadEnd, plain, plainAt);
    const aead = this.#aead(bytes.subarray(start, payloadStart), packetNumber);
    try {
      plain.set(aead.decrypt(bytes.subarray(payloadStart, payloadEnd + TAG_LENGTH)), plainAt);
      return true;
    } catch {
      return false;
    }
  }

  #aead(header: Uint8Array, packetNumber: number): ReturnType<typeof gcm> {
    const nonce = new Uint8Array(IV_LENGTH);
    this.#nonces.write(nonce, packetNumber);
    return (this.suite === CHACHA20 ? chacha20poly1305 : gcm)(this.key, nonce, header);
  }
}

class NobleHeaderCipher extends NobleCipher implements HeaderCipher {
  samplesToMasks(samples: Uint8Array, count: number): void {
    checkSamples(samples, count);
    const { key } = this;
    const end = count * SAMPLE_LENGTH;
    if (this.suite !== CHACHA20) {
      samples.set(ecb(key, { disablePadding: true }).encrypt(samples.subarray(0, end)));
      return;
    }
    for (let at = 0; at < end; at += SAMPLE_LENGTH) {
      samples.set(chachaMask(key, copyOf(samples, at, at + SAMPLE_LENGTH)), at);
    }
  }
}

/** RFC 9001 §5.4.4: the sample is a little-endian block counter, then a nonce. */
function chachaMask(key: Uint8Array, sample: Uint8Array): Uint8Array {
  const counter = new DataView(sample.buffer).getUint32(0, true);
  // Anyone can send the last counter, which noble refuses.
  if (counter === LAST_COUNTER && getCiphers().includes('chacha20'))
    return createCipheriv('chacha20', key, sample).update(new Uint8Array(MASK_LENGTH));
  // Bun lacks the cipher. There, one packet in 2^32 gets a wrong mask, and so is lost.
  const block = Math.min(counter, LAST_COUNTER - 1);
  return chacha20(key, sample.subarray(4), new Uint8Array(MASK_LENGTH), undefined, block);
}

export const nobleProvider: CryptoProvider = {
  name: 'noble',
  payloadCipher: (suite, key, iv) => new NoblePayloadCipher(suite, key, iv),
  headerCipher: (suite, key) => new NobleHeaderCipher(suite, key),
};
