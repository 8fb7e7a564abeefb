import { expect, it } from 'vitest';
import * as ipv6 from '../../src/ipv6/index.ts';
import { Classifier, markCongestion } from '../../src/qdisc/headers.ts';
import { fragment, THEM, udpFrame, US } from '../stack/ipv6-host.ts';
import { pattern } from '../support/bytes.ts';

it('tells IPv6 flows apart, and keeps fragments with their flow', () => {
  const memory = new Uint8Array(200);
  const classifier = new Classifier(memory, 1);
  const classify = (from, to, ...extensions) => {
    const bytes = udpFrame(from, to, pattern(8), { extensions });
    const frame = { offset: 0, length: bytes.length };
    memory.set(bytes);
    classifier.classify(frame);
    return `${frame.sourcePort} ${frame.flowHash}`;
  };
  const plain = classify(US, THEM);
  expect(plain).toMatch(`${US.port} `);
  expect([
    classify(US, THEM, fragment(0, true)),
    classify({ ...US, port: 1 }, THEM, fragment(16, false)),
  ]).toEqual([plain, plain]);
  const others = [
    classify(US, { ...THEM, port: 1 }),
    classify(US, { ...THEM, address: 'fd07::3' }),
    classify({ ...US, address: 'fd08::1' }, THEM),
  ];
  expect(new Set([plain, ...others]).size).toBe(4);
});

it.each([
  [0xb8, false, 0xb8],
  [0xb9, true, 0xbb],
  [0xba, true, 0xbb],
])('marks an IPv6 packet of class %i: %s', (trafficClass, marked, after) => {
  const bytes = udpFrame(US, THEM, pattern(8), { trafficClass, flowLabel: 0xabcde });
  expect(markCongestion(bytes, { offset: 0, length: bytes.length })).toBe(marked);
  expect(ipv6.parse(bytes.subarray(14))).toMatchObject({ trafficClass: after, flowLabel: 0xabcde });
});
