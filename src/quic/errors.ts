import type { ErrorCode } from '../common/error-codes.ts';
import { RingstackError } from '../common/errors.ts';

/** Transport error codes (RFC 9000 §20.1, RFC 9368 §10.2). */
export const TransportCode = {
  NO_ERROR: 0x00,
  INTERNAL_ERROR: 0x01,
  CONNECTION_REFUSED: 0x02,
  FLOW_CONTROL_ERROR: 0x03,
  STREAM_LIMIT_ERROR: 0x04,
  STREAM_STATE_ERROR: 0x05,
  FINAL_SIZE_ERROR: 0x06,
  FRAME_ENCODING_ERROR: 0x07,
  TRANSPORT_PARAMETER_ERROR: 0x08,
  CONNECTION_ID_LIMIT_ERROR: 0x09,
  PROTOCOL_VIOLATION: 0x0a,
  INVALID_TOKEN: 0x0b,
  APPLICATION_ERROR: 0x0c,
  CRYPTO_BUFFER_EXCEEDED: 0x0d,
  KEY_UPDATE_ERROR: 0x0e,
  AEAD_LIMIT_REACHED: 0x0f,
  NO_VIABLE_PATH: 0x10,
  VERSION_NEGOTIATION_ERROR: 0x11,
} as const;

/** A TLS alert travels as this plus its number (RFC 9001 §4.8). */
export const CRYPTO_ERROR_BASE = 0x100;

/** The codes that a `QuicError` can have. */
export type QuicErrorCode = Exclude<Extract<ErrorCode, `ERR_QUIC_${string}`>, 'ERR_QUIC_NO_DATAGRAMS'>;

/** Why a connection or a stream failed. */
export class QuicError extends RingstackError {
  override readonly name = 'QuicError';
  declare readonly code: QuicErrorCode;
  /** The code on the wire, if there was one. */
  readonly errorCode: number | undefined;
  /** Whether the peer sent it. */
  readonly remote: boolean;

  constructor(code: QuicErrorCode, message: string, errorCode?: number, remote = false) {
    super(code, message);
    this.errorCode = errorCode;
    this.remote = remote;
  }
}

/** The peer broke a rule. Throwing this closes the connection with that code. */
export function violation(name: keyof typeof TransportCode, detail: string): QuicError {
  return new QuicError('ERR_QUIC_TRANSPORT', `${name}: ${detail}`, TransportCode[name]);
}

/** An application's error code must fit a variable-length integer exactly. */
export function checkErrorCode(errorCode: number): number {
  if (Number.isSafeInteger(errorCode) && errorCode >= 0) return errorCode;
  throw new RingstackError(
    'ERR_OUT_OF_RANGE',
    `an error code is a whole number from 0 to 2^53 - 1, not ${errorCode}`,
  );
}
