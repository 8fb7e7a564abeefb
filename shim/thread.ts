/**
 * What must happen when a thread ends. A worker that is terminated runs no more JavaScript, so what it holds
 * is given back by C functions, which Node calls as it tears the worker down: the last one asked for first.
 */
import { isMainThread } from 'node:worker_threads';
import { lazy } from '../src/common/runtime.ts';
import { koffi, type Library, ownProcess } from './ffi.ts';

/** Node-API's hooks, which take this thread's environment, a C function and its argument. */
const hooks = lazy(() => ({
  add: ownProcess().func('int napi_add_env_cleanup_hook(void *, void *, uintptr_t)'),
  remove: ownProcess().func('int napi_remove_env_cleanup_hook(void *, void *, uintptr_t)'),
}));

/** Handles of one kind, which a worker gives back if it ends with them. The main thread's go with the process. */
export interface ThreadOwned {
  /** Returns `handle`. A negative one is a failed call's result, and is passed over. */
  own(handle: number): number;
  /** For a handle that something else is going to give back. */
  disown(handle: number): void;
  /** Gives it back at once. */
  release(handle: number): number;
}

/** `name` is the C function that gives a handle back, and takes nothing else. */
export function threadOwned(library: Library, name: string): ThreadOwned {
  const release = library.func(name, 'int', ['uintptr_t']) as (handle: number) => number;
  if (isMainThread) return { own: (handle) => handle, disown: () => {}, release };

  const { add, remove } = hooks();
  const { env } = koffi().node;
  const address: unknown = library.symbol(name);
  const disown = (handle: number): void => void remove(env, address, handle);
  return {
    own(handle) {
      if (handle < 0) return handle;
      // Node aborts on a hook that it has already, as after an fd was closed behind our back.
      disown(handle);
      add(env, address, handle);
      return handle;
    },
    disown,
    release(handle) {
      disown(handle);
      return release(handle);
    },
  };
}

/** True in `exit` handlers, after which no tick, timer or event comes. */
export function isExiting(): boolean {
  return (process as { _exiting?: boolean })._exiting === true;
}

const exitTasks = new Set<() => void>();
const listenForExit = lazy(() => process.once('exit', () => exitTasks.forEach((task) => task())));

/** Runs `task` among this thread's `exit` handlers, unless the function that it returns is called first. */
export function atExit(task: () => void): () => void {
  listenForExit();
  exitTasks.add(task);
  return () => void exitTasks.delete(task);
}
