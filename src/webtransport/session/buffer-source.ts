import { isAnyArrayBuffer } from 'node:util/types';

/** A view of the same memory. */
export function toBytes(source: unknown): Uint8Array {
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  if (isAnyArrayBuffer(source)) return new Uint8Array(source);
  throw new TypeError(`expected an ArrayBuffer or a view of one, not ${typeof source}`);
}
