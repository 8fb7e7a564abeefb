/** libc's socket calls. Each returns what C does: on -1, read `errno()` at once, or pass it to `check`. */
import { lazy } from '../src/common/runtime.ts';
import { SystemError } from './errors.ts';
import { errno, ownProcess } from './ffi.ts';
import { threadOwned } from './thread.ts';

export const AF_INET = 2;
export const AF_INET6 = 10;
export const AF_NETLINK = 16;
export const AF_XDP = 44;

export const SOCK_DGRAM = 2;
export const SOCK_RAW = 3;
export const SOCK_NONBLOCK = 0x800;
export const SOCK_CLOEXEC = 0x80000;

export const MSG_DONTWAIT = 0x40;
export const MSG_ERRQUEUE = 0x2000;

/** Set-up calls take typed arrays. The calls that move data take addresses from `addressOf`, which is faster. */
export interface Libc {
  readonly socket: (domain: number, type: number, protocol: number) => number;
  readonly close: (fd: number) => number;
  readonly bind: (fd: number, address: Uint8Array, length: number) => number;
  readonly connect: (fd: number, address: Uint8Array, length: number) => number;
  readonly getsockname: (fd: number, address: Uint8Array, length: Uint32Array) => number;
  readonly setsockopt: (
    fd: number,
    level: number,
    name: number,
    value: ArrayBufferView,
    length: number,
  ) => number;
  readonly getsockopt: (
    fd: number,
    level: number,
    name: number,
    value: ArrayBufferView,
    length: Uint32Array,
  ) => number;
  readonly ioctl: (fd: number, request: number, argument: Uint8Array) => number;
  readonly fcntl: (fd: number, command: number, argument: number) => number;
  readonly inet_pton: (family: number, text: string, bytes: Uint8Array) => number;
  readonly inet_ntop: (family: number, bytes: Uint8Array, text: Uint8Array, length: number) => string;
  readonly if_nametoindex: (name: string) => number;
  readonly if_indextoname: (index: number, name: Uint8Array) => string | null;

  readonly sendto: (
    fd: number,
    data: number,
    length: number,
    flags: number,
    to: number,
    toLength: number,
  ) => number;
  readonly recv: (fd: number, data: number, length: number, flags: number) => number;
  readonly sendmsg: (fd: number, message: number, flags: number) => number;
  readonly recvmsg: (fd: number, message: number, flags: number) => number;
  readonly sendmmsg: (fd: number, messages: number, count: number, flags: number) => number;
  readonly recvmmsg: (fd: number, messages: number, count: number, flags: number, timeout: number) => number;
}

/** The fds that a worker closes as it ends. `socket` adds to them, and `close` takes away. */
export const descriptors = lazy(() => threadOwned(ownProcess(), 'close'));

export const libc = lazy((): Libc => {
  const c = ownProcess();
  const socket = c.func('int socket(int, int, int)') as Libc['socket'];
  const fds = descriptors();
  return {
    socket: (domain, type, protocol) => fds.own(socket(domain, type, protocol)),
    close: (fd) => fds.release(fd),
    bind: c.func('int bind(int, void *, uint32_t)'),
    connect: c.func('int connect(int, void *, uint32_t)'),
    getsockname: c.func('int getsockname(int, void *, void *)'),
    setsockopt: c.func('int setsockopt(int, int, int, void *, uint32_t)'),
    getsockopt: c.func('int getsockopt(int, int, int, void *, void *)'),
    ioctl: c.func('int ioctl(int, unsigned long, void *)'),
    fcntl: c.func('int fcntl(int, int, long)'),
    inet_pton: c.func('int inet_pton(int, const char *, void *)'),
    inet_ntop: c.func('const char *inet_ntop(int, void *, void *, uint32_t)'),
    if_nametoindex: c.func('uint32_t if_nametoindex(const char *)'),
    if_indextoname: c.func('const char *if_indextoname(uint32_t, void *)'),
    sendto: c.func('int sendto(int, uintptr_t, size_t, int, uintptr_t, uint32_t)'),
    recv: c.func('int recv(int, uintptr_t, size_t, int)'),
    sendmsg: c.func('int sendmsg(int, uintptr_t, int)'),
    recvmsg: c.func('int recvmsg(int, uintptr_t, int)'),
    sendmmsg: c.func('int sendmmsg(int, uintptr_t, uint32_t, int)'),
    recvmmsg: c.func('int recvmmsg(int, uintptr_t, uint32_t, int, uintptr_t)'),
  };
});

/** Passes a call's result through, or throws its errno. `action` completes "cannot ...". */
export function check(result: number, action: string): number {
  if (result < 0) throw new SystemError(action, errno());
  return result;
}

const F_DUPFD_CLOEXEC = 1030;

/** Another descriptor for the same socket. */
export function duplicate(fd: number): number {
  return check(libc().fcntl(fd, F_DUPFD_CLOEXEC, 0), `duplicate file descriptor ${fd}`);
}

/** Runs `use` with a new socket, and closes it afterwards. */
export function withSocket<T>(domain: number, type: number, protocol: number, use: (fd: number) => T): T {
  const fd = check(libc().socket(domain, type | SOCK_CLOEXEC, protocol), 'open a socket');
  try {
    return use(fd);
  } finally {
    libc().close(fd);
  }
}
