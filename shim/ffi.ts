/** The door to native code. Nothing is loaded until it is first used. */
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import type * as Koffi from 'koffi';
import { lazy, OTHER_RUNTIME } from '../src/common/runtime.ts';
import { NativeUnavailableError } from './errors.ts';

export type Library = Koffi.LibraryHandle;
/** A C function that returns a number. koffi checks the arguments against its prototype. */
export type NativeCall = (...args: unknown[]) => number;

/** Where this code runs from. A bundle in CommonJS has no `import.meta`. */
const ownUrl = (): string => import.meta.url ?? pathToFileURL(__filename).href;

/** The installed package, which a bundle is no part of. Without one, where this code runs from. */
export function packageUrl(): string {
  try {
    return pathToFileURL(createRequire(ownUrl()).resolve('ringstack/package.json')).href;
  } catch {
    return ownUrl();
  }
}

export const koffi = lazy((): typeof Koffi => {
  // It loads there, but its polling aborts the process, and only V8 under Node is known to leave an array where it is.
  if (OTHER_RUNTIME)
    throw new NativeUnavailableError(
      `native code, as for AF_XDP or a fast cipher, cannot work on ${OTHER_RUNTIME}. Use Node.`,
    );
  try {
    return createRequire(packageUrl())('koffi') as typeof Koffi;
  } catch (cause) {
    throw new NativeUnavailableError(
      `cannot load koffi, which native calls need (${String(cause).split('\n')[0]}). ` +
        'Install it with `npm install koffi`, beside the bundle if this is one, or use the dgram back end.',
      { cause },
    );
  }
});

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
