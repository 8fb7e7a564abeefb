/** Every writer refuses what its reader would call malformed. Rules are in test/filter, and TLS's writers in test/tls. */
import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import * as pcap from '../../src/pcap/index.ts';
import * as udp from '../../src/udp/index.ts';
import { LAYOUTS } from '../pcap/samples.ts';
import { bytesOf, ends, expectRefusedOrReadBack, mac, record } from '../support/headers.ts';

const seldom = (usual, ...odd) => fc.oneof({ weight: 12, arbitrary: usual }, fc.constantFrom(...odd));
const upTo = (max) => seldom(fc.nat(max), max, max + 1, -1, 0.5, NaN, '1', null);
const short = fc.uint8Array({ maxLength: 24, size: 'max' });
const payload = seldom(
  short,
  'text',
  ...[65_507, 65_508, 65_527, 65_536].map((size) => new Uint8Array(size)),
);
const four = seldom(fc.ipV4(), '::1', '1.2.3');
const six = seldom(fc.constantFrom('::', '2001:db8::1', 'ff02::1'), '1.2.3.4', 'fe80::1%eth0');
const ends6 = { source: '2001:db8::1', destination: '2001:db8::2' };
const icmp = record({ type: upTo(0xff), code: upTo(0xff), rest: upTo(0xffffffff), payload: short });
const sameBytes = (a, b) => expect(Buffer.compare(a, b)).toBe(0);

it.each([
  [
    'arp',
    arp,
    undefined,
    { operation: upTo(0xffff), senderMac: mac, senderAddress: four, targetMac: mac, targetAddress: four },
  ],
  ['udp over IPv4', udp, ends, { sourcePort: upTo(0xffff), destinationPort: upTo(0xffff), payload }],
  ['udp over IPv6', udp, ends6, { sourcePort: upTo(0xffff), destinationPort: upTo(0xffff), payload }],
  ['icmp', ipv4.icmp, undefined, icmp],
  ['icmpv6', ipv6.icmp, ends6, icmp],
  [
    'discovery',
    ipv6.discovery,
    ends6,
    { type: fc.constantFrom(134, 135, 136), target: six, mac, router: fc.boolean() },
  ],
  [
    'ipv4',
    ipv4,
    undefined,
    {
      ...{ source: four, destination: four, protocol: upTo(0xff), ttl: upTo(0xff), tos: upTo(0xff), payload },
      fragmentOffset: upTo(0x1fff).map((units) => 8 * units),
      options: fc.nat(11).chain((words) => bytesOf(4 * words)),
    },
  ],
])('%s refuses a value, or gives it back', (_, layer, addresses, fields) =>
  expectRefusedOrReadBack(
    fields instanceof fc.Arbitrary ? fields : record(fields),
    (value) => layer.build(value, addresses),
    (bytes, { payload, ...rest }) => {
      const parsed = layer.parse(bytes, addresses);
      expect({ checksum: 'good', ...parsed }).toMatchObject({ ...rest, checksum: 'good' });
      if (payload) sameBytes(parsed.payload, payload);
    },
  ),
);

it('eth never lets padding pass for a tag', () =>
  expectRefusedOrReadBack(
    record({
      ...{ source: mac, destination: mac, payload: fc.uint8Array({ maxLength: 8 }) },
      tags: fc.array(record({ id: upTo(0xfff) }), { maxLength: 3 }),
      etherType: fc.constantFrom(eth.TYPE_IPV4, eth.TYPE_VLAN, eth.TYPE_SERVICE_VLAN),
    }),
    eth.build,
    (bytes, { tags, payload }) => {
      const parsed = eth.parse(bytes);
      expect(parsed.tags.slice(0, tags.length)).toMatchObject(tags);
      expect(eth.TAG_LENGTH * (parsed.tags.length - tags.length)).toBeLessThanOrEqual(payload.length);
      sameBytes(eth.build(parsed), bytes);
    },
  ));

it('ipv6 writes only chains of headers that it can read', () => {
  const extension = fc.oneof(
    record({ type: fc.constantFrom(0, 43, 60), data: short }),
    record({
      type: fc.constant(44),
      identification: upTo(9),
      offset: fc.constantFrom(0, 8),
      more: fc.boolean(),
    }),
  );
  expectRefusedOrReadBack(
    record({
      ...{ source: six, destination: six, flowLabel: upTo(0xfffff), payload },
      protocol: fc.constantFrom(17, 17, 0, 43, 44, 60),
      extensions: fc.array(extension, { maxLength: 9, size: 'max' }),
    }),
    ipv6.build,
    (bytes, { source, destination, flowLabel }) =>
      expect(ipv6.parse(bytes)).toMatchObject({ source, destination, flowLabel }),
  );
});

it('a tag or an extension header may still be written by hand, in the payload', () => {
  const macs = { source: eth.BROADCAST_MAC, destination: eth.BROADCAST_MAC };
  const frame = eth.build({ ...macs, etherType: eth.TYPE_VLAN, payload: Uint8Array.of(0, 42, 8, 0) });
  expect(eth.parse(frame)).toMatchObject({ tags: [{ id: 42 }], etherType: eth.TYPE_IPV4 });
  const packet = ipv6.build({ ...ends6, protocol: 0, payload: Uint8Array.of(59, 0, 1, 4, 0, 0, 0, 0) });
  expect(ipv6.parse(packet)).toMatchObject({ extensions: [{ type: 0 }], protocol: 59 });
});

it.each(LAYOUTS)('a capture of %j refuses a record, or gives it back', (layout) => {
  const packet = record({
    data: short,
    time: seldom(
      fc.bigInt(0n, 2n ** 31n).map((seconds) => seconds * 10n ** 9n),
      -1000n,
      1000n << 54n,
      1,
    ),
    linkType: seldom(fc.constant(1), 101, 0x10000),
    originalLength: seldom(fc.nat(200), -1, 2 ** 32 - 1, 2 ** 32),
  });
  expectRefusedOrReadBack(
    fc.array(packet, { maxLength: 3 }),
    (records) => pcap.build(records, layout),
    (bytes, records) => {
      expect([...pcap.parse(bytes)]).toMatchObject(records);
      expect(records.filter(({ data, originalLength }) => originalLength < data.length)).toEqual([]);
    },
  );
});
