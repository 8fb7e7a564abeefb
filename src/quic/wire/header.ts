/** Packet headers (RFC 9000 §17). */
import { copyOf, EMPTY, readU32, writeU16, writeU32 } from '../../common/bytes.ts';
import { TAG_LENGTH } from '../../crypto/provider.ts';
import { readVarint, varintLength, varintLengthAt, writeVarint } from './varint.ts';

export const VERSION_1 = 1;
export const VERSION_NEGOTIATION = 0;

export const LONG_FORM = 0x80;
export const FIXED_BIT = 0x40;
export const KEY_PHASE = 0x04;
export const NUMBER_LENGTH_BITS = 0x03;
export const LONG_RESERVED_BITS = 0x0c;
export const SHORT_RESERVED_BITS = 0x18;

export const LongType = { INITIAL: 0, ZERO_RTT: 1, HANDSHAKE: 2, RETRY: 3 } as const;

/** The length of every connection ID that we issue. */
export const LOCAL_ID_LENGTH = 8;
/** Of the packets that we receive, up to the packet number. */
export const SHORT_HEADER_LENGTH = 1 + LOCAL_ID_LENGTH;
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
  const type = (bytes[start] >> 4) & 0x03;
  const destinationId = copyOf(bytes, destinationAt, sourceAt - 1);
  const sourceId = copyOf(bytes, sourceAt, at);
  let token = EMPTY;

  if (version === VERSION_1) {
    if (!(bytes[start] & FIXED_BIT)) return undefined;
    if (destinationId.length > MAX_ID_LENGTH || sourceId.length > MAX_ID_LENGTH) return undefined;
    if (type === LongType.RETRY) {
      if (end - at <= TAG_LENGTH) return undefined;
      token = copyOf(bytes, at, end - TAG_LENGTH);
    } else {
      if (type === LongType.INITIAL) {
        const tokenEnd = endOfCounted(bytes, at, end);
        if (tokenEnd > end) return undefined;
        token = copyOf(bytes, at + varintLengthAt(bytes[at]), tokenEnd);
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
  bytes[at] = LONG_FORM | FIXED_BIT | (type << 4);
  writeU32(bytes, at + 1, version);
  return writeConnectionId(bytes, writeConnectionId(bytes, at + 5, destinationId), sourceId);
}

export function writeConnectionId(bytes: Uint8Array, at: number, id: Uint8Array): number {
  bytes[at] = id.length;
  bytes.set(id, at + 1);
  return at + 1 + id.length;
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
  destinationId: Uint8Array,
  sourceId: Uint8Array,
  token: Uint8Array,
): number {
  at = writeLongPrefix(bytes, at, type, VERSION_1, destinationId, sourceId);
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
