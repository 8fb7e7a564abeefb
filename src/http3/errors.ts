import type { ErrorCode } from '../common/error-codes.ts';
import { RingstackError } from '../common/errors.ts';

/** Error codes on the wire (RFC 9114 §8.1, RFC 9204 §6, RFC 9297 §5.2). */
export const H3Code = {
  H3_DATAGRAM_ERROR: 0x33,
  H3_NO_ERROR: 0x100,
  H3_GENERAL_PROTOCOL_ERROR: 0x101,
  H3_INTERNAL_ERROR: 0x102,
  H3_STREAM_CREATION_ERROR: 0x103,
  H3_CLOSED_CRITICAL_STREAM: 0x104,
  H3_FRAME_UNEXPECTED: 0x105,
  H3_FRAME_ERROR: 0x106,
  H3_EXCESSIVE_LOAD: 0x107,
  H3_ID_ERROR: 0x108,
  H3_SETTINGS_ERROR: 0x109,
  H3_MISSING_SETTINGS: 0x10a,
  H3_REQUEST_REJECTED: 0x10b,
  H3_REQUEST_CANCELLED: 0x10c,
  H3_REQUEST_INCOMPLETE: 0x10d,
  H3_MESSAGE_ERROR: 0x10e,
  H3_CONNECT_ERROR: 0x10f,
  H3_VERSION_FALLBACK: 0x110,
  QPACK_DECOMPRESSION_FAILED: 0x200,
  QPACK_ENCODER_STREAM_ERROR: 0x201,
  QPACK_DECODER_STREAM_ERROR: 0x202,
} as const;

export type H3CodeName = keyof typeof H3Code;

export type Http3ErrorCode = Exclude<Extract<ErrorCode, `ERR_HTTP3_${string}`>, 'ERR_HTTP3_TCP'>;

/** A failed request or connection. Failures below HTTP arrive as `QuicError` or `TlsError`. */
export class Http3Error extends RingstackError {
  override readonly name = 'Http3Error';
  declare readonly code: Http3ErrorCode;
  /** The code on the wire, if there was one. */
  readonly errorCode: number | undefined;

  constructor(code: Http3ErrorCode, message: string, errorCode?: number) {
    super(code, message);
    this.errorCode = errorCode;
  }
}

/** Thrown by parsers, to close the connection. Users never see one, so their handlers cannot throw it. */
export class Violation extends Error {
  readonly errorCode: number;

  constructor(name: H3CodeName, detail: string) {
    super(`${name}: ${detail}`);
    this.errorCode = H3Code[name];
  }
}

/** Thrown by parsers, to end one request. */
export class BadMessage extends Http3Error {}

/** RFC 9114 §4.1.2 */
export function malformed(detail: string): BadMessage {
  return new BadMessage('ERR_HTTP3_MALFORMED', `malformed HTTP message: ${detail}`, H3Code.H3_MESSAGE_ERROR);
}

export function headersTooLarge(limit: number): BadMessage {
  const message = `the peer's header section is larger than ${limit} bytes; raise maxHeaderSize to accept it`;
  return new BadMessage('ERR_HTTP3_HEADERS_TOO_LARGE', message, H3Code.H3_EXCESSIVE_LOAD);
}

export function wrongBodyLength(difference: 'longer' | 'shorter'): Http3Error {
  return new Http3Error('ERR_HTTP3_CONTENT_LENGTH', `the body is ${difference} than its content-length`);
}

export function stalled(timeoutMs: number): Http3Error {
  const message = `the server kept the request waiting for ${timeoutMs} ms; raise responseTimeoutMs to wait longer`;
  return new Http3Error('ERR_HTTP3_TIMEOUT', message);
}

export function aborted(): Http3Error {
  return new Http3Error('ERR_HTTP3_ABORTED', 'the request was aborted');
}

export function notBytes(): Http3Error {
  return invalidArgument('a body chunk must be a Uint8Array');
}

export function invalidArgument(message: string): Http3Error {
  return new Http3Error('ERR_HTTP3_INVALID_ARGUMENT', message);
}

export function codeName(errorCode: number): string {
  const known = Object.entries(H3Code).find(([, value]) => value === errorCode);
  return known?.[0] ?? `code 0x${errorCode.toString(16)}`;
}

/** `fetch` fails with a TypeError, as the standard asks. This one also says why, and has its cause's code. */
export function networkError(cause: Error): TypeError {
  const { code } = cause as Partial<RingstackError>;
  return Object.assign(new TypeError(`fetch failed: ${cause.message}`, { cause }), { code });
}
