/**
 * node:dgram's interface on any back end, so that changing one import moves a program to AF_XDP.
 *
 * @example
 * import dgram from 'ringstack/dgram';
 * const socket = dgram.createSocket({ type: 'udp4', backend: 'xdp', iface: 'eth0' });
 *
 * @module
 */
import type * as node from 'node:dgram';
import type { SocketOptions } from './arguments.ts';
import { type MessageListener, Socket } from './socket.ts';

export type { BindOptions, RemoteInfo, SocketType } from 'node:dgram';
export { Socket, type SocketOptions };

/**
 * As in node:dgram, with `backend`, `iface` and the other network options besides. Their defaults come from
 * `RINGSTACK_BACKEND` and `RINGSTACK_IFACE`.
 */
export function createSocket(
  typeOrOptions: node.SocketType | SocketOptions,
  onMessage?: MessageListener,
): Socket {
  return new Socket(typeOrOptions, onMessage);
}

const dgram: { createSocket: typeof createSocket; Socket: typeof Socket } = { createSocket, Socket };

type OwnSocket = Socket;
type OwnOptions = SocketOptions;

// eslint-disable-next-line @typescript-eslint/no-namespace -- the only way for a default export to carry types
declare namespace dgram {
  export type Socket = OwnSocket;
  export type SocketOptions = OwnOptions;
  export type BindOptions = node.BindOptions;
  export type RemoteInfo = node.RemoteInfo;
  export type SocketType = node.SocketType;
}

export default dgram;
