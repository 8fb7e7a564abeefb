import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { BadMessage, Violation } from '../../src/http3/errors.ts';
import {
  CapsuleReader,
  closeCapsule,
  fromHttpCode,
  toHttpCode,
  emitDatagram,
  parseDatagram,
  parseStreamHeader,
  emitProtocols,
  parseProtocols,
} from '../../src/webtransport/wire.ts';
import { bytes, frame, grease } from '../http3/peer.ts';
import { FUZZ_SCALE } from '../support/seed.ts';

const holds = (...property) => fc.assert(fc.property(...property), { numRuns: 500 * FUZZ_SCALE });
const data = fc.uint8Array({ maxLength: 20 });
const code = fc.nat(0xffffffff);
const pieceSize = fc.integer({ min: 1, max: 9 });
const noise = fc
  .array(fc.oneof(data, fc.nat(8), fc.constantFrom(0x41, 0x54, 0x2843, 0x78ae, 1029, grease())), {
    maxLength: 8,
  })
  .map((parts) => bytes(...parts));

function readCapsules(input, size) {
  const seen = [];
  const reader = new CapsuleReader({
    onClose: (info) => seen.push(info),
    onDrain: () => seen.push('drain'),
    onForbidden: () => seen.push('forbidden'),
    onLimit: (...limit) => seen.push(limit),
    onDatagram: (payload) => seen.push([...payload]),
  });
  try {
    for (let at = 0; at < input.length; at += size) reader.read(input, at, Math.min(at + size, input.length));
    reader.end();
  } catch (error) {
    if (!(error instanceof BadMessage)) throw error;
    seen.push('malformed');
  }
  return seen;
}

function readHeader(input, bidirectional, size) {
  try {
    for (let at = 0; at < input.length; at += size) {
      const header = parseStreamHeader(input.subarray(0, at + size), bidirectional);
      if (header) return header === 'http' ? ['http'] : [{ sessionId: header.sessionId }, header.length];
    }
  } catch (error) {
    if (!(error instanceof Violation)) throw error;
    return 'violation';
  }
  return [undefined, input.length];
}

describe('capsules', () => {
  it('are read among unknown ones, however they are cut', () =>
    holds(data, code, fc.string({ unit: 'grapheme' }), pieceSize, (payload, closeCode, reason, size) => {
      const input = bytes(
        frame(grease(), payload),
        frame(0, payload),
        frame(0x78ae),
        closeCapsule(closeCode, reason),
      );
      expect(readCapsules(input, size)).toEqual([[...payload], 'drain', { closeCode, reason }]);
      expect(readCapsules(input.subarray(0, -1), size).at(-1)).toBe('malformed');
      expect(readCapsules(bytes(input, frame(1)), size).at(-1)).toBe('malformed');
    }));

  it('of noise mean the same however they are cut', () =>
    holds(
      noise,
      pieceSize,
      (input, size) => void expect(readCapsules(input, size)).toEqual(readCapsules(input, Infinity)),
    ));

  it('cut a long reason between characters, and refuse a longer one', () => {
    expect(readCapsules(closeCapsule(1, '€'.repeat(400)), 7)).toEqual([
      { closeCode: 1, reason: '€'.repeat(341) },
    ]);
    expect(readCapsules(frame(0x2843, Buffer.alloc(1029)), 7)).toEqual(['malformed']);
  });
});

describe('a stream header', () => {
  it('names a session only by a request stream', () =>
    holds(fc.nat(), fc.boolean(), data, pieceSize, (sessionId, bidirectional, rest, size) => {
      const header = bytes(bidirectional ? 0x41 : 0x54, sessionId);
      expect(readHeader(bytes(header, rest), bidirectional, size)).toEqual(
        sessionId % 4 ? 'violation' : [{ sessionId }, header.length],
      );
      expect(readHeader(header, !bidirectional, size)[0]).toBe('http');
    }));

  it('of noise means the same however it is cut', () =>
    holds(
      noise,
      fc.boolean(),
      pieceSize,
      (input, kind, size) =>
        void expect(readHeader(input, kind, size)).toEqual(readHeader(input, kind, Infinity)),
    ));
});

describe('a datagram', () => {
  it('comes back as it was sent', () =>
    holds(
      fc.nat(),
      data,
      (n, payload) =>
        void expect(parseDatagram(emitDatagram(4 * n, payload))).toEqual({ sessionId: 4 * n, payload }),
    ));

  it('of noise is refused exactly when its ID is cut short or too large', () =>
    holds(data, (input) => {
      const length = 2 ** (input[0] >> 6);
      const isTooLarge =
        input.length >= 8 && Buffer.from(input).readBigUInt64BE() >= (3n << 62n) + (1n << 60n);
      if (input.length < length || isTooLarge) expect(() => parseDatagram(input)).toThrow(Violation);
      else expect(parseDatagram(input).payload).toEqual(input.subarray(length));
    }));
});

describe('an error code', () => {
  it('has the values of the drafts', () => {
    expect([0, 0xff, 0xffffffff].map(toHttpCode)).toEqual([0x52e4a40fa8db, 0x52e4a40fa9e2, 0x52e5ac983162]);
    expect([0x10c, 0x52e4a40fa8f9, 0x52e5ac983163].map(fromHttpCode)).toEqual([null, null, null]);
  });

  it('comes back, and is never a reserved one', () =>
    holds(code, (n) => fromHttpCode(toHttpCode(n)) === n && (toHttpCode(n) - 0x21) % 0x1f !== 0));
});

describe('a list of protocols', () => {
  it('comes back as it was sent', () =>
    holds(
      fc.array(fc.string()),
      (names) => void expect(parseProtocols(emitProtocols(names))).toEqual(names),
    ));

  it('may have parameters, and is ignored if it has anything but strings', () => {
    expect(parseProtocols('"a";q=1;x="y,z" ,"b"')).toEqual(['a', 'b']);
    for (const field of ['a', '"a", b', '"a",', '"a" "b"', '"\\n"'])
      expect(parseProtocols(field)).toEqual([]);
  });

  it('of noise gives only names that can be sent back', () =>
    holds(fc.string({ unit: fc.constantFrom('"', '"a"', ',', ' ', '\\', ';', 'a', '=', '\n') }), (field) => {
      const names = parseProtocols(field);
      expect(parseProtocols(emitProtocols(names))).toEqual(names);
    }));
});
