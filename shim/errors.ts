import { getSystemErrorName } from 'node:util';

/** A failed native call. `code` is the errno's name, as in Node's own errors. */
export class SystemError extends Error {
  override readonly name = 'SystemError';
  readonly code: string;
  readonly errno: number;

  /** `action` completes "cannot ..."; `advice` gives the likely cause and the remedy. */
  constructor(action: string, errno: number, advice?: string) {
    const code = errnoName(errno);
    super(`cannot ${action}: ${code}${advice ? ` (${advice})` : ''}`);
    this.code = code;
    this.errno = -Math.abs(errno);
  }
}

/** koffi, or a shared library, could not be loaded. */
export class NativeUnavailableError extends Error {
  override readonly name = 'NativeUnavailableError';
  readonly code = 'ERR_NATIVE_UNAVAILABLE';
}

/** Takes either sign, since libbpf and libxdp return negated errnos. */
export function errnoName(errno: number): string {
  return errno === 0 ? 'UNKNOWN' : getSystemErrorName(-Math.abs(errno));
}
