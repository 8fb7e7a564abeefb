/**
 * node:dgram's interface on any back end, so that changing one import moves a program to AF_XDP.
 *
 * @example
 * import dgram from 'ringstack/dgram';
 * const socket = dgram.createSocket({ type: 'udp4', backend: 'xdp', iface: 'eth0' });
 *
 * @module
 */
import * as node from 'node:dgram';
import type { SocketStats } from '../contract.ts';
import { checkOptions, chooseBackend } from '../open.ts';
import { coded, unsupported, wrongType } from './errors.ts';
import { LookalikeSocket, type SocketOptions } from './socket.ts';

export type { BindOptions, RemoteInfo, SocketType } from 'node:dgram';
export type { SocketOptions };

/** node:dgram's Socket, with one more method. */
export interface Socket extends node.Socket {
  /** The back end's counters. Undefined until the socket is bound, and on the dgram back end. */
  stats(): SocketStats | undefined;
}

type MessageListener = (message: Buffer, remote: node.RemoteInfo) => void;

/** Newer versions of Node have these, and ignoring one would let in what it was meant to keep out. */
const UNSUPPORTED_OPTIONS = ['reusePort', 'receiveBlockList', 'sendBlockList'];

/**
 * As in node:dgram, with `backend`, `iface` and the other network options besides. Their defaults come from
 * `RINGSTACK_BACKEND` and `RINGSTACK_IFACE`. On the dgram back end the socket is Node's own.
 */
export function createSocket(
  typeOrOptions: node.SocketType | SocketOptions,
  onMessage?: MessageListener,
): Socket {
  const options = typeof typeOrOptions === 'object' ? { ...typeOrOptions } : { type: typeOrOptions };
  if (options.type !== 'udp4' && options.type !== 'udp6') {
    throw coded(TypeError, 'ERR_SOCKET_BAD_TYPE', 'The type of a socket must be udp4 or udp6.');
  }
  const backend = chooseBackend(options);
  checkOptions({ ...options, address: options.type === 'udp6' ? '::' : undefined }, backend);
  if (backend === 'dgram')
    return Object.assign(node.createSocket(options, onMessage), { stats: () => undefined });

  const refused = UNSUPPORTED_OPTIONS.find((name) => Reflect.get(options, name));
  if (refused) throw unsupported(refused, 'such option');
  if (options.lookup !== undefined && typeof options.lookup !== 'function') {
    throw wrongType('lookup', 'a function', options.lookup);
  }
  const socket = new LookalikeSocket({ ...options, backend });
  if (typeof onMessage === 'function') socket.on('message', onMessage);
  return socket as unknown as Socket;
}

/** For `instanceof`. As in node:dgram, sockets come from `createSocket`. */
export const Socket = class Socket {
  constructor(typeOrOptions: node.SocketType | SocketOptions, onMessage?: MessageListener) {
    return createSocket(typeOrOptions, onMessage);
  }

  static [Symbol.hasInstance](value: unknown): boolean {
    return value instanceof LookalikeSocket || value instanceof node.Socket;
  }
} as unknown as new (typeOrOptions: node.SocketType | SocketOptions, onMessage?: MessageListener) => Socket;

export default { createSocket, Socket };
