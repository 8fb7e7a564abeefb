import fc from 'fast-check';
import { expect, it } from 'vitest';
import { copyOf, equalBytes, toHex } from '../../src/common/bytes.ts';
import { randomBytes } from '../../src/common/platform.ts';

const bytes = fc.uint8Array({ maxLength: 130, size: 'max' });

it('copyOf cuts as slice does, on either side of the length that stays on the heap', () => {
  const bound = fc.integer({ min: -140, max: 140 });
  fc.assert(
    fc.property(bytes, bound, bound, (all, start, end) => {
      expect(copyOf(Buffer.from(all), start, end)).toEqual(all.slice(start, end));
    }),
  );
});

it('equalBytes sees any difference of length or content', () => {
  fc.assert(
    fc.property(bytes, fc.nat(), (all, at) => {
      const longer = Uint8Array.of(...all, 0);
      expect([equalBytes(all, all.slice()), equalBytes(all, longer), equalBytes(longer, all)]).toEqual([
        true,
        false,
        false,
      ]);
      expect(equalBytes(longer, longer.with(at % longer.length, longer[at % longer.length] ^ 1))).toBe(false);
    }),
  );
});

it('randomBytes hands nothing out twice, and nothing that it has wiped', () => {
  const values = Array.from({ length: 500 }, (_, index) => randomBytes([16, 31, 1024, 1025][index % 4]));
  const ends = values.flatMap((value) => [toHex(value.subarray(0, 8)), toHex(value.subarray(-8))]);
  expect(new Set([...ends, '00'.repeat(8)]).size).toBe(ends.length + 1);
  expect(values.filter((value) => value.buffer.byteLength !== value.length)).toEqual([]);
});
