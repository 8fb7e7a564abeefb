import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import { expectSafeParser, payload, record, u8 } from '../support/headers.ts';

it('build, then parse, gives the input back', () => {
  const messages = record({ type: u8, code: u8, rest: fc.integer({ min: 0, max: 0xffffffff }), payload });
  fc.assert(
    fc.property(messages, (message) => {
      expect(ipv4.icmp.parse(ipv4.icmp.build(message))).toEqual({ ...message, checksum: 'good' });
    }),
  );
});

it('the parser neither throws nor reads out of bounds', () =>
  expectSafeParser(ipv4.icmp.parse, ipv4.icmp.build({ type: 8, payload: new Uint8Array(20) })));
