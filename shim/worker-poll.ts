/**
 * Readiness of an fd in a worker thread. koffi's poll handle aborts the process if its worker is terminated,
 * so here the handle is one of Node's: a node:dgram socket, whose fd is swapped for an epoll instance. When
 * that is ready Node tries to read it, fails with ENOTSOCK, emits `error`, and goes on watching.
 */
import { lazy } from '../src/common/runtime.ts';
import { ownProcess } from './ffi.ts';
import { AF_INET, check, descriptors, libc, SOCK_CLOEXEC, SOCK_DGRAM } from './libc.ts';
import { createNodeSocket } from './node-dgram.ts';

const EPOLL_CTL_ADD = 1;
const EPOLL_CTL_DEL = 2;
const EPOLLIN = 1;
const EPOLLOUT = 4;
const ACTION = 'watch a socket';

type Call = (...args: (number | Uint32Array)[]) => number;

const calls = lazy(() => ({
  create: ownProcess().func('int epoll_create1(int)') as Call,
  control: ownProcess().func('int epoll_ctl(int, int, int, void *)') as Call,
  duplicate: ownProcess().func('int dup3(int, int, int)') as Call,
}));

/** The part of koffi's poll handle that is used. */
export interface PollHandle {
  start(events: { readable: true; writable: boolean }, onEvent: (status: unknown) => void): void;
  stop(): void;
  ref(): void;
  unref(): void;
  close(): void;
}

export function pollInWorker(fd: number, onEvent: (status: unknown) => void): PollHandle {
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
