import { isMainThread } from 'node:worker_threads';
import { lazy } from '../src/common/runtime.ts';
import { koffi } from './ffi.ts';
import { atExit } from './thread.ts';
import { type PollHandle, pollInWorker } from './worker-poll.ts';

/** Readiness of one fd, on Node's event loop. Close it before the fd. */
export interface FdWatcher {
  /** Watches for room to write as well, until turned off again. */
  setWritable(wanted: boolean): void;
  /** Takes the fd off the event loop, so that the kernel has nobody to wake, or puts it back. */
  setPaused(paused: boolean): void;
  ref(): void;
  unref(): void;
  close(): void;
}

/** A handle that is collected stops reporting without a word, so open ones are held here. */
const open = new Set<{ close(): void }>();

/** Node turns the loop again while it tears down, and an event that reaches koffi then aborts the process. */
const closeAllAtExit = lazy(() =>
  atExit(() => {
    for (const handle of open) handle.close();
    open.clear();
  }),
);

/** Calls `onReady` when `fd` is readable, has a pending error or, if asked, is writable. */
export function watchFd(fd: number, onReady: () => void): FdWatcher {
  let writable = false;
  let paused = false;
  // koffi's typings leave out the status argument.
  const onEvent = (status: unknown): void => {
    // libuv stops a watcher that reports an error, such as a pending ICMP one.
    if (status !== 0) restart();
    try {
      onReady();
    } catch (error) {
      // An exception must not unwind through native frames, and must not be lost either.
      process.nextTick(() => {
        throw error;
      });
    }
  };
  const restart = (): void => {
    if (!open.has(handle)) return;
    if (paused) handle.stop();
    else handle.start({ readable: true, writable }, onEvent);
  };
  const handle: PollHandle = isMainThread
    ? koffi().node.poll(fd, { readable: true }, onEvent)
    : pollInWorker(fd, onEvent);
  open.add(handle);
  closeAllAtExit();

  return {
    setWritable(wanted) {
      if (wanted === writable) return;
      writable = wanted;
      restart();
    },
    setPaused(wanted) {
      if (wanted === paused) return;
      paused = wanted;
      restart();
    },
    ref: () => void (open.has(handle) && handle.ref()),
    unref: () => void (open.has(handle) && handle.unref()),
    close: () => void (open.delete(handle) && handle.close()),
  };
}
