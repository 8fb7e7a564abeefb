/** What the tests of the protocol layers share. */
import fc from 'fast-check';
import { expect } from 'vitest';
import { formatMac } from '../../src/eth/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';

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

/** As `ipv6.build`, but also for the chains of headers that it refuses. */
export function anyIpv6Packet({ extensions = [], protocol, payload, ...fields }) {
  const build = (parts) => ipv6.build({ ...fields, protocol: ipv6.PROTOCOL_NONE, ...parts });
  const chain = extensions.map((extension, index) => {
    const alone = build({ extensions: [extension], payload: new Uint8Array(0) });
    return alone.subarray(ipv6.HEADER_LENGTH).with(0, extensions[index + 1]?.type ?? protocol);
  });
  const packet = build({ payload: Buffer.concat([...chain, payload]) });
  ipv6.setNextHeader(packet, 0, extensions[0]?.type ?? protocol);
  return packet;
}

/** `write` refuses each value by name, or `check` holds of what it wrote. Both must happen. */
export function expectRefusedOrReadBack(values, write, check) {
  const outcomes = new Set();
  const property = fc.property(values, (value) => {
    let bytes;
    try {
      bytes = write(value);
    } catch (error) {
      return void outcomes.add(error.code);
    }
    outcomes.add('written');
    check(bytes, value);
  });
  fc.assert(property, { numRuns: 300 });
  expect(outcomes).toEqual(new Set(['written', 'ERR_INVALID_ARG_VALUE']));
}
