import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import {
  bytesOf,
  ends,
  expectRefusal,
  expectSafeParser,
  payload,
  record,
  u16,
  u8,
} from '../support/headers.ts';

it('build, then parse, gives the input back, whatever padding follows', () => {
  const packets = record({
    ...{ source: fc.ipV4(), destination: fc.ipV4(), protocol: u8, ttl: u8, tos: u8, identification: u16 },
    ...{ dontFragment: fc.boolean(), moreFragments: fc.boolean(), payload },
    fragmentOffset: fc.nat(0x1fff).map((units) => units * 8),
    options: fc.nat(10).chain((words) => bytesOf(4 * words)),
  });
  fc.assert(
    fc.property(packets, payload, (packet, padding) => {
      const bytes = Uint8Array.of(...ipv4.build(packet), ...padding);
      expect(ipv4.parse(bytes)).toEqual({ ...packet, checksum: 'good' });
    }),
  );
});

it('the parser neither throws nor reads out of bounds', () =>
  expectSafeParser(
    (bytes) => ipv4.parse(bytes) && ipv4.parseOptions(bytes),
    ipv4.build({
      ...ends,
      protocol: 17,
      options: Uint8Array.of(1, 7, 3, 4, 148, 3, 0, 68),
      payload: new Uint8Array(0),
    }),
  ));

const packet = { ...ends, protocol: 17, payload: new Uint8Array(1) };
it.each([
  ['source', () => ipv4.build({ ...packet, source: '192.0.2.01' })],
  ['destination', () => ipv4.build({ ...packet, destination: '192.0.2.256' })],
  ['ttl', () => ipv4.build({ ...packet, ttl: 256 })],
  ['fragmentOffset', () => ipv4.build({ ...packet, fragmentOffset: 4 })],
  ['options', () => ipv4.build({ ...packet, options: new Uint8Array(41) })],
  ['payload', () => ipv4.build({ ...packet, payload: new Uint8Array(65_516) })],
  ['an IPv4 prefix', () => ipv4.parsePrefix('192.0.2.0/33')],
])('bad input is refused by name: %s', expectRefusal);
