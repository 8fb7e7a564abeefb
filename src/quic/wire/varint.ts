/**
 * Variable-length integers (RFC 9000 §16). Values are numbers, so those above 2^53 are read rounded:
 * good enough to exceed any limit or to match no known identifier, but not to compare with each other.
 */
import { copyOf, EMPTY, readU32, writeU16, writeU32 } from '../../common/bytes.ts';
import { type TransportCode, violation } from '../errors.ts';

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

/** A bounds-checked cursor. Running off the end throws the transport error that it was made with. */
export class Reader {
  bytes: Uint8Array = EMPTY;
  at = 0;
  end = 0;
  readonly #error: keyof typeof TransportCode;

  constructor(error: keyof typeof TransportCode) {
    this.#error = error;
  }

  over(bytes: Uint8Array, start = 0, end = bytes.length): this {
    this.bytes = bytes;
    this.at = start;
    this.end = end;
    return this;
  }

  get remaining(): number {
    return this.end - this.at;
  }

  /** Steps over `length` bytes, and returns where they start. */
  skip(length: number): number {
    const start = this.at;
    if (length > this.end - start) throw violation(this.#error, 'a field is cut short');
    // Truncation is safe after the check, and keeps the offset a small integer.
    this.at = (start + length) | 0;
    return start;
  }

  byte(): number {
    return this.bytes[this.skip(1)];
  }

  varint(): number {
    return readVarint(this.bytes, this.skip(varintLengthAt(this.bytes[this.at])));
  }

  copy(length: number): Uint8Array {
    return copyOf(this.bytes, this.skip(length), this.at);
  }
}
