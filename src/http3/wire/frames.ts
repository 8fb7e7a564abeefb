/** HTTP/3 frames (RFC 9114 §7): a reader that takes a stream cut anywhere, and writers. */
import { EMPTY } from '../../common/bytes.ts';
import { varintLength, varintLengthAt, writeVarint } from '../../quic/wire/varint.ts';
import { SECTION_PREFIX_LENGTH, writeSection } from '../qpack/encoder.ts';
import { type FieldLines, sectionSize } from './fields.ts';

export const DATA = 0x00;
export const HEADERS = 0x01;
export const CANCEL_PUSH = 0x03;
export const SETTINGS = 0x04;
export const PUSH_PROMISE = 0x05;
export const GOAWAY = 0x07;
export const MAX_PUSH_ID = 0x0d;
/** RFC 9218 §7.2 */
export const PRIORITY_UPDATE = 0xf0700;
export const PUSH_PRIORITY_UPDATE = 0xf0701;

/** The setting that offers extended CONNECT (RFC 9220 §3). */
export const ENABLE_CONNECT_PROTOCOL = 0x08;

/** Those above, and HTTP/2's, which are forbidden (RFC 9114 §7.2.8). All others are skipped (§9). */
function isKnown(type: number): boolean {
  return type <= 0x09 || type === MAX_PUSH_ID || type === PRIORITY_UPDATE || type === PUSH_PRIORITY_UPDATE;
}

/** Reads QUIC integers a byte at a time. Above 2^53 they are rounded, and still match no known type. */
export class VarintReader {
  value = 0;
  #missing = 0;

  get partial(): boolean {
    return this.#missing > 0;
  }

  /** Returns true when `value` is complete. */
  push(byte: number): boolean {
    if (this.#missing === 0) {
      this.#missing = varintLengthAt(byte);
      this.value = byte & 0x3f;
    } else {
      this.value = this.value * 0x100 + byte;
    }
    return --this.#missing === 0;
  }
}

/** Bytes are lent until the method returns. */
export interface FrameHandler {
  /** Throws if the frame is out of place, or too long to gather. */
  checkFrame(type: number, length: number, known: boolean): void;
  /** A piece of a DATA frame's payload. */
  handleData(bytes: Uint8Array, start: number, end: number): void;
  /** The whole payload of any other known frame. */
  handleFrame(type: number, bytes: Uint8Array, start: number, end: number): void;
}

const NO_TYPE = -1;

export class FrameReader {
  readonly #handler: FrameHandler;
  readonly #varint = new VarintReader();
  #type = NO_TYPE;
  /** Payload bytes still to come; zero while a frame's header is being read. */
  #missing = 0;
  #gathered = EMPTY;
  #gatheredLength = 0;

  constructor(handler: FrameHandler) {
    this.#handler = handler;
  }

  get insideFrame(): boolean {
    return this.#type !== NO_TYPE || this.#varint.partial;
  }

  /** Consumes some of the bytes and returns the offset reached, so that the caller can stop between frames. */
  step(bytes: Uint8Array, start: number, end: number): number {
    if (this.#missing === 0) return this.#readHeader(bytes, start, end);
    if (end - start > this.#missing) end = start + (this.#missing | 0);
    this.#missing -= end - start;
    const type = this.#type;
    if (this.#missing === 0) this.#type = NO_TYPE;

    if (type === DATA) this.#handler.handleData(bytes, start, end);
    else if (isKnown(type)) this.#gather(type, bytes, start, end);
    return end;
  }

  #readHeader(bytes: Uint8Array, at: number, end: number): number {
    const varint = this.#varint;
    while (at < end) {
      if (!varint.push(bytes[at++])) continue;
      const type = this.#type;
      if (type === NO_TYPE) {
        this.#type = varint.value;
        continue;
      }
      this.#missing = varint.value;
      this.#handler.checkFrame(type, this.#missing, isKnown(type));
      if (this.#missing === 0) {
        this.#type = NO_TYPE;
        if (type !== DATA && isKnown(type)) this.#handler.handleFrame(type, bytes, at, at);
      }
      break;
    }
    return at;
  }

  #gather(type: number, bytes: Uint8Array, start: number, end: number): void {
    if (this.#missing === 0 && this.#gatheredLength === 0)
      return this.#handler.handleFrame(type, bytes, start, end);

    // Memory follows the bytes that have come, not the length that the peer claims.
    const length = this.#gatheredLength + end - start;
    if (length > this.#gathered.length) {
      const larger = new Uint8Array(length + Math.min(length, this.#missing));
      larger.set(this.#gathered);
      this.#gathered = larger;
    }
    this.#gathered.set(bytes.subarray(start, end), this.#gatheredLength);
    this.#gatheredLength = length;
    if (this.#missing > 0) return;

    const payload = this.#gathered;
    this.#gathered = EMPTY;
    this.#gatheredLength = 0;
    this.#handler.handleFrame(type, payload, 0, length);
  }
}

/** For the types that we send, which take one byte. */
function headerLength(payloadLength: number): number {
  return 1 + varintLength(payloadLength);
}

function writeHeader(bytes: Uint8Array, at: number, type: number, payloadLength: number): number {
  bytes[at] = type;
  return writeVarint(bytes, at + 1, payloadLength);
}

/** By the length of the payload. Each is made when it is first needed. */
const shortDataHeaders = new Array<Uint8Array | undefined>(1024);

/** It may be shared, so it must not be changed. */
export function dataFrameHeader(payloadLength: number): Uint8Array {
  if (payloadLength >= shortDataHeaders.length) return frameHeader(DATA, payloadLength);
  return (shortDataHeaders[payloadLength] ??= frameHeader(DATA, payloadLength));
}

export function frameHeader(type: number, payloadLength: number): Uint8Array {
  const header = new Uint8Array(headerLength(payloadLength));
  writeHeader(header, 0, type, payloadLength);
  return header;
}

/** A frame whose payload is a list of integers. */
export function integerFrame(type: number, values: readonly number[]): Uint8Array {
  const length = values.reduce((sum, value) => sum + varintLength(value), 0);
  const frame = new Uint8Array(headerLength(length) + length);
  values.reduce((at, value) => writeVarint(frame, at, value), writeHeader(frame, 0, type, length));
  return frame;
}

let scratch = new Uint8Array(4096);

/** A HEADERS frame and, unless `dataLength` is zero, the header of a DATA frame of that length. */
export function headersFrame(lines: FieldLines, dataLength = 0): Uint8Array {
  const room = SECTION_PREFIX_LENGTH + sectionSize(lines);
  if (scratch.length < room) scratch = new Uint8Array(room);
  const length = writeSection(scratch, 0, lines);

  const frame = Buffer.allocUnsafe(headerLength(length) + length + (dataLength && headerLength(dataLength)));
  const at = writeHeader(frame, 0, HEADERS, length);
  for (let index = 0; index < length; index++) frame[at + index] = scratch[index];
  if (dataLength > 0) writeHeader(frame, at + length, DATA, dataLength);
  return frame;
}
