import { AsyncResource } from 'node:async_hooks';
import { isMainThread } from 'node:worker_threads';
import { ignore, lazy } from '../src/common/runtime.ts';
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

function queueTick(tick: () => void): void {
  process.nextTick(tick);
  // Node 26 opens no scope in a turn that has nothing else to do.
  setImmediate(ignore);
}

/**
 * Calls `onReady` when `fd` is readable, has a pending error or, if asked, is writable. Each call has an async
 * context of its own, which starts as a copy of the caller's.
 *
 * koffi calls back outside any of Node's callback scopes, where microtasks can run in the middle of a function.
 * So `onReady` runs as a tick, which Node runs in the next scope of this turn.
 */
export function watchFd(fd: number, onReady: () => void): FdWatcher {
  const context = new AsyncResource('RingstackPoll');
  let writable = false;
  let paused = false;
  const onTick = (): void => {
    if (open.has(handle) && !paused) onReady();
  };
  // koffi's typings leave out the status argument.
  const onEvent = (status: unknown): void => {
    // libuv stops a watcher that reports an error, such as a pending ICMP one.
    if (status !== 0) restart();
    context.runInAsyncScope(queueTick, undefined, onTick);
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
