import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as eth from '../../src/eth/index.ts';
import { expectRefusal, expectSafeParser, mac, macs, payload, record, u16 } from '../support/headers.ts';

it('build, then parse, gives the input back, padded with zeros', () => {
  const type = fc.constantFrom(eth.TYPE_VLAN, eth.TYPE_SERVICE_VLAN);
  const tag = record({ type, priority: fc.nat(7), dropEligible: fc.boolean(), id: fc.nat(0xfff) });
  const etherType = u16.filter((value) => value !== eth.TYPE_VLAN && value !== eth.TYPE_SERVICE_VLAN);
  const frames = record({
    destination: mac,
    source: mac,
    tags: fc.array(tag, { maxLength: 2 }),
    etherType,
    payload,
  });
  fc.assert(
    fc.property(frames, (frame) => {
      const padded = new Uint8Array(Math.max(frame.payload.length, 46 - 4 * frame.tags.length));
      padded.set(frame.payload);
      expect(eth.parse(eth.build(frame))).toEqual({ ...frame, payload: padded });
    }),
  );
});

it('the parser neither throws nor reads out of bounds', () =>
  expectSafeParser(
    eth.parse,
    eth.build({ ...macs, tags: [{ id: 1 }, { id: 2 }], etherType: 0x8100, payload: new Uint8Array(20) }),
  ));

const frame = { ...macs, etherType: 0x0800, payload: new Uint8Array(1) };
it.each([
  ['source', () => eth.build({ ...frame, source: '02:00:00:00:00' })],
  ["a tag's id", () => eth.build({ ...frame, tags: [{ id: 4096 }] })],
])('bad input is refused by name: %s', expectRefusal);
