import { inspect } from 'node:util';
import { RingstackError } from '../common/errors.ts';

export function invalidRule(message: string): RingstackError {
  return new RingstackError('ERR_INVALID_RULE', message);
}

export function expected(what: string, found: unknown): RingstackError {
  const shown = inspect(found, { maxStringLength: 60, breakLength: Infinity });
  return invalidRule(`expected ${what}, not ${found === undefined ? 'nothing' : shown}.`);
}
