import fc from 'fast-check';
import { expect, it } from 'vitest';
import { build, ipPacket, parse, read } from '../../src/pcap/index.ts';
import { FUZZ_SCALE } from '../support/seed.ts';
import { LAYOUTS, outcome, outcomeOf, VARIED } from './samples.ts';

const varied = Buffer.concat(VARIED);
const onOneLink = [...parse(varied)].map((record) => ({ ...record, linkType: 1 }));
const samples = [varied, varied, varied, build(onOneLink), build(onOneLink, { byteOrder: 'big' })];

const spoilt = fc
  .tuple(
    fc.constantFrom(...samples),
    fc.array(fc.tuple(fc.noBias(fc.nat()), fc.nat(255)), { maxLength: 4 }),
    fc.option(fc.noBias(fc.nat(varied.length)), { freq: 2 }),
  )
  .map(([sample, changes, cut]) => {
    const bytes = Buffer.from(sample);
    for (const [at, value] of changes) bytes[at % bytes.length] = value;
    return bytes.subarray(0, cut ?? undefined);
  });

it('what is written is read back, in every layout', () => {
  const record = fc
    .tuple(fc.bigInt(0n, 2n ** 32n * 10n ** 9n - 1n), fc.uint8Array({ maxLength: 40 }), fc.nat())
    .map(([time, data, missing]) => ({ time, data, originalLength: data.length + missing }));
  fc.assert(
    fc.property(
      fc.array(record),
      fc.constantFrom(...LAYOUTS),
      fc.nat(0xffff),
      (records, layout, linkType) => {
        const tick = layout.timeScale === 'nanoseconds' ? 1n : 1000n;
        expect([...parse(build(records, { ...layout, linkType }))]).toEqual(
          records.map((each) => ({ ...each, time: (each.time / tick) * tick, linkType, interfaceId: 0 })),
        );
      },
    ),
  );
});

it('a spoilt capture gives records and at most an error of ours', () => {
  const codes = new Set();
  const property = fc.property(spoilt, (bytes) => {
    const { records, error } = outcome(bytes);
    records.forEach(ipPacket);
    codes.add(error && (error.code ?? error));
    return !error || error.name === 'RingstackError';
  });
  fc.assert(property, { numRuns: 5000 * FUZZ_SCALE });
  expect(codes).toEqual(
    new Set([undefined, ...['FORMAT', 'TRUNCATED', 'DAMAGED', 'LIMIT'].map((code) => `ERR_PCAP_${code}`)]),
  );
});

it('the size of the chunks changes nothing, even if they share one buffer', () =>
  fc.assert(
    fc.asyncProperty(spoilt, fc.integer({ min: 1, max: 100 }), async (bytes, size) => {
      function* chunks() {
        const buffer = Buffer.alloc(size);
        for (let at = 0; at < bytes.length; at += size) yield buffer.subarray(0, bytes.copy(buffer, 0, at));
      }
      expect(await outcomeOf(read(chunks()))).toEqual(outcome(bytes));
    }),
  ));
