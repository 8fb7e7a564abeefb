/** An error whose `code` is stable API. The message says what failed, why, and what to do. */
export class RingstackError extends Error {
  override readonly name: string = 'RingstackError';
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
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
