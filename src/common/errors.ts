/** An error whose `code` is stable API. The message says what failed, why, and what to do. */
export class RingstackError extends Error {
  override readonly name: string = 'RingstackError';
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

/** Anything can be thrown; callers want an Error. */
export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
