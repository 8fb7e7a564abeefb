import type { constants } from 'node:os';
import type { ErrorCode } from './error-codes.ts';

/** One of ours, or the system's name for an errno. */
export type Code = ErrorCode | keyof typeof constants.errno;

/** An error whose `code` is stable API. The message says what failed, why, and what to do. */
export class RingstackError extends Error {
  override readonly name: string = 'RingstackError';
  /** One of the codes in docs/errors.md, or the system's own, such as `EADDRINUSE`. */
  readonly code: Code | (string & {});

  constructor(code: Code, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

/** Anything can be thrown, even a value that throws when it is looked at. This never throws. */
export function toError(thrown: unknown): Error {
  try {
    if (!(thrown instanceof Error)) return new Error(String(thrown), { cause: thrown });
    if (typeof thrown.message === 'string') return thrown;
  } catch {
    // Such as an object with no prototype, or a revoked Proxy.
  }
  return new Error('a value was thrown that cannot be shown as text', { cause: thrown });
}
