/** Frame types and writers (RFC 9000 §19, RFC 9221 §4, draft-ietf-quic-ack-frequency). Each writer returns the offset after its frame. */
import { writeVarint } from './varint.ts';

export const PADDING = 0x00;
export const PING = 0x01;
export const ACK = 0x02;
export const ACK_ECN = 0x03;
export const RESET_STREAM = 0x04;
export const STOP_SENDING = 0x05;
export const CRYPTO = 0x06;
export const NEW_TOKEN = 0x07;
export const STREAM = 0x08;
export const MAX_DATA = 0x10;
export const MAX_STREAM_DATA = 0x11;
export const MAX_STREAMS_BIDI = 0x12;
export const MAX_STREAMS_UNI = 0x13;
export const DATA_BLOCKED = 0x14;
export const STREAM_DATA_BLOCKED = 0x15;
export const STREAMS_BLOCKED_BIDI = 0x16;
export const STREAMS_BLOCKED_UNI = 0x17;
export const NEW_CONNECTION_ID = 0x18;
export const RETIRE_CONNECTION_ID = 0x19;
export const PATH_CHALLENGE = 0x1a;
export const PATH_RESPONSE = 0x1b;
export const TRANSPORT_CLOSE = 0x1c;
export const APPLICATION_CLOSE = 0x1d;
export const HANDSHAKE_DONE = 0x1e;
export const IMMEDIATE_ACK = 0x1f;
/** draft-ietf-quic-reliable-stream-reset */
export const RESET_STREAM_AT = 0x24;
export const DATAGRAM = 0x30;
export const DATAGRAM_WITH_LENGTH = 0x31;
export const ACK_FREQUENCY = 0xaf;

export const STREAM_FIN = 0x01;
export const STREAM_HAS_LENGTH = 0x02;
export const STREAM_HAS_OFFSET = 0x04;

export const PATH_DATA_LENGTH = 8;
export const MAX_STREAM_COUNT = 2 ** 60;

/** Most frames are a type and a few integers. */
export function writeFrame(bytes: Uint8Array, at: number, type: number, ...fields: number[]): number {
  at = writeVarint(bytes, at, type);
  for (const field of fields) at = writeVarint(bytes, at, field);
  return at;
}

export function writeBytes(bytes: Uint8Array, at: number, data: Uint8Array): number {
  bytes.set(data, at);
  return at + data.length;
}

export function writeClose(
  bytes: Uint8Array,
  at: number,
  type: number,
  code: number,
  reason: Uint8Array,
): number {
  at = writeFrame(bytes, at, type, code);
  // The frame that caused it is given as unknown.
  if (type === TRANSPORT_CLOSE) bytes[at++] = PADDING;
  return writeBytes(bytes, writeVarint(bytes, at, reason.length), reason);
}
