/** Checks for the public edge. */
import { inspect } from 'node:util';
import { RingstackError } from './errors.ts';

export function invalidArgument(name: string, expected: string, value: unknown): RingstackError {
  const shown = inspect(value, { maxStringLength: 200 });
  return new RingstackError('ERR_INVALID_ARG_VALUE', `${name} must be ${expected}, not ${shown}.`);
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
