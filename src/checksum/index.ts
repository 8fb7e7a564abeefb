/**
 * The Internet checksum (RFC 1071). A *sum* is the one's complement sum of 16-bit words. Sums of parts that
 * start at even positions are joined with `+` and `fold`, and `finish` turns one into a header's field.
 *
 * @example
 * checksum(Uint8Array.of(0x00, 0x01, 0xf2, 0x03)); // 0x0dfb
 *
 * @module ringstack/checksum
 */
import { fold, sum } from './sum.ts';

export { fold, plainSum, sum } from './sum.ts';

/** The checksum field for a sum, folded or not. */
export function finish(total: number): number {
  return fold(total) ^ 0xffff;
}

/** The checksum of some bytes. It is zero if they already hold a correct one. */
export function checksum(bytes: Uint8Array, at = 0, length = bytes.length - at): number {
  return finish(sum(bytes, at, length));
}

/**
 * The checksum after a field changes from `before` to `after` (RFC 1624, equation 3). The field has 16 or 32 bits, and
 * starts at an even position.
 */
export function update(current: number, before: number, after: number): number {
  return finish((current ^ 0xffff) + (fold(before >>> 0) ^ 0xffff) + fold(after >>> 0));
}
