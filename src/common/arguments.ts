/** Checks for the public edge. */
import type { InspectOptions } from 'node:util';
import { builtin } from './builtin.ts';
import { RingstackError } from './errors.ts';

/** A value as an error message shows it. */
export function show(value: unknown, options: InspectOptions & { maxStringLength: number }): string {
  if (builtin) return builtin('node:util').inspect(value, options);
  const limit = options.maxStringLength;
  if (typeof value === 'string') return `'${value.slice(0, limit)}'`;
  if (Object(value) !== value) return typeof value === 'bigint' ? `${value}n` : String(value);
  try {
    if (!ArrayBuffer.isView(value)) return JSON.stringify(value).slice(0, limit);
  } catch {
    // A function, or an object that holds a bigint or itself.
  }
  return Object.prototype.toString.call(value);
}

export function invalidArgument(name: string, expected: string, value: unknown): RingstackError {
  const shown = show(value, { maxStringLength: 200 });
  return new RingstackError('ERR_INVALID_ARG_VALUE', `${name} must be ${expected}, not ${shown}.`);
}

export function checkGiven(options: object): void {
  if (options === undefined || options === null) throw invalidArgument('options', 'an object', options);
}

/** Returns `value`. */
export function checkInteger(name: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw invalidArgument(name, `a whole number from ${min} to ${max}`, value);
}

/** Returns `value`. */
export function checkBytes(name: string, value: Uint8Array, maxLength = Infinity): Uint8Array {
  if (!ArrayBuffer.isView(value) || value.BYTES_PER_ELEMENT !== 1)
    throw invalidArgument(name, 'a Uint8Array', value);
  checkInteger(`the length of ${name}`, value.length, 0, maxLength);
  return value;
}
