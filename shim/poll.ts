/** Waits for file descriptors on Node's event loop. */
import { AsyncResource } from 'node:async_hooks';
import { isMainThread } from 'node:worker_threads';
import { ignore, lazy } from '../src/common/runtime.ts';
import { koffi, type NativeCall, ownProcess } from './ffi.ts';
import { AF_INET, check, descriptors, libc, SOCK_CLOEXEC, SOCK_DGRAM } from './libc.ts';
import { createNodeSocket } from './node-dgram.ts';
import { atExit } from './thread.ts';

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

/** Node 26 opens no scope in a turn that has nothing else to do. This is set once a tick is seen to miss its turn. */
let needsImmediate = false;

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
  let isQueued = false;
  const queueTick = (): void => process.nextTick(onTick);
  const onTick = (): void => {
    isQueued = false;
    if (open.has(handle) && !paused) onReady();
  };
  // koffi's typings leave out the status argument.
  const onEvent = (status: unknown): void => {
    // libuv stops a watcher that reports an error, such as a pending ICMP one.
    if (status !== 0) restart();
    if (isQueued) needsImmediate = true;
    else context.runInAsyncScope(queueTick);
    isQueued = true;
    if (needsImmediate) setImmediate(ignore);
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

const EPOLL_CTL_ADD = 1;
const EPOLL_CTL_DEL = 2;
const EPOLLIN = 1;
const EPOLLOUT = 4;
const ACTION = 'watch a socket';

const calls = lazy(() => ({
  create: ownProcess().func('int epoll_create1(int)') as NativeCall,
  control: ownProcess().func('int epoll_ctl(int, int, int, void *)') as NativeCall,
  duplicate: ownProcess().func('int dup3(int, int, int)') as NativeCall,
}));

/** The part of koffi's poll handle that is used. */
interface PollHandle {
  start(events: { readable: true; writable: boolean }, onEvent: (status: unknown) => void): void;
  stop(): void;
  ref(): void;
  unref(): void;
  close(): void;
}

/**
 * koffi's poll handle aborts the process if its worker thread is terminated, so there the handle is one of Node's:
 * a node:dgram socket, whose fd is swapped for an epoll instance. When that is ready Node tries to read it, fails
 * with ENOTSOCK, emits `error`, and goes on watching.
 */
function pollInWorker(fd: number, onEvent: (status: unknown) => void): PollHandle {
  const { create, control, duplicate } = calls();
  const carrier = createNodeSocket('udp4').on('error', () => onEvent(0));
  const stop = (): void => void control(epoll, EPOLL_CTL_DEL, fd, 0);
  const start = ({ writable }: { writable: boolean }): void => {
    stop();
    const event = Uint32Array.of(writable ? EPOLLIN | EPOLLOUT : EPOLLIN, 0, 0, 0);
    check(control(epoll, EPOLL_CTL_ADD, fd, event), ACTION);
  };

  let epoll: number;
  try {
    epoll = check(libc().socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), ACTION);
    descriptors().disown(epoll);
    carrier.bind({ fd: epoll, exclusive: true });
    const instance = descriptors().own(check(create(SOCK_CLOEXEC), ACTION));
    duplicate(instance, epoll, SOCK_CLOEXEC);
    libc().close(instance);
    start({ writable: false });
  } catch (error) {
    carrier.close();
    throw error;
  }
  return {
    start,
    stop,
    ref: () => carrier.ref(),
    unref: () => carrier.unref(),
    close: () => carrier.close(),
  };
}
