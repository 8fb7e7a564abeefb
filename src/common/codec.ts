/** What the `parse` and `build` functions of all layers share. */
import { checkInteger, invalidArgument } from './arguments.ts';
import { warnOfUnknownOptions } from './known-options.ts';

/** The last argument of every `parse`. */
export interface ParseOptions {
  /**
   * Accepts a packet that is not whole, such as one that a snap length has cut. The result then has `missing` too. The
   * default is false.
   */
  partial?: boolean;
}

/** What `{ partial: true }` adds to a parsed packet. */
export interface Missing {
  /** How many more bytes the packet should have, as far as the lengths in the headers tell. */
  missing: number;
}

export const PARTIAL = { partial: true };

export function isPartial(where: string, options: ParseOptions | undefined): boolean {
  if (options === undefined || options === PARTIAL) return options === PARTIAL;
  warnOfUnknownOptions(where, options, PARTIAL);
  const partial = options?.partial ?? false;
  if (typeof partial !== 'boolean') throw invalidArgument('partial', 'true or false', partial);
  return partial;
}

/** Fields that `parse` and `dissect` add. `build` passes over them, so that it can take a parsed packet. */
export const REPORTED = { name: true, checksum: true, missing: true };

/** `REPORTED`, for a header with a checksum. A number there was meant for `override`, so it gets the warning. */
export function reportedIn(fields: object): object {
  return typeof (fields as { checksum?: unknown })?.checksum === 'number'
    ? { name: true, missing: true }
    : REPORTED;
}

/** Bits count from the top of the byte at `at`. A value is stored in multiples of `unit`. */
export type BitField = readonly [at: number, firstBit: number, bits: number, unit?: number];
export type BitFields<Override> = Record<keyof NonNullable<Override>, BitField>;

/**
 * Writes the values of a `build`'s `override` into the header. `seal` computes the checksum, which covers the other
 * wrong values, so that a packet is wrong only in the ways that were asked for.
 */
export function applyOverride<Override extends object>(
  header: Uint8Array,
  override: Override | undefined,
  fields: BitFields<Override>,
  seal?: () => void,
): void {
  if (override === undefined) return seal?.();
  if (typeof override !== 'object' || override === null)
    throw invalidArgument('override', 'an object', override);
  const write = ([name, value]: [string, number | undefined]): void => {
    if (!Object.hasOwn(fields, name))
      throw invalidArgument('a field of override', `one of ${Object.keys(fields).join(', ')}`, name);
    if (value !== undefined) writeBits(header, fields[name as keyof Override], `override.${name}`, value);
  };
  const entries = Object.entries(override) as [string, number | undefined][];
  entries.forEach(write);
  seal?.();
  entries.filter(([name]) => name === 'checksum').forEach(write);
}

export function writeBits(
  header: Uint8Array,
  [at, firstBit, bits, unit = 1]: BitField,
  name: string,
  value: number,
): void {
  if (checkInteger(name, value, 0, (2 ** bits - 1) * unit) % unit !== 0)
    throw invalidArgument(name, `a multiple of ${unit}`, value);
  for (let index = 0; index < bits; index++) {
    const byte = at + ((firstBit + index) >> 3);
    const mask = 0x80 >> ((firstBit + index) & 7);
    const isSet = ((value / unit) >>> (bits - 1 - index)) & 1;
    header[byte] = isSet ? header[byte] | mask : header[byte] & ~mask;
  }
}

type Format = (bytes: Uint8Array, at: number) => string;
const SLOTS = 4096;

/**
 * Remembers the text of recent addresses of `length` bytes. A capture has few addresses in many packets, and a string
 * that is used again is also quicker to join, compare and hash.
 */
export function remembering(length: number, format: Format): Format {
  let addresses: Uint8Array | undefined;
  let texts: (string | undefined)[];
  return (bytes, at) => {
    if (!addresses) [addresses, texts] = [new Uint8Array(SLOTS * length), new Array<string>(SLOTS)];
    let hash = 0;
    for (let index = 0; index < length; index++) hash = (Math.imul(hash, 263) + bytes[at + index]) | 0;
    const slot = hash & (SLOTS - 1);
    const known = addresses;
    let same = 0;
    while (same < length && known[slot * length + same] === bytes[at + same]) same++;
    if (same === length && texts[slot]) return texts[slot];
    for (let index = 0; index < length; index++) known[slot * length + index] = bytes[at + index];
    return (texts[slot] = format(bytes, at));
  };
}
