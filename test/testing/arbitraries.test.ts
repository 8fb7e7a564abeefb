import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import { dissect } from '../../src/packet/index.ts';
import * as tcp from '../../src/tcp/index.ts';
import { arbitraries } from '../../src/testing/index.ts';
import * as udp from '../../src/udp/index.ts';
import { SEED } from '../support/seed.ts';

const V4 = { source: '192.0.2.1', destination: '192.0.2.2' };
const V6 = { source: '2001:db8::1', destination: '2001:db8::2' };
const layersOf = (data) => dissect({ data }).layers;
const layer = (data, name) => layersOf(data).find((each) => each.name === name);

/** What fast-check shrinks to, from a value for which `isBad` holds. */
function smallest(arbitrary, isBad = () => true) {
  const property = fc.property(arbitrary, (value) => !isBad(value));
  return fc.check(property, { numRuns: 1000 }).counterexample[0];
}

describe('arbitraries', () => {
  it.each([
    ['mac', (text) => eth.formatMac(eth.parseMac(text), 0), '00:00:00:00:00:00'],
    ['ipv4Address', (text) => ipv4.formatAddress(ipv4.parseAddress(text)), '0.0.0.0'],
    ['ipv6Address', (text) => ipv6.formatAddress(ipv6.parseAddress(text)), '::'],
  ])('%s is in the usual form, and shrinks to zero', (name, reformat, zero) => {
    fc.assert(fc.property(arbitraries[name](), (text) => reformat(text) === text));
    expect(smallest(arbitraries[name]())).toBe(zero);
  });

  it.each([
    ['eth', eth],
    ['arp', arp],
    ['ipv4', ipv4],
    ['ipv6', ipv6],
    ['icmp', ipv4.icmp],
    ['icmpv6', ipv6.icmp, V6],
    ['udp', udp, V4],
    ['tcp', tcp, V6],
  ])('%s comes back from build and parse', (name, { build, parse }, ...addresses) => {
    const holds = (fields) =>
      void expect(parse(build(fields, ...addresses), ...addresses)).toMatchObject(fields);
    fc.assert(fc.property(arbitraries[name](), holds), { numRuns: 50 });
  });

  it("udp never has a tunnel's port, even as it shrinks", () =>
    expect(smallest(arbitraries.udp(), ({ destinationPort }) => destinationPort >= 4789)).toMatchObject({
      destinationPort: 4790,
    }));

  it('frame gives every kind of frame, within an MTU of 1500', () => {
    const frames = fc.sample(arbitraries.frame(), 300);
    const kinds = frames.map((frame) => String(layersOf(frame).map(({ name }) => name)));
    expect([...new Set(kinds)].sort().join(' ').replaceAll('eth,', '')).toBe(
      'arp ipv4,icmp ipv4,tcp ipv4,udp ipv6,icmpv6 ipv6,tcp ipv6,udp',
    );
    const longest = Math.max(...frames.map((frame) => eth.parse(frame).payload.length));
    expect(longest).toBeGreaterThan(1000);
    expect(longest).toBeLessThanOrEqual(1500);
  });

  it('frame keeps to its options, and refuses bad ones', () => {
    const narrow = arbitraries.frame({ network: 'ipv6', transport: 'tcp', maxPayload: 3 });
    fc.assert(
      fc.property(
        narrow,
        (frame) => layer(frame, 'ipv6') !== undefined && layer(frame, 'tcp').payload.length <= 3,
      ),
    );
    expect(() => arbitraries.frame({ network: 'arp', transport: 'udp' })).toThrow(
      /network must be one of ipv4, ipv6,/,
    );
    expect(() => arbitraries.frame({ transport: 'sctp' })).toThrow(/transport/);
    expect(() => arbitraries.frame({ maxPayload: -1 })).toThrow(/maxPayload/);
    expect(() => arbitraries.damagedFrame('bent')).toThrow(/damage must be one of truncated/);
  });
});

describe('shrinking', () => {
  it('ends at an empty datagram', () =>
    expect(layersOf(smallest(arbitraries.frame()))).toMatchObject([
      { source: '02:00:00:00:00:00', tags: [] },
      { name: 'ipv4', source: '1.0.0.0', identification: 0, options: { length: 0 } },
      { name: 'udp', sourcePort: 1, payload: { length: 0 } },
    ]));

  it('changes the kind of frame, and keeps the payload that matters', () => {
    const hasHighByte = (frame) => layersOf(frame)[2]?.payload.some((byte) => byte >= 200);
    const [, network, transport] = layersOf(smallest(arbitraries.frame(), hasHighByte));
    expect([network.name, transport.name, [...transport.payload]]).toEqual(['ipv4', 'udp', [200]]);
  });

  it('takes a payload of odd length down to one byte, whatever the seed', () => {
    const isSound = ({ payload }) => payload.length % 2 === 0 || payload.at(-1) === 0;
    for (let seed = SEED; seed < SEED + 30; seed++) {
      const [{ payload }] = fc.check(fc.property(arbitraries.udp(), isSound), { seed }).counterexample;
      expect([...payload]).toEqual([1]);
    }
  });

  it('finds the exact length that matters, in few steps', () => {
    let tries = 0;
    const frame = smallest(arbitraries.frame({ transport: 'udp' }), ({ length }) => ++tries && length >= 600);
    expect([frame.length, layer(frame, 'udp').payload.some(Boolean)]).toEqual([600, false]);
    expect(tries).toBeLessThan(5000);
  });

  it('keeps only the tag and the option that matter', () => {
    const isBad = (frame) =>
      eth.parse(frame).tags.length > 0 && tcp.parseOptions(layer(frame, 'tcp').options).windowScale > 2;
    const frame = smallest(arbitraries.frame({ transport: 'tcp' }), isBad);
    expect(eth.parse(frame).tags).toMatchObject([{ id: 0, priority: 0 }]);
    expect(tcp.parseOptions(layer(frame, 'tcp').options)).toEqual({ windowScale: 3 });
    expect(frame).toHaveLength(18 + 20 + 24);
  });

  it('keeps the damage', () => {
    const { frame, original } = smallest(arbitraries.damagedFrame('udpChecksum'));
    expect([frame, original].map((each) => layer(each, 'udp').checksum)).toEqual(['bad', 'good']);
    expect(frame).toHaveLength(60);
    expect(smallest(arbitraries.damagedFrame('truncated')).frame).toHaveLength(41);
  });
});
