/** The door to native code. Nothing is loaded until it is first used. */
import { createRequire } from 'node:module';
import type * as Koffi from 'koffi';
import { NativeUnavailableError } from './errors.ts';

export type Library = Koffi.LibraryHandle;

/** Runs `create` on the first call that succeeds, and remembers the result. */
export function lazy<T>(create: () => T): () => T {
  let value: T | undefined;
  return () => (value ??= create());
}

export const koffi = lazy((): typeof Koffi => {
  try {
    return createRequire(import.meta.url)('koffi') as typeof Koffi;
  } catch (cause) {
    throw new NativeUnavailableError(
      'cannot load koffi, which native calls need. Reinstall it with `npm install koffi`, or use the dgram back end.',
      { cause },
    );
  }
});

export function nativeCallsWork(): boolean {
  try {
    koffi();
    return true;
  } catch {
    return false;
  }
}

/** The symbols of the Node process itself: libc, and Node's own OpenSSL. */
export const ownProcess = lazy((): Library => koffi().load(null));

export function loadLibrary(soname: string, debianPackage: string): Library {
  const ffi = koffi();
  try {
    return ffi.load(soname);
  } catch (cause) {
    throw new NativeUnavailableError(
      `cannot load ${soname}. Install it (on Debian: apt-get install ${debianPackage}).`,
      { cause },
    );
  }
}

/** Read it straight after the call that failed. */
export function errno(): number {
  return koffi().errno();
}

/** Where `bytes[0]` lives, to pass as a `uintptr_t`. Valid for as long as `bytes` is reachable. */
export function addressOf(bytes: ArrayBufferView): number {
  return Number(koffi().address(bytes));
}
