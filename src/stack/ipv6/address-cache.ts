import { readU32 } from '../../common/bytes.ts';
import { formatAddress } from '../../ipv6/index.ts';

const CACHE_BITS = 12;

/** The text of recent addresses, so that a packet costs no string. A new one takes the place that it hashes to. */
export class AddressCache {
  /** Every place starts as `::`. */
  readonly #words = new Int32Array(4 << CACHE_BITS);
  readonly #texts = new Array<string>(1 << CACHE_BITS).fill('::');

  textOf(bytes: Uint8Array, at: number): string {
    const a = readU32(bytes, at) | 0;
    const b = readU32(bytes, at + 4) | 0;
    const c = readU32(bytes, at + 8) | 0;
    const d = readU32(bytes, at + 12) | 0;
    const index =
      Math.imul(Math.imul(a ^ c, 0x85ebca6b) ^ Math.imul(b, 0xc2b2ae35) ^ d, 0x9e3779b1) >>>
      (32 - CACHE_BITS);
    const words = this.#words;
    const first = 4 * index;
    if (words[first] !== a || words[first + 1] !== b || words[first + 2] !== c || words[first + 3] !== d) {
      words.set([a, b, c, d], first);
      this.#texts[index] = formatAddress(bytes, at);
    }
    return this.#texts[index];
  }
}
