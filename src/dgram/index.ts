/**
 * node:dgram's interface on any back end, so that changing one import moves a program to AF_XDP.
 *
 * @example
 * import dgram from 'ringstack/dgram';
 * const socket = dgram.createSocket({ type: 'udp4', backend: 'xdp', iface: 'eth0' });
 *
 * @module ringstack/dgram
 */
import type * as node from 'node:dgram';
import { DGRAM_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { type SocketOptions, checkBlockLists } from './arguments.ts';
import { NodeSocket } from '../../shim/node-dgram.ts';
import type { SocketStats } from '../socket/contract.ts';
import { checkOptions, chooseBackend } from '../socket/open.ts';
import { Binding } from './binding.ts';
import { Emulator } from './emulator.ts';

export type { BindOptions, RemoteInfo, SocketType } from 'node:dgram';
export type { SocketOptions };

type MessageListener = (message: Buffer, remote: node.RemoteInfo) => void;

declare class DgramSocket extends node.Socket {
  constructor(typeOrOptions: node.SocketType | SocketOptions, onMessage?: MessageListener);
  /** The back end's counters. Undefined until the socket is bound, and on the dgram back end. */
  stats(): SocketStats | undefined;
}

const EMULATOR = Symbol('emulator');
type Instance = node.Socket & { [EMULATOR]?: Emulator };
type Method = (this: Instance, ...args: unknown[]) => unknown;

/** What `createSocket` returns. */
export type Socket = DgramSocket;

/**
 * node:dgram's Socket, with one more method. Like Node's it is a function, so `Socket.call(this)` inherits too.
 *
 * On the kernel and xdp back ends:
 * - Sends that find no room wait in order. `getSendQueueSize()` says how much is waiting.
 * - The messages of a batch are emitted in one tick, unless a listener throws or is removed.
 * - `reusePort` and the block lists work on Node 20 too. On xdp, `reusePort` shares the senders among the sockets
 *   of this thread, and the sockets of other processes get none.
 * - `bind({ fd })` takes a UDP socket over, and closes it at the end. `bind` refuses one of Node's handles.
 *   In a cluster's worker on the kernel back end, `fd` is the primary's unless `exclusive` is set, as in Node.
 * - `bind` refuses a port above 65,535, which node:dgram wraps round.
 * - `disconnect` keeps the port. On Linux, node:dgram gives up a port that the kernel chose.
 * - An unbound socket binds when it joins a group. While a socket is binding, a join waits for that, and its
 *   failure is an `error` event.
 * - A failure that node:dgram does not have, such as a missing interface, is an `error` event with its own message.
 * - On xdp, `bindSync` throws `ERR_NOT_SUPPORTED`, and so does `connectSync` on an unbound socket. Both exist only
 *   where Node has them.
 */
export const Socket: typeof DgramSocket = function Socket(
  this: Instance,
  ...args: Parameters<typeof node.createSocket>
): Instance {
  const options = (typeof args[0] === 'object' ? (args[0] ?? {}) : { type: args[0] }) as SocketOptions;
  warnOfUnknownOptions('createSocket', options, DGRAM_OPTIONS);
  const backend = chooseBackend(options);
  // Whether the back end has the socket's family is left to `bind`: some packages make one of each as they load.
  checkOptions(
    { ...options, address: undefined, port: undefined, remote: undefined, remotePort: undefined },
    backend,
  );
  if (backend !== 'dgram') checkBlockLists(options);

  // Under an Emulator, Node's own handle stays unbound. It checks the options, follows the signal and emits `close`.
  const socket = new.target ? (Reflect.construct(NodeSocket, args, new.target) as Instance) : this;
  if (!new.target) Reflect.apply(NodeSocket, socket, args);
  if (backend === 'dgram') return socket;
  return Object.defineProperty(socket, EMULATOR, { value: new Emulator(socket, { ...options, backend }) });
} as unknown as typeof DgramSocket;

// A bundler may have renamed it.
Object.defineProperty(Socket, 'name', { value: 'Socket' });
Object.setPrototypeOf(Socket, NodeSocket);
Object.setPrototypeOf(Socket.prototype, NodeSocket.prototype);

const inherited = NodeSocket.prototype as unknown as Record<string, Method>;
const methods = Socket.prototype as unknown as Record<string, Method>;

function callMethod(target: object, name: string, args: unknown[]): unknown {
  return (target as Record<string, (...args: unknown[]) => unknown>)[name](...args);
}

// Each method that this version of Node has goes to the Emulator's or the Binding's of the same name.
for (const name of Object.getOwnPropertyNames(inherited)) {
  const isMembership = name.endsWith('Membership');
  const isEmulated = isMembership || name in Emulator.prototype || name in Binding.prototype;
  if (!isEmulated || name === 'constructor') continue;
  methods[name] = function (...args) {
    const emulator = this[EMULATOR];
    if (emulator && isMembership) return emulator.changeMembership(name, args);
    const target = emulator && name in emulator ? emulator : emulator?.runningBinding();
    // Before there is a Binding, Node's unbound handle gives Node's own errors.
    return target ? callMethod(target, name, args) : inherited[name].apply(this, args);
  };
  Object.defineProperty(methods[name], 'length', { value: inherited[name].length });
}

// Written out, so that sending gathers no arguments into an array.
methods.send = function (message, a, b, c, d, e) {
  const emulator = this[EMULATOR];
  if (emulator) emulator.send(message, a, b, c, d, e);
  else inherited.send.call(this, message, a, b, c, d, e);
};

methods.stats = function () {
  return this[EMULATOR]?.stats();
};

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
