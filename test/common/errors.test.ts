import { expect, test } from 'vitest';
import { toError } from '../../src/common/errors.ts';

const revoked = Proxy.revocable({}, {});
revoked.revoke();
const refuse = () => {
  throw new Error('do not look');
};

test.each([
  ['undefined', undefined],
  ['a symbol', Symbol('odd')],
  ['an object with no prototype', Object.create(null)],
  ['an object whose toString throws', { toString: refuse }],
  ['an Error whose message throws', Object.defineProperty(new Error(), 'message', { get: refuse })],
  ['an Error whose message is no text', Object.assign(new Error(), { message: Symbol('odd') })],
])('toError words %s, and keeps it as the cause', (_, thrown) => {
  const error = toError(thrown);
  expect(typeof error.message).toBe('string');
  expect(error.cause === thrown).toBe(true);
});

test('toError takes a revoked Proxy', () => {
  expect(toError(revoked.proxy).message).toMatch(/cannot be shown/);
});

test('toError passes an Error through', () => {
  const error = new TypeError('as it is');
  expect(toError(error)).toBe(error);
});
