/**
 * Variable-length integers (RFC 9000 §16). Values are numbers, so those above 2^53 are read rounded:
 * good enough to exceed any limit or to match no known identifier, but not to compare with each other.
 */
import { readU32, writeU16, writeU32 } from '../../common/bytes.ts';

const TWO_TO_32 = 2 ** 32;

/** The encoded length of the integer that starts with `firstByte`. */
export function varintLengthAt(firstByte: number): number {
  return 1 << (firstByte >> 6);
}

/** The length of the shortest encoding of `value`. */
export function varintLength(value: number): number {
  return value < 0x40 ? 1 : value < 0x4000 ? 2 : value < 0x40000000 ? 4 : 8;
}

/** Trusts that `varintLengthAt(bytes[at])` bytes are there. */
export function readVarint(bytes: Uint8Array, at: number): number {
  const first = bytes[at];
  if (first < 0x40) return first;
  if (first < 0x80) return ((first & 0x3f) << 8) | bytes[at + 1];
  const high = ((first & 0x3f) << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3];
  return first < 0xc0 ? high : high * TWO_TO_32 + readU32(bytes, at + 4);
}

/** Writes the shortest encoding, and returns the offset after it. */
export function writeVarint(bytes: Uint8Array, at: number, value: number): number {
  if (value < 0x40) {
    bytes[at] = value;
    return at + 1;
  }
  if (value < 0x4000) {
    writeU16(bytes, at, value | 0x4000);
    return at + 2;
  }
  if (value < 0x40000000) {
    writeU32(bytes, at, value);
    bytes[at] |= 0x80;
    return at + 4;
  }
  writeU32(bytes, at, Math.floor(value / TWO_TO_32));
  writeU32(bytes, at + 4, value);
  bytes[at] |= 0xc0;
  return at + 8;
}
