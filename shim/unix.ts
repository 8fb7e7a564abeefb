/** Unix sockets that carry descriptors between processes, which Node does only for its own kinds of handle. */
import { constants } from 'node:os';
import { lazy } from '../src/common/runtime.ts';
import { addressOf, errno, type NativeCall, ownProcess } from './ffi.ts';
import { check, libc, SOCK_CLOEXEC, SOCK_DGRAM, SOCK_NONBLOCK } from './libc.ts';

const AF_UNIX = 1;
const SOCK_SEQPACKET = 5;
const FLAGS = SOCK_NONBLOCK | SOCK_CLOEXEC;
const SOL_SOCKET = 1;
const SO_PEERCRED = 17;
const SCM_RIGHTS = 1;
const MSG_NOSIGNAL = 0x4000;
const MSG_CMSG_CLOEXEC = 0x40000000;
const MFD_CLOEXEC = 1;
const PR_SET_PDEATHSIG = 1;
const SEEK_CUR = 1;
const BACKLOG = 4096;

/** The kernel's SCM_MAX_FD. */
export const MAX_FDS = 253;

/** One allocation holds a msghdr, its iovec, its control message and its data. */
const AT = { iovec: 16, iovecCount: 24, control: 32, controlLength: 40 } as const;
const IOVEC = 64;
const CONTROL = 128;
const CONTROL_HEADER = 16;
const DATA = 2048;
const MAX_DATA = 64 * 1024;

const calls = lazy(() => {
  const func = (prototype: string): NativeCall => ownProcess().func(prototype);
  return {
    listen: func('int listen(int, int)'),
    accept: func('int accept4(int, void *, void *, int)'),
    socketpair: func('int socketpair(int, int, int, void *)'),
    memfd: func('int memfd_create(const char *, unsigned int)'),
    lseek: func('long lseek(int, long, int)'),
    prctl: func('int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)'),
  };
});

const message = lazy(() => Buffer.alloc(DATA + MAX_DATA));

/** Returns the address of the msghdr. */
function describe(dataLength: number, controlLength: number): number {
  const struct = message();
  const base = addressOf(struct);
  const put = (at: number, value: number): number => struct.writeBigUInt64LE(BigInt(value), at);
  put(AT.iovec, base + IOVEC);
  put(AT.iovecCount, 1);
  put(AT.control, base + CONTROL);
  put(AT.controlLength, controlLength);
  put(IOVEC, base + DATA);
  put(IOVEC + 8, dataLength);
  return base;
}

/** Names are abstract: they belong to a network namespace, and go with their last descriptor. */
function withName(name: string, call: 'bind' | 'connect'): number | undefined {
  const fd = check(libc().socket(AF_UNIX, SOCK_SEQPACKET | FLAGS, 0), 'open a Unix socket');
  const address = Buffer.from(`\0\0\0${name}`);
  address.writeUInt16LE(AF_UNIX);
  if (libc()[call](fd, address, address.length) === 0) return fd;
  libc().close(fd);
  return undefined;
}

/** For any kind of socket. Returns `fd`. */
export function startListening(fd: number): number {
  check(calls().listen(fd, BACKLOG), 'listen on a socket');
  return fd;
}

/** Undefined if the name is taken. */
export function listenAt(name: string): number | undefined {
  const fd = withName(name, 'bind');
  return fd === undefined ? undefined : startListening(fd);
}

/** Undefined if nobody listens. */
export function connectTo(name: string): number | undefined {
  return withName(name, 'connect');
}

export function accept(listener: number): number | undefined {
  const fd = calls().accept(listener, null, null, FLAGS);
  return fd < 0 ? undefined : fd;
}

export function peerOf(fd: number): { pid: number; uid: number } {
  const credentials = new Uint32Array(3);
  const length = Uint32Array.of(credentials.byteLength);
  check(libc().getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, length), "identify a socket's peer");
  return { pid: credentials[0], uid: credentials[1] };
}

/** False if the peer has gone, or has stopped reading. */
export function sendWithFds(fd: number, text: string, fds: readonly number[]): boolean {
  const struct = message();
  const controlLength = fds.length && CONTROL_HEADER + 4 * fds.length;
  struct.writeBigUInt64LE(BigInt(controlLength), CONTROL);
  [SOL_SOCKET, SCM_RIGHTS, ...fds].forEach((word, index) =>
    struct.writeInt32LE(word, CONTROL + 8 + 4 * index),
  );
  return libc().sendmsg(fd, describe(struct.write(text, DATA), controlLength), MSG_NOSIGNAL) >= 0;
}

export function receiveWithFds(fd: number): { text: string; fds: number[] } | 'empty' | 'closed' {
  const struct = message();
  const length = libc().recvmsg(fd, describe(MAX_DATA, DATA - CONTROL), MSG_CMSG_CLOEXEC);
  // A peer that left messages unread causes one ECONNRESET, ahead of what it had sent.
  if (length < 0 && errno() === constants.errno.ECONNRESET) return receiveWithFds(fd);
  if (length <= 0) return length < 0 && errno() === constants.errno.EAGAIN ? 'empty' : 'closed';
  const count = struct.readUInt32LE(AT.controlLength) && (struct.readUInt32LE(CONTROL) - CONTROL_HEADER) / 4;
  const fds = Array.from({ length: count }, (_, index) =>
    struct.readInt32LE(CONTROL + CONTROL_HEADER + 4 * index),
  );
  return { text: struct.toString('utf8', DATA, DATA + length), fds };
}

export function datagramPair(): [number, number] {
  const fds = new Int32Array(2);
  check(calls().socketpair(AF_UNIX, SOCK_DGRAM | FLAGS, 0, fds), 'open a pair of Unix sockets');
  return [fds[0], fds[1]];
}

/** A file with no name, which lasts while any process has it open. */
export function memoryFile(): number {
  return check(calls().memfd('ringstack', MFD_CLOEXEC), 'make a file in memory');
}

/** Moves a file's offset on, and returns it. All who were sent the descriptor share it, and no two get the same. */
export function advance(fd: number, by: number): number {
  return check(calls().lseek(fd, by, SEEK_CUR), 'advance a shared counter');
}

/** It holds even for a process whose event loop is stuck. */
export function dieWithParent(): void {
  calls().prctl(PR_SET_PDEATHSIG, constants.signals.SIGKILL, 0, 0, 0);
}
