/** The numbers of draft-ietf-webtrans-http3-02, with the error codes that later drafts added to it. */

export const PROTOCOL = 'webtransport';

export const ENABLE_CONNECT_PROTOCOL = 0x08;
export const H3_DATAGRAM = 0x33;
export const ENABLE_WEBTRANSPORT = 0x2b603742;

export const BIDIRECTIONAL_STREAM = 0x41;
export const UNIDIRECTIONAL_STREAM = 0x54;

export const BUFFERED_STREAM_REJECTED = 0x3994bd84;
export const SESSION_GONE = 0x170d7b68;

const FIRST_APPLICATION_CODE = 0x52e4a40fa8db;
const LAST_APPLICATION_CODE = 0x52e5ac983162;
/** HTTP/3 reserves one code in this many (RFC 9114 §8.1), and the mapping skips those. */
const RESERVED_EVERY = 0x1f;

export function toHttpCode(code: number): number {
  return FIRST_APPLICATION_CODE + code + Math.floor(code / (RESERVED_EVERY - 1));
}

/** Null for a code that is not the application's. */
export function fromHttpCode(code: number): number | null {
  if (code < FIRST_APPLICATION_CODE || code > LAST_APPLICATION_CODE) return null;
  const offset = code - FIRST_APPLICATION_CODE;
  return offset % RESERVED_EVERY === RESERVED_EVERY - 1 ? null : offset - Math.floor(offset / RESERVED_EVERY);
}
