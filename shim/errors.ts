import { getSystemErrorName } from 'node:util';
import { type Code, RingstackError } from '../src/common/errors.ts';

/** A failed native call. `code` is the errno's name, as in Node's own errors. */
export class SystemError extends RingstackError {
  override readonly name = 'SystemError';
  /** Negative, as in Node's own errors. */
  readonly errno: number;

  /** `action` completes "cannot ..."; `advice` gives the likely cause and the remedy. */
  constructor(action: string, errno: number, advice?: string) {
    const code = errnoName(errno);
    super(code as Code, `cannot ${action}: ${code}${advice ? ` (${advice})` : ''}`);
    this.errno = -Math.abs(errno);
  }
}

/** koffi, or a shared library, could not be loaded. */
export class NativeUnavailableError extends RingstackError {
  override readonly name = 'NativeUnavailableError';

  constructor(message: string, options?: ErrorOptions) {
    super('ERR_NATIVE_UNAVAILABLE', message, options);
  }
}

/** Takes either sign, since libbpf and libxdp return negated errnos. */
export function errnoName(errno: number): string {
  return errno === 0 ? 'UNKNOWN' : getSystemErrorName(-Math.abs(errno));
}
