import { copyOf, EMPTY } from '../../common/bytes.ts';
import { type TransportCode, violation } from '../errors.ts';
import { readVarint, varintLengthAt } from './varint.ts';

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
