import { readU16 } from '../common/bytes.ts';

/** Shorter runs are not worth looking up a word view for. */
const SHORTEST_FAST_RUN = 48;
/** The most words whose halves add up inside 31 bits. */
const WORDS_PER_BLOCK = 0x4000;
const LITTLE_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

/** Adds the carries back in, down to 16 bits. `total` is a whole number below 2^53. */
export function fold(total: number): number {
  while (total > 0x7fffffff) total = (total % 0x10000) + Math.floor(total / 0x10000);
  const once = (total & 0xffff) + (total >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

/** The readable twin of `sum`. An odd last byte counts as if a zero followed it. */
export function plainSum(bytes: Uint8Array, at = 0, length = bytes.length - at): number {
  const end = at + length;
  let total = 0;
  for (; at + 1 < end; at += 2) total += readU16(bytes, at);
  if (at < end) total += bytes[at] << 8;
  return fold(total);
}

/** An array's whole 32-bit words. The first of them starts `skip` bytes in. */
interface WordView {
  readonly words: Int32Array;
  readonly skip: number;
}

const wordViews = new WeakMap<Uint8Array, WordView>();

function viewAsWords(bytes: Uint8Array): WordView {
  const skip = -bytes.byteOffset & 3;
  const words = new Int32Array(bytes.buffer, bytes.byteOffset + skip, Math.floor((bytes.length - skip) / 4));
  const view = { words, skip };
  wordViews.set(bytes, view);
  return view;
}

const swapBytes = (word: number): number => ((word & 0xff) << 8) | (word >>> 8);

/** The low halves are never split off: they are what the wrapping total has beyond the high ones. */
function sumBlock(words: Int32Array, index: number, end: number): number {
  let wrapping = 0;
  let highs = 0;
  for (; index + 4 <= end; index += 4) {
    const a = words[index];
    const b = words[index + 1];
    const c = words[index + 2];
    const d = words[index + 3];
    wrapping = (wrapping + a + b + c + d) | 0;
    highs = (highs + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0;
  }
  for (; index < end; index++) {
    wrapping = (wrapping + words[index]) | 0;
    highs = (highs + (words[index] >>> 16)) | 0;
  }
  return fold(((wrapping - (highs << 16)) | 0) + highs);
}

/** The sum of `length` bytes from `at`, taken 32 bits at a time: about four times as fast as `plainSum`. */
export function sum(bytes: Uint8Array, at = 0, length = bytes.length - at): number {
  if (length < SHORTEST_FAST_RUN || at + length > 0x7fffffff) return plainSum(bytes, at, length);
  let view = wordViews.get(bytes) ?? viewAsWords(bytes);
  // A resizable buffer may have grown since.
  if (view.words.length * 4 + view.skip + 3 < at + length) view = viewAsWords(bytes);
  const { words, skip } = view;
  const first = (at - skip + 3) >> 2;
  const last = (at + length - skip) >> 2;
  const headLength = first * 4 + skip - at;
  const tailAt = last * 4 + skip;

  let body = 0;
  for (let index = first; index < last; index += WORDS_PER_BLOCK) {
    body = fold(body + sumBlock(words, index, Math.min(last, index + WORDS_PER_BLOCK)));
  }
  // RFC 1071 §2(B): summing in the other byte order, or from an odd position, only swaps the result's bytes.
  const rest = fold((LITTLE_ENDIAN ? swapBytes(body) : body) + plainSum(bytes, tailAt, at + length - tailAt));
  return fold(plainSum(bytes, at, headLength) + (headLength & 1 ? swapBytes(rest) : rest));
}
