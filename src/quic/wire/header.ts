/** Packet headers (RFC 9000 §17), their packet numbers, and their protection. */
import { copyOf, EMPTY, readU32, writeU16, writeU32 } from '../../common/bytes.ts';
import { VERSION_1, VERSION_2 } from '../../crypto/keys.ts';
import { type HeaderCipher, SAMPLE_LENGTH, TAG_LENGTH } from '../../crypto/provider.ts';
import { readVarint, varintLength, varintLengthAt, writeVarint } from './varint.ts';

export const VERSION_NEGOTIATION = 0;

export const LONG_FORM = 0x80;
export const FIXED_BIT = 0x40;
export const KEY_PHASE = 0x04;
export const NUMBER_LENGTH_BITS = 0x03;
export const LONG_RESERVED_BITS = 0x0c;
export const SHORT_RESERVED_BITS = 0x18;

/** As version 1 writes them. */
export const LongType = { INITIAL: 0, ZERO_RTT: 1, HANDSHAKE: 2, RETRY: 3 } as const;
/** RFC 9369 §3.2: version 2 writes each type one higher, modulo 4. */
const typeOffset = (version: number): number => (version === VERSION_2 ? 1 : 0);

/** The length of every connection ID that we issue. */
export const LOCAL_ID_LENGTH = 8;
/** Of the packets that we receive, up to the packet number. */
export const SHORT_HEADER_LENGTH = 1 + LOCAL_ID_LENGTH;
/** Of the ID that our client makes up for the server. */
export const FIRST_ID_LENGTH = 16;
export const MAX_ID_LENGTH = 20;
export const RESET_TOKEN_LENGTH = 16;
/** RFC 9000 §14: what every path must carry, and what an Initial is padded to. */
export const MIN_DATAGRAM_SIZE = 1200;

export interface LongHeader {
  readonly version: number;
  readonly type: number;
  readonly destinationId: Uint8Array;
  readonly sourceId: Uint8Array;
  readonly token: Uint8Array;
  /** Where the packet number is or, in a packet that has none, whatever follows the IDs. */
  readonly numberAt: number;
  /** Where the next packet of the datagram starts. */
  readonly end: number;
}

export function isLongHeader(firstByte: number): boolean {
  return (firstByte & LONG_FORM) !== 0;
}

/** Reads the unprotected part of a long header; of other versions, only the IDs (RFC 8999). */
export function parseLongHeader(bytes: Uint8Array, start: number, end: number): LongHeader | undefined {
  const destinationAt = start + 6;
  if (destinationAt >= end) return undefined;
  const sourceAt = destinationAt + bytes[destinationAt - 1] + 1;
  if (sourceAt > end) return undefined;
  let at = sourceAt + bytes[sourceAt - 1];
  if (at > end) return undefined;

  const version = readU32(bytes, start + 1);
  const type = ((bytes[start] >> 4) - typeOffset(version)) & 0x03;
  const destinationId = copyOf(bytes, destinationAt, sourceAt - 1);
  const sourceId = copyOf(bytes, sourceAt, at);
  let token = EMPTY;

  if (version === VERSION_1 || version === VERSION_2) {
    if (!(bytes[start] & FIXED_BIT)) return undefined;
    if (destinationId.length > MAX_ID_LENGTH || sourceId.length > MAX_ID_LENGTH) return undefined;
    if (type === LongType.RETRY) {
      if (end - at <= TAG_LENGTH) return undefined;
      token = copyOf(bytes, at, end - TAG_LENGTH);
    } else {
      if (type === LongType.INITIAL) {
        const tokenEnd = endOfCounted(bytes, at, end);
        if (tokenEnd > end) return undefined;
        const tokenAt = at + varintLengthAt(bytes[at]);
        if (tokenAt < tokenEnd) token = copyOf(bytes, tokenAt, tokenEnd);
        at = tokenEnd;
      }
      const packetEnd = endOfCounted(bytes, at, end);
      if (packetEnd > end) return undefined;
      at += varintLengthAt(bytes[at]);
      end = packetEnd;
    }
  }
  return { version, type, destinationId, sourceId, token, numberAt: at, end };
}

/** Where a length and the bytes that it counts end; beyond `end` if they do not fit. */
function endOfCounted(bytes: Uint8Array, at: number, end: number): number {
  if (at >= end) return end + 1;
  const contentAt = at + varintLengthAt(bytes[at]);
  return contentAt > end ? end + 1 : Math.min(contentAt + readVarint(bytes, at), end + 1) | 0;
}

/** Writes what all long headers share, and returns the offset after it. */
export function writeLongPrefix(
  bytes: Uint8Array,
  at: number,
  type: number,
  version: number,
  destinationId: Uint8Array,
  sourceId: Uint8Array,
): number {
  bytes[at] = LONG_FORM | FIXED_BIT | (((type + typeOffset(version)) & 0x03) << 4);
  writeU32(bytes, at + 1, version);
  return writeConnectionId(bytes, writeConnectionId(bytes, at + 5, destinationId), sourceId);
}

export function writeConnectionId(bytes: Uint8Array, at: number, id: Uint8Array): number {
  bytes[at] = id.length;
  bytes.set(id, at + 1);
  return at + 1 + id.length;
}

/** The list that a Version Negotiation packet or version_information holds. */
export function readVersions(bytes: Uint8Array): number[] {
  const versions: number[] = [];
  for (let at = 0; at + 4 <= bytes.length; at += 4) versions.push(readU32(bytes, at));
  return versions;
}

