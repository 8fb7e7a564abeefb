/** What the tests of the protocol layers share. */
import fc from 'fast-check';
import { expect } from 'vitest';
import { formatMac } from '../../src/eth/index.ts';

export const record = (fields) => fc.record(fields, { noNullPrototype: true });
export const bytesOf = (length) => fc.uint8Array({ minLength: length, maxLength: length });
export const mac = bytesOf(6).map((bytes) => formatMac(bytes));
export const payload = fc.uint8Array({ maxLength: 200, size: 'max' });
export const [u8, u16] = [fc.nat(0xff), fc.nat(0xffff)];
export const addresses = record({ source: fc.ipV4(), destination: fc.ipV4() });
export const ends = { source: '192.0.2.1', destination: '192.0.2.2' };
export const macs = { source: '02:00:00:00:00:01', destination: '02:00:00:00:00:02' };

/** An array that fails the test on a read past its end. */
const guarded = (bytes) =>
  new Proxy(bytes, {
    get(target, key) {
      if (/^-?\d/.test(String(key)) && !(key in target)) throw new Error(`read ${key} of ${target.length}`);
      return typeof target[key] === 'function' ? target[key].bind(target) : target[key];
    },
  });

/** Feeds `parse` noise, and `valid` with bytes changed or cut off. It must not throw, nor read out of bounds. */
export function expectSafeParser(parse, valid) {
  const edits = fc.array(fc.tuple(fc.nat(valid.length - 1), u8), { maxLength: 3 });
  const mutated = fc.tuple(edits, fc.nat(valid.length)).map(([changes, cut]) => {
    const bytes = valid.slice();
    for (const [at, value] of changes) bytes[at] = value;
    return [bytes, bytes.slice(0, cut)];
  });
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 47, size: 'max' }), mutated, (noise, [whole, cut]) => {
      for (const bytes of [noise, whole, cut]) expect(parse(guarded(bytes))).toEqual(parse(bytes));
    }),
  );
  expect(parse(valid.subarray(0, 7))).toBeUndefined();
}

export function expectRefusal(name, build) {
  expect(build).toThrow(expect.objectContaining({ code: 'ERR_INVALID_ARG_VALUE' }));
  expect(build).toThrow(`${name} must be`);
}
