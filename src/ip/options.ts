/** The list of options that IPv4 and TCP headers end with. */
import { readU32 } from '../common/bytes.ts';

export const MAX_OPTIONS_LENGTH = 40;
const END_OF_LIST = 0;
export const NO_OPERATION = 1;
export const LOOSE_SOURCE_ROUTE = 131;
export const STRICT_SOURCE_ROUTE = 137;

/** An option of IPv4 (RFC 791 §3.1) or TCP (RFC 9293 §3.1). */
export interface Option {
  type: number;
  /** A view of the bytes after the type and the length. */
  data: Uint8Array;
}

/** Zero if the option at `at` has an impossible length. */
function optionLength(bytes: Uint8Array, at: number, end: number): number {
  if (bytes[at] === NO_OPERATION) return 1;
  const length = at + 1 < end ? bytes[at + 1] : 0;
  return length < 2 || at + length > end ? 0 : length;
}

/** Without the padding ones. Undefined if one has an impossible length. */
export function splitOptions(bytes: Uint8Array, at: number, end: number): Option[] | undefined {
  const options: Option[] = [];
  for (let length; at < end && bytes[at] !== END_OF_LIST; at += length) {
    length = optionLength(bytes, at, end);
    if (length === 0) return undefined;
    if (length > 1) options.push({ type: bytes[at], data: bytes.subarray(at + 2, at + length) });
  }
  return options;
}

/** The last address of an IPv4 source route that is not used up, or else `destination`. */
export function endOfSourceRoute(bytes: Uint8Array, at: number, end: number, destination: number): number {
  for (let length; at < end && bytes[at] !== END_OF_LIST; at += length) {
    length = optionLength(bytes, at, end);
    if (length === 0) break;
    if (bytes[at] !== LOOSE_SOURCE_ROUTE && bytes[at] !== STRICT_SOURCE_ROUTE) continue;
    const pointer = bytes[at + 2];
    if (length >= 7 && pointer <= length) return readU32(bytes, at + length - 4);
  }
  return destination;
}
