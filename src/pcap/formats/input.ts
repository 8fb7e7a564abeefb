import { copyOf } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';

/** The bytes of a capture that have come and are not yet used. Offsets count from the first of them. */
export class Input {
  littleEndian = true;
  /** Whole packets so far, for errors to name. */
  packets = 0;

  readonly maxPacketLength: number;
  readonly #name: string;
  #bytes = new Uint8Array(0);
  #view = new DataView(this.#bytes.buffer);
  #start = 0;
  #end = 0;
  #position = 0;

  constructor(name: string, maxPacketLength: number) {
    this.#name = name;
    this.maxPacketLength = maxPacketLength;
  }

  get length(): number {
    return this.#end - this.#start;
  }

  add(chunk: Uint8Array): void {
    if (this.#end + chunk.length > this.#bytes.length) this.#makeRoom(this.length + chunk.length);
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  skip(length: number): void {
    this.#start += length;
    this.#position += length;
  }

  u8(at: number): number {
    return this.#view.getUint8(this.#start + at);
  }

  u16(at: number): number {
    return this.#view.getUint16(this.#start + at, this.littleEndian);
  }

  u32(at: number): number {
    return this.#view.getUint32(this.#start + at, this.littleEndian);
  }

  i64(at: number): bigint {
    return this.#view.getBigInt64(this.#start + at, this.littleEndian);
  }

  copy(at: number, length: number): Uint8Array {
    return copyOf(this.#bytes, this.#start + at, this.#start + at + length);
  }

  /** Takes up the byte order in which the word at `at` is one of `magics`. False if there is none. */
  chooseByteOrder(at: number, magics: readonly number[]): boolean {
    if (!magics.includes(this.u32(at))) this.littleEndian = !this.littleEndian;
    return magics.includes(this.u32(at));
  }

  checkPacketLength(length: number): void {
    if (length <= this.maxPacketLength) return;
    const remedy = 'The file is damaged, or needs a larger maxPacketLength';
    throw this.pastLimit(
      `a packet of ${length} bytes is past the limit of ${this.maxPacketLength}. ${remedy}`,
    );
  }

  pastLimit(why: string): RingstackError {
    return this.#errorHere('ERR_PCAP_LIMIT', 'cannot be read', why);
  }

  damaged(why: string): RingstackError {
    return this.#errorHere('ERR_PCAP_DAMAGED', 'is damaged', why);
  }

  cutOff(): RingstackError {
    return this.#errorHere(
      'ERR_PCAP_TRUNCATED',
      'is cut off',
      `it ends ${this.length} bytes into what starts there`,
    );
  }

  foreign(what: string): RingstackError {
    return new RingstackError('ERR_PCAP_FORMAT', `${this.#name} ${what}.`);
  }

  #errorHere(code: string, what: string, why: string): RingstackError {
    const packets = `${this.packets} whole packet${this.packets === 1 ? '' : 's'}`;
    return new RingstackError(
      code,
      `${this.#name} ${what} at byte ${this.#position}, after ${packets}: ${why}.`,
    );
  }

  #makeRoom(needed: number): void {
    const unused = this.#bytes.subarray(this.#start, this.#end);
    if (2 * needed > this.#bytes.length) {
      this.#bytes = new Uint8Array(2 * needed);
      this.#view = new DataView(this.#bytes.buffer);
    }
    this.#bytes.set(unused);
    this.#start = 0;
    this.#end = unused.length;
  }
}
