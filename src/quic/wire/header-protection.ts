/** Header protection (RFC 9001 §5.4), with the masks for a batch of packets made in one call. */
import { type HeaderCipher, SAMPLE_LENGTH } from '../../crypto/provider.ts';
import { isLongHeader, NUMBER_LENGTH_BITS } from './header.ts';

/** The sample starts this far after the start of the packet number. */
export const SAMPLE_OFFSET = 4;
export const MAX_MASK_BATCH = 128;

const protectedBits = (firstByte: number): number => (isLongHeader(firstByte) ? 0x0f : 0x1f);

export class MaskBatch {
  count = 0;
  readonly #samples = new Uint8Array(MAX_MASK_BATCH * SAMPLE_LENGTH);
  readonly #sampleWords = new Int32Array(this.#samples.buffer);
  readonly #starts = new Int32Array(MAX_MASK_BATCH);
  readonly #numberOffsets = new Int32Array(MAX_MASK_BATCH);

  /** Takes the sample of a sealed packet, which the caller has checked is long enough. */
  add(bytes: Uint8Array, start: number, numberAt: number): void {
    const index = this.count++;
    this.#starts[index] = start;
    this.#numberOffsets[index] = numberAt;
    for (let word = 0, at = numberAt + SAMPLE_OFFSET; word < 4; word++, at += 4) {
      this.#sampleWords[4 * index + word] =
        bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
    }
  }

  protect(bytes: Uint8Array, cipher: HeaderCipher): void {
    this.#apply(bytes, cipher, true);
  }

  unprotect(bytes: Uint8Array, cipher: HeaderCipher): void {
    this.#apply(bytes, cipher, false);
  }

  #apply(bytes: Uint8Array, cipher: HeaderCipher, startsClear: boolean): void {
    const count = this.count;
    const masks = this.#samples;
    this.count = 0;
    cipher.samplesToMasks(masks, count);
    for (let index = 0; index < count; index++) {
      const mask = index * SAMPLE_LENGTH;
      const start = this.#starts[index];
      const before = bytes[start];
      const after = before ^ (masks[mask] & protectedBits(before));
      bytes[start] = after;
      const numberAt = this.#numberOffsets[index];
      const lastByte = (startsClear ? before : after) & NUMBER_LENGTH_BITS;
      for (let byte = 0; byte <= lastByte; byte++) bytes[numberAt + byte] ^= masks[mask + 1 + byte];
    }
  }
}
