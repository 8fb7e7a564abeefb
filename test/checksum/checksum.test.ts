import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { checksum, finish, fold, plainSum, sum, update } from '../../src/checksum/index.ts';
import { writeU16 } from '../../src/common/bytes.ts';
import { SEED } from '../support/seed.ts';

const noise = (length) =>
  fc.sample(fc.uint8Array({ minLength: length, maxLength: length }), { seed: SEED, numRuns: 1 })[0];

describe('the Internet checksum', () => {
  it('gives the sums of RFC 1071 §3', () => {
    const bytes = Uint8Array.of(0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7);
    expect([sum(bytes), plainSum(bytes), fold(0x2ddf0)]).toEqual([0xddf2, 0xddf2, 0xddf2]);
    expect([sum(bytes, 0, 3), sum(bytes, 3)]).toEqual([0xf201, 0xf0eb]);
    expect(checksum(bytes)).toBe(0x220d);
  });

  it('updates as in RFC 1624 §4', () => expect(update(0xdd2f, 0x5555, 0x3285)).toBe(0x0000));

  it('equals its twin at every offset and length, however the array is aligned', () => {
    const { buffer } = noise(1600);
    const differences = [];
    for (let alignment = 0; alignment < 4; alignment++) {
      const bytes = new Uint8Array(buffer, alignment, 1590 + alignment);
      for (let at = 0; at < 9; at++) {
        for (let length = 0; at + length <= bytes.length; length++) {
          if (sum(bytes, at, length) !== plainSum(bytes, at, length))
            differences.push([alignment, at, length]);
        }
      }
    }
    expect(differences).toEqual([]);
  });

  it('equals its twin on any bytes', () => {
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 3000, size: 'max' }), fc.nat(), fc.nat(), (bytes, a, b) => {
        const at = a % (bytes.length + 1);
        const length = b % (bytes.length - at + 1);
        expect(sum(bytes, at, length)).toBe(plainSum(bytes, at, length));
      }),
    );
  });

  it.each([
    [0x00, 0],
    [0xff, 0xffff],
  ])('does not overflow on nine megabytes of %i', (byte, expected) => {
    expect(sum(new Uint8Array(9 << 20).fill(byte))).toBe(expected);
    const bytes = new Uint8Array((9 << 20) + 3).fill(byte).fill(7, 100_000, 100_003);
    expect(sum(bytes, 1)).toBe(plainSum(bytes, 1));
  });

  it('follows a buffer that grows', () => {
    const bytes = new Uint8Array(new ArrayBuffer(64, { maxByteLength: 256 })).fill(1);
    sum(bytes);
    bytes.buffer.resize(256);
    expect(sum(bytes.fill(3))).toBe(plainSum(bytes));
  });

  it('joins the sums of parts, and updates to what a new sum gives', () => {
    fc.assert(
      fc.property(fc.uint8Array({ minLength: 4, maxLength: 200 }), fc.nat(0xffff), (bytes, word) => {
        bytes[0] ||= 1;
        const before = checksum(bytes);
        expect(finish(sum(bytes, 0, 2) + sum(bytes, 2))).toBe(before);
        const old = sum(bytes, 2, 2);
        writeU16(bytes, 2, word);
        expect(update(before, old, word)).toBe(checksum(bytes));
      }),
    );
  });
});
