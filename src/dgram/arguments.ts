/** The many shapes that node:dgram's arguments take. */
import type { BindOptions, SocketOptions as NodeSocketOptions } from 'node:dgram';
import { BlockList, isIP } from 'node:net';
import { inspect } from 'node:util';
import type { Membership } from '../socket/contract.ts';
import type { NetworkOptions } from '../socket/options.ts';
import { coded, systemError, unsupported, wrongType } from './errors.ts';

/** node:dgram's options, and ringstack's. */
export interface SocketOptions extends NodeSocketOptions, NetworkOptions {
  // Node 20's types lack these.
  reusePort?: boolean;
  receiveBlockList?: BlockList;
  sendBlockList?: BlockList;
}

export const FAMILIES = {
  udp4: { family: 4, any: '0.0.0.0', loopback: '127.0.0.1' },
  udp6: { family: 6, any: '::', loopback: '::1' },
} as const;

export function checkBlockLists(options: SocketOptions): void {
  for (const name of ['receiveBlockList', 'sendBlockList'] as const) {
    const list: unknown = options[name];
    if (list && !(list instanceof BlockList)) throw wrongType(`options.${name}`, 'a net.BlockList', list);
  }
}

export function isListed(list: BlockList | undefined, address: string): boolean {
  return !!list && list.check(address, address.includes(':') ? 'ipv6' : 'ipv4');
}

export function asFunction<T>(value: unknown): T | undefined {
  return typeof value === 'function' ? (value as T) : undefined;
}

export function toPort(port: unknown): number {
  if (typeof port === 'number' && (port & 0xffff) === port && port !== 0) return port;
  const number = typeof port === 'string' ? Number(port) : NaN;
  if (Number.isInteger(number) && number > 0 && number <= 0xffff) return number;
  throw coded(RangeError, 'ERR_SOCKET_BAD_PORT', `A port must be from 1 to 65535, not ${inspect(port)}.`);
}

export function toText(name: string, value: unknown): string {
  if (typeof value === 'string') return value;
  throw wrongType(name, 'a string', value);
}

export function toHost(address: unknown): string | undefined {
  return address === undefined || address === null ? undefined : toText('address', address);
}

export function toLiteral(name: string, address: string): string {
  if (isIP(address)) return address;
  throw coded(
    TypeError,
    'ERR_INVALID_ARG_VALUE',
    `"${name}" must be an IP address, not ${inspect(address)}.`,
  );
}

function partToBytes(part: unknown): Uint8Array {
  if (part instanceof Uint8Array) return part;
  if (typeof part === 'string') return Buffer.from(part);
  if (ArrayBuffer.isView(part)) return new Uint8Array(part.buffer, part.byteOffset, part.byteLength);
  throw wrongType('buffer', 'a string, Buffer, TypedArray or DataView', part);
}

export function toBytes(message: unknown): Uint8Array {
  return Array.isArray(message) ? Buffer.concat(message.map(partToBytes)) : partToBytes(message);
}

export function sliceToBytes(message: unknown, offset: unknown, length: unknown): Uint8Array {
  const bytes = partToBytes(message);
  const start = (offset as number) >>> 0;
  const end = start + ((length as number) >>> 0);
  if (end <= bytes.length) return end - start === bytes.length ? bytes : bytes.subarray(start, end);
  const culprit = start > bytes.length ? 'offset' : 'length';
  throw coded(RangeError, 'ERR_BUFFER_OUT_OF_BOUNDS', `"${culprit}" is outside of buffer bounds`);
}

/** `bind({ fd })` */
export function toFd(options: unknown): number | undefined {
  const fd = (options as BindOptions | undefined)?.fd;
  return typeof fd === 'number' && (fd | 0) === fd && fd > 0 ? fd : undefined;
}

/** `bind([port][, address][, callback])` and `bind(options[, callback])`. */
export function toBindOptions(
  args: unknown[],
  anyAddress: string,
): { port: number; host: string; exclusive: boolean } {
  const [first, second] = args.map((arg) => (typeof arg === 'function' ? undefined : arg));
  const options = (
    typeof first === 'object' && first ? first : { port: first, address: second }
  ) as BindOptions;
  if ('recvStart' in options) throw unsupported('bind(handle)', "way to adopt one of Node's handles");
  return {
    port: Number(options.port) ? toPort(options.port) : 0,
    host: toHost(options.address || '') || anyAddress,
    exclusive: Boolean(options.exclusive),
  };
}

/** `bindSync(options)`, which is stricter. */
export function toSyncBindOptions(options: unknown, anyAddress: string): { port: number; address: string } {
  if (typeof options !== 'object' || !options || Array.isArray(options))
    throw wrongType('options', 'an object', options);
  const { port, address } = options as Record<string, unknown>;
  return {
    port: port === '0' || (port ?? 0) === 0 ? 0 : toPort(port),
    address: toLiteral('options.address', toHost(address || '') || anyAddress),
  };
}

/** The arguments of `addMembership`, `addSourceSpecificMembership` and the two that undo them. */
export function toMembership(method: string, args: unknown[]): Membership {
  const source = method.includes('Source') ? toText('sourceAddress', args.shift()) : undefined;
  if (source !== undefined) toText('groupAddress', args[0]);
  else if (!args[0])
    throw coded(TypeError, 'ERR_MISSING_ARGS', 'The "multicastAddress" argument must be specified');
  const [group, via] = args.map((value) => (value as string)?.toString());
  const family = isIP(group);
  if (family === 0 || isIP(via ?? group) !== family || isIP(source ?? group) !== family)
    throw systemError(method, 'EINVAL');
  return { group, via, source };
}
