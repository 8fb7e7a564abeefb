/** IPv4 options (RFC 791 §3.1). */
import { HEADER_LENGTH, headerLength } from './header.ts';

const END_OF_LIST = 0;
const NO_OPERATION = 1;
const LOOSE_SOURCE_ROUTE = 131;
const STRICT_SOURCE_ROUTE = 137;

export interface Option {
  type: number;
  /** A view of the bytes after the type and the length. */
  data: Uint8Array;
}

/** The options of the header at `at`, without the padding ones. Undefined if one has an impossible length. */
export function parseOptions(packet: Uint8Array, at = 0): Option[] | undefined {
  const options: Option[] = [];
  const end = at + headerLength(packet, at);
  for (let next = at + HEADER_LENGTH; next < end && packet[next] !== END_OF_LIST;) {
    if (packet[next] === NO_OPERATION) {
      next++;
      continue;
    }
    const length = next + 1 < end ? packet[next + 1] : 0;
    if (length < 2 || next + length > end) return undefined;
    options.push({ type: packet[next], data: packet.subarray(next + 2, next + length) });
    next += length;
  }
  return options;
}

export function isSourceRoute({ type }: Option): boolean {
  return type === LOOSE_SOURCE_ROUTE || type === STRICT_SOURCE_ROUTE;
}
