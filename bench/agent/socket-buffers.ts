/** Gives a peer the socket buffers that our kernel back end takes, without touching the host's sysctls. */
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { ownProcess } from '../../shim/ffi.ts';
import { libc } from '../../shim/libc.ts';
import { lazy } from '../../src/common/runtime.ts';
import { setOption } from '../../src/socket/kernel/bind.ts';
import { SO_RCVBUFFORCE, SO_SNDBUFFORCE, SOL_SOCKET } from '../../src/socket/kernel/constants.ts';
import { SOCKET_BUFFER } from '../../src/socket/options.ts';

/** The same on every architecture. */
const PIDFD_OPEN = 434;
const PIDFD_GETFD = 438;
const INODE_COLUMN = 9;

const syscall = lazy(
  () => ownProcess().func('int syscall(long, long, long, long)') as (...args: number[]) => number,
);

/** The descriptors of the process's bound UDP sockets. */
export function udpSocketsOf(pid: number): number[] {
  try {
    const rows = ['udp', 'udp6'].flatMap((table) => {
      const file = `/proc/net/${table}`;
      return existsSync(file) ? readFileSync(file, 'utf8').split('\n') : [];
    });
    const names = rows.map((row) => `socket:[${row.trim().split(/\s+/)[INODE_COLUMN]}]`);
    const folder = `/proc/${pid}/fd`;
    return readdirSync(folder)
      .filter((fd) => names.includes(readlinkSync(`${folder}/${fd}`)))
      .map(Number);
  } catch {
    // It closed a file meanwhile, or ended.
    return [];
  }
}

/** Borrows the socket to set its options. Returns false without the right to, which root has. */
export function enlargeBuffers(pid: number, fd: number): boolean {
  const handle = syscall()(PIDFD_OPEN, pid, 0, 0);
  const socket = syscall()(PIDFD_GETFD, handle, fd, 0);
  const done =
    setOption(socket, SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BUFFER.receive) === 0 &&
    setOption(socket, SOL_SOCKET, SO_SNDBUFFORCE, SOCKET_BUFFER.send) === 0;
  for (const open of [socket, handle]) if (open >= 0) libc().close(open);
  return done;
}
