/** Small facts and tools of the JavaScript runtime, which many layers need. */
import { RingstackError, toError } from './errors.ts';

/** Node fires a timer at once if its delay is longer than this. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * Zero, for a field that counts a stream's bytes. V8 stores it as a double from the start. A plain 0 is stored as
 * a small integer, and the first count beyond those throws away all the compiled code that has seen the field.
 */
export const WIDE_ZERO = -0;

export const ignore = (): void => {};

/** Runs `create` on the first call that succeeds, and remembers the result. */
export function lazy<T>(create: () => T): () => T {
  let value: T | undefined;
  return () => (value ??= create());
}

/** As a URL writes them, with an IPv6 address in brackets. */
export function formatAddress(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Returns `promise`, whose rejection now ends no process if nobody is waiting for it. */
export function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

/** A promise that is settled from outside, and whose rejection nobody has to handle. */
export class Deferred<T = void> {
  resolve!: (value: T) => void;
  reject!: (error: unknown) => void;
  readonly promise = handled(
    new Promise<T>((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    }),
  );
}

/** Lets an exception from the application's code surface without breaking off the batch that it is part of. */
export function throwLater(error: unknown): void {
  process.nextTick(() => {
    throw error;
  });
}

/** For a failure of the application's callback that has nobody to be reported to. */
export function warnOfFailure(callback: string, cause: unknown): void {
  const warning = new Error(`${callback} failed: ${toError(cause).message}`, { cause });
  process.emitWarning(Object.assign(warning, { code: 'RINGSTACK_CALLBACK_FAILED' }));
}

const { deno, bun } = globalThis.process?.versions ?? {};

/**
 * Such as "Deno 2.9.6", and undefined on Node. Test for a feature instead, wherever that is safe. This is for what
 * those runtimes seem to have, but which crashes them or checks nothing. docs/runtimes.md lists it all.
 */
export const OTHER_RUNTIME: string | undefined = deno ? `Deno ${deno}` : bun && `Bun ${bun}`;

/** Throws on Deno and Bun. */
export function requireNode(feature: string, remedy = 'Use Node'): void {
  if (OTHER_RUNTIME)
    throw new RingstackError('ERR_NOT_SUPPORTED', `${feature} cannot work on ${OTHER_RUNTIME}. ${remedy}.`);
}

/** An environment variable. One that Deno has no permission to read counts as not set. */
export function environment(name: string): string | undefined {
  try {
    return process.env[name];
  } catch {
    return undefined;
  }
}