export function writeVersions(versions: readonly number[]): Uint8Array {
  const bytes = new Uint8Array(4 * versions.length);
  versions.forEach((version, index) => writeU32(bytes, 4 * index, version));
  return bytes;
}

export function versionName(version: number): string {
  return version === VERSION_1 ? '1' : version === VERSION_2 ? '2' : `0x${version.toString(16)}`;
}

/** The most that a long header can take. */
export function maxLongHeaderLength(tokenLength: number): number {
  return 7 + 2 * MAX_ID_LENGTH + varintLength(tokenLength) + tokenLength + 2 + 4;
}

/** Writes an Initial, 0-RTT or Handshake header up to its packet number, whose offset it returns. */
export function writeLongHeader(
  bytes: Uint8Array,
  at: number,
  type: number,
  version: number,
  destinationId: Uint8Array,
  sourceId: Uint8Array,
  token: Uint8Array,
): number {
  at = writeLongPrefix(bytes, at, type, version, destinationId, sourceId);
  if (type === LongType.INITIAL) {
    at = writeVarint(bytes, at, token.length);
    bytes.set(token, at);
    at += token.length;
  }
  return at + 2;
}

/** Fills in the two-byte Length that `writeLongHeader` left open. */
export function setLongLength(bytes: Uint8Array, numberAt: number, packetEnd: number): void {
  writeU16(bytes, numberAt - 2, 0x4000 | (packetEnd - numberAt));
}

/** Writes a 1-RTT header up to its packet number, whose offset it returns. */
export function writeShortHeader(
  bytes: Uint8Array,
  at: number,
  keyPhase: number,
  destinationId: Uint8Array,
): number {
  bytes[at++] = FIXED_BIT | keyPhase;
  for (let index = 0; index < destinationId.length; index++) bytes[at++] = destinationId[index];
  return at;
}

/** Packet numbers are sent truncated (RFC 9000 §17.1). Full ones pass 2^32, so bit operators see only low bytes. */
const WINDOW_BY_LENGTH = [1, 2 ** 8, 2 ** 16, 2 ** 24, 2 ** 32];

/** Enough bytes for more than twice the unacknowledged span. `largestAcked` is -1 before any ACK. */
export function packetNumberLength(number: number, largestAcked: number): number {
  const span = number - largestAcked;
  return span < 0x80 ? 1 : span < 0x8000 ? 2 : span < 0x800000 ? 3 : 4;
}

export function writePacketNumber(bytes: Uint8Array, at: number, number: number, length: number): number {
  for (let shift = 8 * (length - 1); shift >= 0; shift -= 8) bytes[at++] = number >>> shift;
  return at;
}

/** The number with these low bytes that is nearest to the one after `largestReceived`. */
export function readPacketNumber(
  bytes: Uint8Array,
  at: number,
  length: number,
  largestReceived: number,
): number {
  let truncated = 0;
  for (let index = 0; index < length; index++) truncated = truncated * 256 + bytes[at + index];
  const window = WINDOW_BY_LENGTH[length];
  const expected = largestReceived + 1;
  const nearest = Math.floor((expected - truncated) / window + 0.5) * window + truncated;
  return nearest < 0 ? truncated : nearest;
}

/** The sample starts this far after the start of the packet number. */
export const SAMPLE_OFFSET = 4;
export const MAX_MASK_BATCH = 128;

const protectedBits = (firstByte: number): number => (isLongHeader(firstByte) ? 0x0f : 0x1f);

/** Header protection (RFC 9001 §5.4), with the masks for a batch of packets made in one call. */
export class MaskBatch {
  count = 0;
  readonly #samples = new Uint8Array(MAX_MASK_BATCH * SAMPLE_LENGTH);
  readonly #sampleWords = new Int32Array(this.#samples.buffer);
  readonly #starts = new Int32Array(MAX_MASK_BATCH);
  readonly #numberOffsets = new Int32Array(MAX_MASK_BATCH);

  /** Takes the sample of a sealed packet, which the caller has checked is long enough. */
  add(bytes: Uint8Array, start: number, numberAt: number): void {
    const index = this.count++;
    this.#starts[index] = start;
    this.#numberOffsets[index] = numberAt;
    for (let word = 0, at = numberAt + SAMPLE_OFFSET; word < 4; word++, at += 4) {
      this.#sampleWords[4 * index + word] =
        bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
    }
  }

  protect(bytes: Uint8Array, cipher: HeaderCipher): void {
    this.#apply(bytes, cipher, true);
  }

  unprotect(bytes: Uint8Array, cipher: HeaderCipher): void {
    this.#apply(bytes, cipher, false);
  }

  #apply(bytes: Uint8Array, cipher: HeaderCipher, startsClear: boolean): void {
    const count = this.count;
    const masks = this.#samples;
    this.count = 0;
    cipher.samplesToMasks(masks, count);
    for (let index = 0; index < count; index++) {
      const mask = index * SAMPLE_LENGTH;
      const start = this.#starts[index];
      const before = bytes[start];
      const after = before ^ (masks[mask] & protectedBits(before));
      bytes[start] = after;
      const numberAt = this.#numberOffsets[index];
      const lastByte = (startsClear ? before : after) & NUMBER_LENGTH_BITS;
      for (let byte = 0; byte <= lastByte; byte++) bytes[numberAt + byte] ^= masks[mask + 1 + byte];
    }
  }
}
