/** From the bytes of a capture to its records, in memory. */
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { toHex } from '../common/bytes.ts';
import { type Code, RingstackError } from '../common/errors.ts';
import { MAGICS, PcapReader } from './pcap.ts';
import { PcapngReader, SECTION } from './pcapng.ts';
import { type CaptureRecord, checkOptions, MAX_PACKET_LENGTH, readOverlong } from './record.ts';

const MAGIC_LENGTH = 4;
/** A large chunk is taken in steps, so that it is never copied whole. */
const STEP = 64 << 10;

/** Options for `read` and `parse`. */
export interface ReadOptions {
  /** A record that holds more bytes is an error. The default is `MAX_PACKET_LENGTH`. */
  maxPacketLength?: number;
}

/** As `read`, for a capture in memory and without promises. */
export function* parse(bytes: Uint8Array, options: ReadOptions = {}): Generator<CaptureRecord, void> {
  const decoder = new Decoder('the capture', options);
  yield* decoder.push(checkBytes('the capture', bytes));
  decoder.end();
}

/** Turns the chunks of a capture in either format into records. It keeps no chunk, and does no I/O. */
export class Decoder {
  readonly #input: Input;
  #reader: PcapReader | PcapngReader | undefined;

  constructor(name: string, options: ReadOptions) {
    checkOptions(options, ['maxPacketLength']);
    const { maxPacketLength = MAX_PACKET_LENGTH } = options;
    this.#input = new Input(name, checkInteger('maxPacketLength', maxPacketLength, 1, 1 << 28));
  }

  *push(chunk: Uint8Array): Generator<CaptureRecord, void> {
    checkBytes('each chunk of a capture', chunk);
    for (let at = 0; at < chunk.length; at += STEP) {
      this.#input.add(chunk.subarray(at, at + STEP));
      this.#reader ??= this.#chooseReader();
      for (let record; (record = this.#reader?.next());) {
        this.#input.packets++;
        if (record.originalLength < record.data.length) readOverlong.add(record.data);
        yield record;
      }
    }
  }

  end(): void {
    if (this.#input.length > 0) throw this.#input.cutOff();
    if (!this.#reader) throw this.#input.foreign('is empty, and even a capture of no packets has a header');
  }

  #chooseReader(): PcapReader | PcapngReader | undefined {
    const input = this.#input;
    if (input.length < MAGIC_LENGTH) return undefined;
    if (input.u32(0) === SECTION.type) return new PcapngReader(input);
    if (input.chooseByteOrder(0, MAGICS)) return new PcapReader(input);
    throw input.foreign(describeForeign(input.copy(0, MAGIC_LENGTH)));
  }
}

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
    return this.#bytes.slice(this.#start + at, this.#start + at + length);
  }

  /** Takes up the byte order in which the word at `at` is one of `magics`. False if there is none. */
  chooseByteOrder(at: number, magics: readonly number[]): boolean {
    if (!magics.includes(this.u32(at))) this.littleEndian = !this.littleEndian;
    return magics.includes(this.u32(at));
  }

  checkPacketLength(length: number): void {
    if (length <= this.maxPacketLength) return;
    const problem = `a packet of ${length} bytes is past the limit of ${this.maxPacketLength}`;
    throw this.pastLimit(`${problem}. The file is damaged, or needs a larger maxPacketLength`);
  }

  pastLimit(why: string): RingstackError {
    return this.#errorHere('ERR_PCAP_LIMIT', 'cannot be read', why);
  }

  damaged(why: string): RingstackError {
    return this.#errorHere('ERR_PCAP_DAMAGED', 'is damaged', why);
  }

  cutOff(): RingstackError {
    const why = `it ends ${this.length} bytes into what starts there`;
    return this.#errorHere('ERR_PCAP_TRUNCATED', 'is cut off', why);
  }

  foreign(what: string): RingstackError {
    return new RingstackError('ERR_PCAP_FORMAT', `${this.#name} ${what}.`);
  }

  #errorHere(code: Code, what: string, why: string): RingstackError {
    const packets = `${this.packets} whole packet${this.packets === 1 ? '' : 's'}`;
    const where = `at byte ${this.#position}, after ${packets}`;
    return new RingstackError(code, `${this.#name} ${what} ${where}: ${why}.`);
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

const packed = (tool: string): string => `is compressed with ${tool}. Unpack it first`;
const otherCapture = (tool: string): string =>
  `is a capture in the format of ${tool}. Convert it with \`editcap -F pcapng\``;

/** The files that get mistaken for a capture, by how they start in hex. */
const KNOWN: Record<string, string> = {
  '1f8b': `${packed('gzip')}, or read it through zlib.createGunzip()`,
  '28b52ffd': packed('zstd'),
  fd377a58: packed('xz'),
  '425a68': packed('bzip2'),
  '04224d18': packed('lz4'),
  '504b0304': packed('zip'),
  '377abcaf': packed('7-Zip'),
  '736e6f6f': otherCapture('snoop'),
  '474d4255': otherCapture('Network Monitor'),
  '52545353': otherCapture('Network Monitor'),
  '58435000': otherCapture('NetXRay'),
};

/** Finishes a sentence about the file whose first four bytes are `start`. */
function describeForeign(start: Uint8Array): string {
  const hex = toHex(start);
  const known = Object.keys(KNOWN).find((magic) => hex.startsWith(magic));
  if (known) return KNOWN[known];
  const text = String.fromCharCode(...start);
  const shown = /^[ -~\t\r\n]+$/.test(text) ? `the text ${JSON.stringify(text)}` : `the bytes ${hex}`;
  return `is neither pcap nor pcapng: it starts with ${shown}`;
}
