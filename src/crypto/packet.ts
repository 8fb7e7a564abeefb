/** What every provider does with a packet before its cipher sees it. */
import { readU32, writeU32 } from '../common/bytes.ts';
import { RingstackError } from '../common/errors.ts';
import { type CipherSuiteName, SAMPLE_LENGTH, TAG_LENGTH } from './provider.ts';
import { CIPHER_SUITES, IV_LENGTH } from './suites.ts';

export const MASK_LENGTH = 5;
const TWO_TO_32 = 2 ** 32;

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
