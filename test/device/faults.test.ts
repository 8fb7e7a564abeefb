import { describe, expect, it } from 'vitest';
import { withFaults } from '../../src/device/faults.ts';
import { put, Recorder } from './recorder.ts';

const COUNT = 2000;
const inOrder = Array.from({ length: COUNT }, (_, index) => index);

function run(faults) {
  const wire = new Recorder(8);
  const device = withFaults(wire, { seed: 1, ...faults });
  for (const number of inOrder) {
    put(device, Uint8Array.of(number >> 8, number));
    device.flush();
  }
  while (!device.flush());
  expect(wire.free).toHaveLength(8);
  return { numbers: wire.sent.map((frame) => frame.readUInt16BE()), ...device.stats() };
}

describe('a device with faults', () => {
  it('changes nothing unless asked', () => expect(run({}).numbers).toEqual(inOrder));

  it('drops about as often as asked', () => {
    const { numbers, faultDrops } = run({ loss: 0.25 });
    expect(numbers).toHaveLength(COUNT - faultDrops);
    expect(faultDrops / COUNT).toBeCloseTo(0.25, 1);
  });

  it('corrupts one bit of a frame', () => {
    const { numbers, faultCorruptions } = run({ corrupt: 1 });
    const flipped = new Set(numbers.map((number, index) => Math.log2(number ^ index)));
    expect(flipped).toEqual(new Set(inOrder.slice(0, 16)));
    expect(faultCorruptions).toBe(COUNT);
  });

  it('duplicates', () => expect(run({ duplicate: 1 }).numbers).toEqual(inOrder.flatMap((n) => [n, n])));

  it('reorders, across a flush too', () =>
    expect(run({ reorder: 1 }).numbers).toEqual(inOrder.map((n) => n ^ 1)));

  it('does not hold a late frame for ever', () => {
    const wire = new Recorder(8);
    const device = withFaults(wire, { seed: 1, reorder: 1 });
    put(device, Uint8Array.of(1));
    expect([device.flush(), wire.sent.length, device.flush(), wire.sent.length]).toEqual([false, 0, true, 1]);
  });

  it('repeats itself for the same seed only', () => {
    const faults = { loss: 0.1, corrupt: 0.1, duplicate: 0.1, reorder: 0.1 };
    expect(run(faults)).toEqual(run(faults));
    expect(run(faults).numbers).not.toEqual(run({ ...faults, seed: 2 }).numbers);
  });
});
