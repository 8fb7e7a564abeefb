import { readU16 } from '../common/bytes.ts';

/** Shorter runs are not worth looking up a view for. */
const SHORTEST_FAST_RUN = 48;
const SHORTEST_RUN_FOR_NEW_VIEW = 160;
/** Offsets that are masked with this need no overflow checks, which V8 would make for every word. */
const SMALL_OFFSET = 0x3fffffff;
/** The 32-bit words of this many bytes add up exactly in a double. */
const BLOCK_LENGTH = 0x400000;

/** Adds the carries back in, down to 16 bits. `total` is a whole number below 2^53. */
export function fold(total: number): number {
  // Each carry is taken from the top and added at the bottom. On a double, `%` would be a slow call.
  while (total > 0x7fffffff) total -= Math.floor(total / 0x10000) * 0xffff;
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

const views = new WeakMap<Uint8Array, DataView>();

/** With no length of its own, the view follows a buffer that is resized. */
function newView(bytes: Uint8Array): DataView {
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  views.set(bytes, view);
  return view;
}

const swapBytes = (word: number): number => ((word & 0xff) << 8) | (word >>> 8);

/** Little-endian, because that is what CPUs load without a swap. `end - at` is a multiple of four. */
function sumWords(view: DataView, at: number, end: number): number {
  let total = 0;
  for (at &= SMALL_OFFSET; at + 32 <= end; at = (at + 32) & SMALL_OFFSET) {
    total +=
      view.getUint32(at, true) +
      view.getUint32(at + 4, true) +
      view.getUint32(at + 8, true) +
      view.getUint32(at + 12, true) +
      view.getUint32(at + 16, true) +
      view.getUint32(at + 20, true) +
      view.getUint32(at + 24, true) +
      view.getUint32(at + 28, true);
  }
  for (; at < end; at += 4) total += view.getUint32(at, true);
  return fold(total);
}

/** The sum of `length` bytes from `at`, taken 32 bits at a time: about four times as fast as `plainSum`. */
export function sum(bytes: Uint8Array, at = 0, length = bytes.length - at): number {
  const end = at + length;
  if (length < SHORTEST_FAST_RUN || end > Math.min(bytes.length, SMALL_OFFSET))
    return plainSum(bytes, at, length);
  return sumThrough(views.get(bytes) ?? newView(bytes), bytes, at, end);
}

/** As `sum`, for an array that is summed only once: to remember its view would cost more than the sum. */
export function sumOnce(bytes: Uint8Array): number {
  if (bytes.length < SHORTEST_RUN_FOR_NEW_VIEW || bytes.length > SMALL_OFFSET) return plainSum(bytes);
  return sumThrough(new DataView(bytes.buffer, bytes.byteOffset), bytes, 0, bytes.length);
}

function sumThrough(view: DataView, bytes: Uint8Array, at: number, end: number): number {
  const tailAt = end - ((end - at) & 3);
  let words = 0;
  for (; at < tailAt; at += BLOCK_LENGTH) words += sumWords(view, at, Math.min(tailAt, at + BLOCK_LENGTH));
  // RFC 1071 §2(B): summing in the other byte order only swaps the result's bytes.
  return fold(swapBytes(fold(words)) + plainSum(bytes, tailAt, end - tailAt));
}

/** What two IPv4 addresses add to a pseudo-header's sum. It is not folded. */
export function addressSum(source: number, destination: number): number {
  return (source >>> 16) + (source & 0xffff) + (destination >>> 16) + (destination & 0xffff);
}
