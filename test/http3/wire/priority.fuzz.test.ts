import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Violation } from '../../../src/http3/errors.ts';
import { ControlStreamReader } from '../../../src/http3/session/control-stream.ts';
import { parsePriority } from '../../../src/http3/wire/priority.ts';
import { FUZZ_SCALE } from '../../support/seed.ts';
import { bytes, frame, SETTINGS } from '../peer.ts';

const runs = { numRuns: 2000 * FUZZ_SCALE };
const VALUES = [
  '',
  '=0',
  '=7',
  '=8',
  '=-1',
  '=05',
  '=1.0',
  '=?0',
  '=?1',
  '="a, u=1\\""',
  '=a/b:c',
  '=:dT0x:',
  '=(1 "x";a)',
  '=()',
];
const member = fc.tuple(
  fc.constantFrom('u', 'i', 'ui', '*x'),
  fc.constantFrom(...VALUES),
  fc.constantFrom('', ';u=1', '; i;b=?0'),
);
const noise = fc.string({ unit: fc.constantFrom(...'ui=,;?01 79()"\\:.-\t\n\xff'), maxLength: 20 });

it('takes the last u and i of any dictionary, if they have the right type and range', () => {
  fc.assert(
    fc.property(fc.array(member), fc.constantFrom(',', ', ', ' \t, '), (members, comma) => {
      const { u, i } = Object.fromEntries(members);
      expect(parsePriority(members.map((parts) => parts.join('')).join(comma))).toEqual({
        urgency: { '=0': 0, '=7': 7, '=05': 5 }[u] ?? 3,
        incremental: i === '' || i === '=?1',
      });
    }),
    runs,
  );
});

it.each([
  'u=1,',
  'u=1, ',
  ',i',
  'u =1',
  'u=',
  'U=1',
  'u=1 i',
  'i=?2',
  'a="b',
  'a=(1',
  'u=1;',
  'i\n',
  'a=1.2345',
  'a'.repeat(1025),
])('refuses %j', (text) => expect(parsePriority(text)).toBeUndefined());

it('makes a valid priority, nothing or a connection error of any PRIORITY_UPDATE, however it is cut', () => {
  fc.assert(
    fc.property(
      fc.oneof(fc.constant([4]), fc.uint8Array({ maxLength: 3 })),
      noise,
      fc.nat(40),
      (id, text, cut) => {
        const sent = bytes(frame(SETTINGS), frame(0xf0700, id, Buffer.from(text, 'latin1')));
        const reader = new ControlStreamReader(true, () => {});
        const seen = [];
        reader.onPriority = (streamId, priority) => seen.push({ streamId, ...priority });
        try {
          reader.read(sent, 0, Math.min(cut, sent.length));
          reader.read(sent, cut, sent.length);
        } catch (error) {
          expect(error).toBeInstanceOf(Violation);
        }
        for (const { streamId, urgency } of seen) expect([streamId % 4, urgency & 7]).toEqual([0, urgency]);
        if (Array.isArray(id)) expect(seen.length).toBe(parsePriority(text) ? 1 : 0);
      },
    ),
    runs,
  );
});
