import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Firewall } from '../../src/filter/index.ts';
import { FUZZ_SCALE } from '../support/seed.ts';

const WORDS = 'allow drop udp icmp 17 from to any port 10.0.0.0/8 1.2.3.4 443 1-9 - / # ; __proto__'.split(
  ' ',
);
const word = fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...WORDS) }, fc.string({ unit: 'binary' }));
const text = fc.array(word, { maxLength: 5 }).map((words) => ['drop', ...words].join(' '));
const object = fc.dictionary(fc.constantFrom('protocol', 'from', 'to', 'fromPort', 'toPort'), fc.anything());

it.each([
  'allow udp from',
  'allow udp to',
  'allow udp to port',
  'allow from to port 443',
  'allow from 10.0.0.0/',
  'allow to port 443-',
  'udp to port 443',
  { to: '10.0.0.1' },
  { action: 'allow', from: null },
  { action: 'allow', from: '' },
  { action: 'allow', toPort: null },
  { action: 'allow', toPort: [443] },
])('%j lacks a field, and is refused rather than widened', (rule) => {
  expect(() => new Firewall([rule])).toThrow(/^rule 1: expected /);
});

it('any rule is either refused by name, or means the same once printed', () => {
  const rule = fc.oneof(
    text,
    object.map((fields) => ({ action: 'drop', ...fields })),
  );
  fc.assert(
    fc.property(rule, (rule) => {
      let counters;
      try {
        counters = new Firewall([rule]).counters();
      } catch (error) {
        expect(error.code).toBe('ERR_INVALID_RULE');
        expect(error.message).toMatch(/^rule 1: (expected|say whose|only udp|the port range|.* has bits)/);
        return;
      }
      expect(new Firewall(counters.map(({ rule }) => rule)).counters()).toEqual(counters);
    }),
    { numRuns: 3000 * FUZZ_SCALE },
  );
});
