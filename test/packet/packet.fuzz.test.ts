import fc from 'fast-check';
import { it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import { describe, dissect, setSourceAddress, setSourcePort } from '../../src/packet/index.ts';
import { MAX_LAYERS } from '../../src/packet/links.ts';
import { ipPacket } from '../../src/pcap/index.ts';
import { SAMPLES } from './samples.ts';

const damaged = fc
  .tuple(
    fc.nat(SAMPLES.length - 1),
    fc.array(fc.tuple(fc.nat(110), fc.nat(255))),
    fc.option(fc.nat(130), { freq: 2 }),
  )
  .map(([index, changes, length]) => {
    const { linkType, data } = SAMPLES[index].record;
    const copy = data.slice(0, length ?? undefined);
    for (const [at, byte] of changes) copy[at] = byte;
    return { linkType, data: copy };
  });
const numRuns = Math.max(fc.readConfigureGlobal().numRuns ?? 0, 5000);

it('no bytes make dissect throw, go too deep, or report what is not there', () =>
  fc.assert(
    fc.property(damaged, (record) => {
      const result = dissect(record);
      const isSound = (value) =>
        !Number.isNaN(value) &&
        !(value < 0 && typeof value === 'number') &&
        !/undefined/.test(typeof value === 'string' && value);
      const fields = result.layers.flatMap(Object.values).filter((value) => typeof value !== 'object');
      return (
        result.layers.length <= MAX_LAYERS &&
        fields.every(isSound) &&
        !/undefined|NaN|\n/.test(describe(result))
      );
    }),
    { numRuns },
  ));

it('the setters write nothing outside a packet that passed checkLength', () =>
  fc.assert(
    fc.property(damaged, (record) => {
      const { version, bytes } = ipPacket(record) ?? {};
      const ip = version === 4 ? ipv4 : ipv6;
      if (!bytes || !ip.checkLength(bytes, 0, bytes.length)) return true;
      const frame = new Uint8Array(bytes.length + 64);
      const length = ip.totalLength(bytes, 0);
      frame.fill(7).set(bytes.subarray(0, length));
      setSourceAddress(frame, 0, version === 4 ? 1 : new Uint8Array(16));
      setSourcePort(frame, 0, 1);
      return frame.subarray(length).every((byte) => byte === 7);
    }),
    { numRuns },
  ));
