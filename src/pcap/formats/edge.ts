/** What reading and writing share at the public edge. */
import { getSystemErrorMap } from 'node:util';
import { invalidArgument } from '../../common/arguments.ts';
import { RingstackError, toError } from '../../common/errors.ts';

/** Other people's traffic is in a capture. */
export const OWNER_ONLY = 0o600;

/** The files that `read` has open, so that `write` does not empty its own source. */
export const beingRead = new Set<{ dev: number; ino: number }>();

export const isPath = (value: unknown): value is string | URL =>
  typeof value === 'string' || value instanceof URL;

export function fileError(verb: 'read' | 'write', path: string | URL, cause: unknown): RingstackError {
  const { code = 'ERR_FILE', errno = 0, message } = toError(cause) as NodeJS.ErrnoException;
  const reason = getSystemErrorMap().get(errno)?.[1] ?? message;
  return new RingstackError(code, `cannot ${verb} the capture ${String(path)}: ${reason}`, { cause });
}

export function checkIterable(name: string, expected: string, value: unknown): void {
  const object = Object(value) as object;
  if (!(Symbol.iterator in object || Symbol.asyncIterator in object))
    throw invalidArgument(name, expected, value);
}

export function checkOneOf<T>(name: string, value: T, allowed: readonly string[]): T {
  if (allowed.includes(value as string)) return value;
  throw invalidArgument(name, allowed.map((each) => `'${each}'`).join(' or '), value);
}

export function checkOptions(options: object, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw invalidArgument('options', 'an object', options);
  for (const name of Object.keys(options)) checkOneOf('an option', name, known);
}
