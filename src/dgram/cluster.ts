/** The workers of a node:cluster all read one kernel socket, which Node's primary binds, as it does for node:dgram. */
import type { Socket } from 'node:dgram';
import { getSystemErrorName } from 'node:util';
import { duplicate } from '../../shim/libc.ts';
import type { NativeSocket } from '../socket/contract.ts';
import { isClusterWorker } from '../socket/errors.ts';
import { openKernelSocket } from '../socket/kernel/socket.ts';
import { networkOptionsIn } from '../socket/options.ts';
import type { SocketOptions } from './arguments.ts';
import { systemError } from './errors.ts';

const UV_UDP_IPV6ONLY = 1;
const UV_UDP_REUSEADDR = 4;

/** An address to bind, or a descriptor of the primary's. */
type Place = { address: string; port: number } | { fd: number };

interface Handle {
  readonly fd: number;
  close(done?: () => void): void;
}

/** What node:dgram's `bind` calls in a worker. It also reports the socket's `listening` event to the primary. */
interface WorkerCluster {
  _getServer(socket: Socket, query: object, reply: (errno: number, handle: Handle) => void): void;
}

/** What this worker has asked the primary for, and not yet given up. */
const held = new Set<string>();

/** Node's rule. On xdp, the rings belong to one process, so a socket always binds for itself. */
export function isShared({ backend, reusePort }: SocketOptions, exclusive: boolean): boolean {
  return !exclusive && !reusePort && backend === 'kernel' && isClusterWorker();
}

/** `release` tells the primary that this worker has left. The last one to leave frees the port. */
export function openShared(
  socket: Socket,
  options: SocketOptions,
  place: Place,
  opened: (native: NativeSocket, release: () => void) => void,
  failed: (error: Error) => void,
): void {
  const flags = (options.ipv6Only ? UV_UDP_IPV6ONLY : 0) | (options.reuseAddr ? UV_UDP_REUSEADDR : 0);
  const query = { address: null, port: null, fd: -1, ...place, addressType: options.type, flags };
  // Node 24 and 26 crash on the same query twice, as `reuseAddr` allows. Another negative `fd` makes it a new one.
  const keyOf = (): string => `${query.address}:${query.port}:${query.fd}`;
  while (query.port && held.has(keyOf())) query.fd--;
  const key = keyOf();
  held.add(key);

  const cluster = process.getBuiltinModule('node:cluster') as unknown as WorkerCluster;
  cluster._getServer(socket, query, (errno, handle) => {
    if (errno) {
      held.delete(key);
      const code = getSystemErrorName(errno);
      return failed(
        'fd' in place ? systemError('open', code) : systemError('bind', code, place.address, place.port),
      );
    }
    const close = handle.close.bind(handle);
    const release = (): void => {
      held.delete(key);
      close();
    };
    // A worker that disconnects closes its handles, and waits for them.
    handle.close = (done) => void socket.close(done);
    let native;
    try {
      native = openKernelSocket({
        ...networkOptionsIn(options),
        adoptFd: duplicate(handle.fd),
        isShared: true,
      });
    } catch (error) {
      release();
      return failed(error as Error);
    }
    opened(native, release);
  });
}
