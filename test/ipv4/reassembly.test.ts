import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import { pattern } from '../support/bytes.ts';

const { REASSEMBLY_LIMITS: LIMITS } = ipv4;
const fields = { source: '192.0.2.1', destination: '192.0.2.2', protocol: 17, identification: 7 };
const whole = pattern(65_600);

const fragment = (start, end, moreFragments = true, more = {}) =>
  ipv4.build({
    ...fields,
    fragmentOffset: start,
    moreFragments,
    payload: whole.subarray(start, end),
    ...more,
  });

function feed(fragments, reassembler = new ipv4.Reassembler(), now = 0) {
  const packets = fragments.flatMap((bytes) => reassembler.add(bytes, 0, now) ?? []);
  return { packets, reassembler, drops: reassembler.drops };
}

describe('reassembly', () => {
  it('gives the packet back from fragments in any order, with duplicates among them', () => {
    const orders = fc
      .tuple(fc.integer({ min: 1481, max: 65_515 }), fc.constantFrom(552, 1480))
      .chain(([length, step]) => {
        const count = Math.ceil(length / step);
        const all = Array.from({ length: count }, (_, i) =>
          fragment(i * step, Math.min(length, (i + 1) * step), i < count - 1),
        );
        return fc.tuple(fc.constant(length), fc.shuffledSubarray(all, { minLength: count }));
      });
    fc.assert(
      fc.property(orders, ([length, fragments]) => {
        const { packets, reassembler, drops } = feed([fragments[0], ...fragments]);
        const expected = ipv4.build({ ...fields, payload: whole.subarray(0, length) });
        expect(packets.map((packet) => Buffer.compare(packet, expected))).toEqual([0]);
        expect([drops.duplicateFragment, reassembler.heldBytes, reassembler.heldDatagrams]).toEqual([
          1, 0, 0,
        ]);
      }),
      { numRuns: 40 },
    );
  });

  it.each([
    ['an overlap', [fragment(0, 16), fragment(8, 24, false)]],
    ['an overlap from before', [fragment(8, 24, false), fragment(0, 16)]],
    ['two ends', [fragment(8, 16, false), fragment(16, 24, false)]],
    ['an end before other data', [fragment(16, 24), fragment(8, 16, false)]],
    ['data after the end', [fragment(8, 16, false), fragment(16, 24)]],
    ['a middle of odd length', [fragment(16, 24), fragment(0, 9)]],
    ['an empty fragment', [fragment(0, 8), fragment(16, 16)]],
    ['a length past 65,535', [fragment(0, 65_000), fragment(65_000, 65_516, false)]],
    [
      'the same, by its options',
      [fragment(0, 65_000, true, { options: new Uint8Array(4) }), fragment(65_000, 65_515, false)],
    ],
  ])('gives up a datagram with %s', (_, fragments) => {
    const { packets, reassembler, drops } = feed(fragments);
    expect([packets.length, drops.badFragment, reassembler.heldBytes]).toEqual([0, 2, 0]);
  });

  it('keeps apart datagrams that differ in any part of their identity', () => {
    const others = [
      { source: '192.0.2.3' },
      { destination: '192.0.2.3' },
      { protocol: 1 },
      { identification: 8 },
    ];
    expect(feed([fragment(0, 8), ...others.map((other) => fragment(8, 16, false, other))]).packets).toEqual(
      [],
    );
  });

  it('forgets a datagram that stays incomplete', () => {
    const { reassembler, drops } = feed([fragment(0, 8)]);
    expect(reassembler.nextTimeout).toBe(LIMITS.timeoutMs);
    expect(feed([fragment(8, 16, false)], reassembler, LIMITS.timeoutMs).packets).toEqual([]);
    expect(drops.reassemblyTimeout).toBe(1);
  });

  it.each([8, 60_000])('under a flood of %i-byte fragments stays bounded, and still works', (length) => {
    const flood = Array.from({ length: 400 }, (_, identification) =>
      fragment(0, length, true, { identification, protocol: 1 }),
    );
    const { reassembler, drops } = feed(flood);
    expect(reassembler.heldDatagrams).toBe(Math.min(LIMITS.datagrams, Math.floor(LIMITS.bytes / length)));
    expect(drops.reassemblyFull).toBe(400 - reassembler.heldDatagrams);
    expect(feed([fragment(0, 8), fragment(8, 16, false)], reassembler).packets).toHaveLength(1);
  });

  it('limits the fragments of one datagram', () => {
    const crumbs = Array.from({ length: LIMITS.fragmentsPerDatagram + 1 }, (_, i) =>
      fragment(8 * i, 8 * i + 8),
    );
    expect(feed(crumbs).drops.badFragment).toBe(crumbs.length);
  });
});

it('keeps a congestion mark on any fragment, unless another could not be marked', () => {
  const join = (...classes) => {
    const reassembler = new ipv4.Reassembler();
    const fields = {
      source: '192.0.2.1',
      destination: '192.0.2.2',
      protocol: 17,
      payload: new Uint8Array(8),
    };
    const [, whole] = classes.map((tos, index) =>
      reassembler.add(
        ipv4.build({ ...fields, tos, fragmentOffset: 8 * index, moreFragments: index === 0 }),
        0,
        0,
      ),
    );
    return whole && ipv4.parse(whole);
  };
  expect(join(0xba, 0xbb)).toMatchObject({ tos: 0xbb, checksum: 'good' });
  expect(join(0xb8, 0xbb)).toBeUndefined();
});
