/** The many shapes that node:dgram's arguments take. */
import type { BindOptions } from 'node:dgram';
import { inspect } from 'node:util';
import { coded, unsupported, wrongType } from './errors.ts';

export function toPort(port: unknown): number {
  if (typeof port === 'number' && (port & 0xffff) === port && port !== 0) return port;
  const number = typeof port === 'string' ? Number(port) : NaN;
  if (Number.isInteger(number) && number > 0 && number <= 0xffff) return number;
  throw coded(RangeError, 'ERR_SOCKET_BAD_PORT', `A port must be from 1 to 65535, not ${inspect(port)}.`);
}

/** Nothing, or an empty string, stands for `fallback`. */
export function toHost(address: unknown, fallback: string): string {
  if (typeof address === 'string') return address || fallback;
  if (address === undefined || address === null) return fallback;
  throw wrongType('address', 'a string', address);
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

/** `bind([port][, address][, callback])` and `bind(options[, callback])`. */
export function toBindOptions(args: unknown[], anyAddress: string): { port: number; host: string } {
  const [first, second] = args.map((arg) => (typeof arg === 'function' ? undefined : arg));
  const options = (
    typeof first === 'object' && first ? first : { port: first, address: second }
  ) as BindOptions;
  if (options.fd !== undefined) throw unsupported('bind({ fd })', 'way to adopt a file descriptor');
  return { port: Number(options.port) ? toPort(options.port) : 0, host: toHost(options.address, anyAddress) };
}
