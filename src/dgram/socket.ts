/**
 * A subclass of node:dgram's Socket. On the dgram back end it adds nothing. On the others its methods go to a
 * Lookalike, and Node's own handle stays unbound: it checks the options, follows the signal and emits `close`.
 */
import type * as node from 'node:dgram';
import { NodeSocket } from '../../shim/node-dgram.ts';
import type { SocketStats } from '../socket/contract.ts';
import { checkOptions, chooseBackend } from '../socket/open.ts';
import { checkBlockLists, type SocketOptions } from './arguments.ts';
import { Lookalike } from './lookalike.ts';
import { changeMembership, MEMBERSHIP_METHODS, SENDING_METHODS } from './multicast.ts';

export type MessageListener = (message: Buffer, remote: node.RemoteInfo) => void;

declare class DgramSocket extends node.Socket {
  constructor(typeOrOptions: node.SocketType | SocketOptions, onMessage?: MessageListener);
  /** The back end's counters. Undefined until the socket is bound, and on the dgram back end. */
  stats(): SocketStats | undefined;
}

const LOOKALIKE = Symbol('lookalike');
type Instance = node.Socket & { [LOOKALIKE]?: Lookalike };
type Method = (this: Instance, ...args: unknown[]) => unknown;

const LIFE_CYCLE = [
  'bind',
  'bindSync',
  'connect',
  'connectSync',
  'disconnect',
  'remoteAddress',
  'close',
  'ref',
  'unref',
  'getSendQueueSize',
  'getSendQueueCount',
] as const;
const ONCE_BOUND = [
  'address',
  'setBroadcast',
  'setTTL',
  'getRecvBufferSize',
  'getSendBufferSize',
  'setRecvBufferSize',
  'setSendBufferSize',
] as const;

export type Socket = DgramSocket;

/** node:dgram's Socket, with one more method. Like Node's it is a function, so `Socket.call(this)` inherits too. */
export const Socket: typeof DgramSocket = function Socket(
  this: Instance,
  ...args: Parameters<typeof node.createSocket>
): Instance {
  const options = (typeof args[0] === 'object' ? (args[0] ?? {}) : { type: args[0] }) as SocketOptions;
  const backend = chooseBackend(options);
  // Whether the back end has the socket's family is left to `bind`: some packages make one of each as they load.
  checkOptions(
    { ...options, address: undefined, port: undefined, remote: undefined, remotePort: undefined },
    backend,
  );
  if (backend !== 'dgram') checkBlockLists(options);

  const socket = new.target ? (Reflect.construct(NodeSocket, args, new.target) as Instance) : this;
  if (!new.target) Reflect.apply(NodeSocket, socket, args);
  if (backend === 'dgram') return socket;
  return Object.defineProperty(socket, LOOKALIKE, { value: new Lookalike(socket, { ...options, backend }) });
} as unknown as typeof DgramSocket;

// A bundler may have renamed it.
Object.defineProperty(Socket, 'name', { value: 'Socket' });
Object.setPrototypeOf(Socket, NodeSocket);
Object.setPrototypeOf(Socket.prototype, NodeSocket.prototype);

const inherited = NodeSocket.prototype as unknown as Record<string, Method>;
const methods = Socket.prototype as unknown as Record<string, Method>;

function callMethod<T>(target: T, name: keyof T, args: unknown[]): unknown {
  return (target[name] as (...args: unknown[]) => unknown)(...args);
}

/** Where this version of Node has the method, `call` stands in for it. */
function override(
  name: string,
  call: (lookalike: Lookalike, args: unknown[], socket: Instance) => unknown,
): void {
  if (!(name in inherited)) return;
  methods[name] = function (...args) {
    const lookalike = this[LOOKALIKE];
    return lookalike ? call(lookalike, args, this) : inherited[name].apply(this, args);
  };
  Object.defineProperty(methods[name], 'length', { value: inherited[name].length });
}

for (const name of LIFE_CYCLE) override(name, (lookalike, args) => callMethod(lookalike, name, args));
for (const name of ONCE_BOUND) {
  override(name, (lookalike, args, socket) => {
    const binding = lookalike.runningBinding();
    // Node's unbound handle gives Node's own errors.
    return binding ? callMethod(binding, name, args) : inherited[name].apply(socket, args);
  });
}
for (const name of MEMBERSHIP_METHODS) {
  override(name, (lookalike, args) => {
    lookalike.runningBinding();
    lookalike.changeMembership(changeMembership(name, args));
  });
}
for (const [name, prepare] of Object.entries(SENDING_METHODS)) {
  override(name, (lookalike, [value], socket) => {
    const binding = lookalike.runningBinding();
    if (!binding) return inherited[name].call(socket, value);
    prepare(value)(binding.multicast);
    return name === 'setMulticastInterface' ? undefined : value;
  });
}

// Written out, so that sending gathers no arguments into an array.
methods.send = function (message, a, b, c, d, e) {
  const lookalike = this[LOOKALIKE];
  if (lookalike) lookalike.send(message, a, b, c, d, e);
  else inherited.send.call(this, message, a, b, c, d, e);
};

methods.stats = function () {
  return this[LOOKALIKE]?.stats();
};
