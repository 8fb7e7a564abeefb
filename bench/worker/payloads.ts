/** What the datagrams of a raw flow hold: plain bytes, or all of a QUIC packet's work but its logic. */
import { randomBytes } from 'node:crypto';
import { readU32, writeU32 } from '../../src/common/bytes.ts';
import { headerCipherFor, INITIAL_SUITE, payloadCipherFor } from '../../src/crypto/keys.ts';
import type { CryptoProviderName, HeaderCipher, PayloadCipher } from '../../src/crypto/provider.ts';
import { SAMPLE_LENGTH, TAG_LENGTH } from '../../src/crypto/provider.ts';
import { selectProvider } from '../../src/crypto/providers.ts';
import type { DatagramBatch } from '../../src/socket/index.ts';

export class PlainPackets {
  readonly payloadLength: number;
  readonly #payload: Uint8Array;

  constructor(length: number) {
    this.payloadLength = length;
    this.#payload = new Uint8Array(randomBytes(length));
  }

  write(bytes: Uint8Array, at: number): void {
    bytes.set(this.#payload, at);
  }

  finishBatch(): void {}

  countIntact({ count, lengths }: DatagramBatch): number {
    let intact = 0;
    for (let i = 0; i < count; i++) if (lengths[i] === this.payloadLength) intact++;
    return intact;
  }
}

/** A short header: flags, an 8-byte connection ID and a 4-byte packet number. */
const NUMBER = 9;
const HEADER_LENGTH = 13;
/** More than any socket sends or hands over at a time. */
const MAX_PACKETS = 1 << 16;
/** Both ends derive their keys from this. The traffic is random bytes, and no secret. */
const SECRET = new Uint8Array(32);

export class SealedPackets {
  readonly payloadLength: number;
  readonly #payload: Uint8Array;
  readonly #cipher: PayloadCipher;
  readonly #headerCipher: HeaderCipher;
  readonly #samples = new Uint8Array(MAX_PACKETS * SAMPLE_LENGTH);
  readonly #unmasked = new Int32Array(MAX_PACKETS);
  #unmaskedCount = 0;
  #nextNumber = 0;

  constructor(length: number, crypto: CryptoProviderName | undefined) {
    const provider = selectProvider(crypto);
    this.payloadLength = length - HEADER_LENGTH - TAG_LENGTH;
    this.#payload = new Uint8Array(randomBytes(this.payloadLength));
    this.#cipher = payloadCipherFor(provider, INITIAL_SUITE, SECRET);
    this.#headerCipher = headerCipherFor(provider, INITIAL_SUITE, SECRET);
  }

  write(bytes: Uint8Array, at: number): void {
    const start = at + HEADER_LENGTH;
    writeU32(bytes, at + NUMBER, this.#nextNumber);
    bytes.set(this.#payload, start);
    this.#cipher.seal(bytes, at, start, start + this.payloadLength, this.#nextNumber++);
    this.#unmasked[this.#unmaskedCount++] = at;
  }

  finishBatch(bytes: Uint8Array): void {
    this.#toggleMasks(bytes, this.#unmasked, this.#unmaskedCount);
    this.#unmaskedCount = 0;
  }

  countIntact({ bytes, count, offsets, lengths }: DatagramBatch): number {
    this.#toggleMasks(bytes, offsets, count);
    let intact = 0;
    for (let i = 0; i < count; i++) {
      const at = offsets[i];
      const end = at + lengths[i] - TAG_LENGTH;
      if (this.#cipher.open(bytes, at, at + HEADER_LENGTH, end, readU32(bytes, at + NUMBER))) intact++;
    }
    return intact;
  }

  #toggleMasks(bytes: Uint8Array, offsets: Int32Array, count: number): void {
    if (count === 0) return;
    const samples = this.#samples;
    for (let i = 0; i < count; i++) {
      const from = offsets[i] + HEADER_LENGTH;
      for (let byte = 0; byte < SAMPLE_LENGTH; byte++) samples[i * SAMPLE_LENGTH + byte] = bytes[from + byte];
    }
    this.#headerCipher.samplesToMasks(samples, count);
    for (let i = 0; i < count; i++) {
      const at = offsets[i] + NUMBER;
      writeU32(bytes, at, readU32(bytes, at) ^ readU32(samples, i * SAMPLE_LENGTH + 1));
    }
  }
}
