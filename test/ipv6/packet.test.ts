import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as ipv6 from '../../src/ipv6/index.ts';
import * as udp from '../../src/udp/index.ts';
import { pattern } from '../support/bytes.ts';
import { bytesOf, expectRefusal, expectSafeParser, mac, payload, record, u8 } from '../support/headers.ts';

const ends = { source: '2001:db8::1', destination: '2001:db8::2' };
const address = bytesOf(16).map((bytes) => ipv6.formatAddress(bytes));
const extension = record({
  type: fc.constantFrom(0, 43, 60),
  data: fc.nat(3).chain((units) => bytesOf(6 + 8 * units)),
});
const fragment = record({
  type: fc.constant(ipv6.FRAGMENT),
  identification: fc.nat(0xffffffff),
  offset: fc.nat(0x1fff).map((units) => units * 8),
  more: fc.boolean(),
});

it('build, then parse, gives the input back, whatever padding follows', () => {
  const packets = record({
    ...{
      source: address,
      destination: address,
      hopLimit: u8,
      trafficClass: u8,
      flowLabel: fc.nat(0xfffff),
      payload,
    },
    protocol: u8.filter((type) => !ipv6.isExtension(type)),
    extensions: fc
      .tuple(fc.array(extension, { maxLength: 7 }), fc.array(fragment, { maxLength: 1 }))
      .map((lists) => lists.flat()),
  });
  fc.assert(
    fc.property(packets, payload, (packet, padding) => {
      expect(ipv6.parse(Uint8Array.of(...ipv6.build(packet), ...padding))).toEqual(packet);
    }),
  );
});

it('neighbour discovery survives the round trip, and its checksum covers the addresses', () => {
  const messages = record({
    ...{ type: fc.constant(ipv6.discovery.ADVERTISEMENT), mac: fc.option(mac, { nil: undefined }) },
    ...{ router: fc.boolean(), solicited: fc.boolean(), override: fc.boolean() },
    target: address.filter((text) => !text.startsWith('ff')),
  });
  fc.assert(
    fc.property(messages, (message) => {
      const bytes = ipv6.discovery.build(message, ends);
      expect(ipv6.discovery.parse(bytes, ends)).toEqual({ ...message, checksum: 'good' });
      expect(ipv6.discovery.parse(bytes, { ...ends, source: '::' }).checksum).toBe('bad');
      const packet = ipv6.build({ ...ends, protocol: 58, payload: bytes });
      expect(ipv6.icmp.hasValidChecksum(packet, 40, bytes.length, ipv6.addressSum(packet, 0))).toBe(true);
    }),
  );
});

it('UDP over IPv6 must have a checksum', () => {
  const datagram = { sourcePort: 1, destinationPort: 2, payload: pattern(9) };
  expect(udp.parse(udp.build(datagram, ends), ends).checksum).toBe('good');
  expect(udp.parse(udp.build(datagram), ends).checksum).toBe('bad');
});

it('the parsers neither throw nor read out of bounds', () => {
  const extensions = [
    { type: 0, data: Uint8Array.of(5, 2, 0, 0, 1, 0) },
    { type: 44, identification: 1, offset: 0, more: true },
  ];
  expectSafeParser(
    (bytes) => ipv6.parse(bytes)?.extensions.map(({ data }) => data && ipv6.parseOptions(data)),
    ipv6.build({ ...ends, protocol: 17, extensions, payload: pattern(0) }),
  );
  expectSafeParser(
    ipv6.discovery.parse,
    ipv6.discovery.build({ type: 135, target: ends.source, mac: '02:00:00:00:00:01' }, ends),
  );
});

function split(data, step, front = [], trafficClassOf = () => 0) {
  return Array.from({ length: Math.ceil(data.length / step) }, (_, index) => {
    const offset = index * step;
    const extensions = [...front, { type: 44, identification: 7, offset, more: offset + step < data.length }];
    return ipv6.build({
      ...ends,
      protocol: 17,
      trafficClass: trafficClassOf(index),
      extensions,
      payload: data.subarray(offset, offset + step),
    });
  });
}

function reassemble(fragments, reassembler = new ipv6.Reassembler()) {
  return fragments.flatMap((each) => reassembler.add(each, 0, 0) ?? []).map(ipv6.parse);
}

it('fragments in any order give the packet back, with the headers in front of them', () => {
  const cases = fc.tuple(
    fc.integer({ min: 300, max: 2000 }),
    fc.integer({ min: 2, max: 30 }),
    fc.array(extension, { maxLength: 2 }),
  );
  fc.assert(
    fc.property(cases, fc.gen(), ([length, units, extensions], generate) => {
      const data = Uint8Array.from(pattern(length));
      const fragments = split(data, 8 * units, extensions);
      const shuffled = generate(fc.shuffledSubarray, fragments, { minLength: fragments.length });
      expect(reassemble(shuffled)).toMatchObject([{ ...ends, protocol: 17, extensions, payload: data }]);
    }),
  );
});

it('an overlap spoils the packet, and so does a length past 65,535', () => {
  const [first, ...rest] = split(pattern(48), 16);
  expect(reassemble([first, split(pattern(48), 8)[1], ...rest])).toEqual([]);
  expect([65_535, 65_536].map((length) => reassemble(split(pattern(length), 1448)).length)).toEqual([1, 0]);
});

it('keeps a congestion mark on any fragment, unless another could not be marked', () => {
  const classesOf = (...marks) =>
    reassemble(split(pattern(16), 8, [], (index) => marks[index])).map((whole) => whole.trafficClass);
  expect([classesOf(0xba, 0xba), classesOf(0xba, 0xbb), classesOf(0xb8, 0xbb)]).toEqual([[0xba], [0xbb], []]);
});

const packet = { ...ends, protocol: 17, payload: new Uint8Array(1) };
it.each([
  ['source', () => ipv6.build({ ...packet, source: '192.0.2.1' })],
  ['flowLabel', () => ipv6.build({ ...packet, flowLabel: 1 << 20 })],
  ['offset', () => ipv6.build({ ...packet, extensions: [{ type: 44, identification: 0, offset: 4 }] })],
  ["an extension's type", () => ipv6.build({ ...packet, extensions: [{ type: 17 }] })],
  ['payload', () => ipv6.build({ ...packet, payload: new Uint8Array(65_536) })],
  ['source', () => ipv6.icmp.build({ type: 128, payload: pattern(0) })],
])('bad input is refused by name: %s', expectRefusal);
