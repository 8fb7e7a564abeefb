import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { NO_FRAME } from '../../src/device/device.ts';
import { FRAME_SIZE, plainDevice } from './plain-rings.ts';

const SIZE = 8;
const INVALID = expect.objectContaining({ code: 'ERR_INVALID_ARG_VALUE' });

function sharingPair() {
  const bytesEach = 2 * SIZE * FRAME_SIZE;
  const memory = new Uint8Array(2 * bytesEach);
  return [0, bytesEach].map((firstFrame) => plainDevice({ size: SIZE, memory, firstFrame }));
}

/** Lets frames of these lengths arrive, and hands their offsets to `handler`. */
function withBatch({ device, kernel }, lengths, handler) {
  for (const length of lengths) kernel.arrive(length);
  expect(device.receive(({ count, offsets }) => handler([...offsets.subarray(0, count)]))).toBe(
    lengths.length,
  );
}

/** Sends what waits, and lists the chunks that are then free to send or to receive into. */
function chunksOf({ device, kernel }) {
  kernel.budget = Infinity;
  device.flush();
  kernel.complete();
  while (device.receive(() => {}));
  const chunks = Array.from({ length: kernel.fill.available() }, (_, index) => kernel.fill.address(index));
  expect(chunks).toHaveLength(SIZE);
  for (let frame; (frame = device.reserve()) !== NO_FRAME;) chunks.push(frame);
  expect(chunks).toHaveLength(2 * SIZE);
  return chunks;
}

describe('forward', () => {
  it('leaves each device its number of frames, and each frame one owner, whatever happens', () => {
    const side = fc.nat(1);
    const step = fc.oneof(
      fc.record({
        from: side,
        targets: fc.array(fc.nat(2), { minLength: 1, maxLength: 4 }),
        backwards: fc.boolean(),
      }),
      fc.record({ flushes: side, budget: fc.nat(3), completes: fc.boolean() }),
    );
    const outcomes = { true: 0, false: 0 };
    fc.assert(
      fc.property(
        fc.array(step, { maxLength: 60, size: 'max' }),
        fc.nat(2),
        fc.nat(60),
        (steps, closes, closeAt) => {
          const pair = sharingPair();
          const queued = [[], []];
          let length = 0;
          for (const [at, { from, targets, backwards, flushes, budget, completes }] of steps.entries()) {
            if (at === closeAt) pair[closes]?.device.close();
            if (!targets) {
              Object.assign(pair[flushes].kernel, { budget, completes });
              pair[flushes].device.flush();
            } else if (!pair[from].device.closed) {
              withBatch(
                pair[from],
                targets.map(() => 60),
                (offsets) => {
                  for (const [index, offset] of (backwards ? offsets.reverse() : offsets).entries()) {
                    const to = targets[index];
                    if (!pair[to]) continue;
                    const isQueued = pair[from].device.forward(offset, ++length, pair[to].device);
                    outcomes[isQueued]++;
                    if (isQueued) queued[to].push(length);
                  }
                },
              );
            }
          }
          const open = pair.filter(({ device }) => !device.closed);
          const chunks = open.flatMap(chunksOf);
          expect(new Set(chunks).size).toBe(chunks.length);
          expect(chunks.filter((chunk) => chunk % FRAME_SIZE !== 0)).toEqual([]);
          for (const end of open) expect(end.kernel.sent).toEqual(queued[pair.indexOf(end)]);
        },
      ),
    );
    expect(Math.min(outcomes.true, outcomes.false)).toBeGreaterThan(100);
  });

  it('refuses a frame a second time, even once it has been sent and traded back', () => {
    const end = plainDevice({ size: SIZE });
    const { device } = end;
    withBatch(end, [60, 60], ([first, second]) => {
      device.forward(first, 60);
      expect(() => device.forward(first, 60)).toThrow(INVALID);
      device.flush();
      device.forward(second, 60);
      expect(() => device.forward(first, 60)).toThrow(INVALID);
    });
    expect(new Set(chunksOf(end)).size).toBe(2 * SIZE);
    expect(end.kernel.sent).toEqual([60, 60]);
  });

  it('refuses what is not a frame of the batch, and loses nothing', () => {
    const [a, b] = sharingPair();
    let stale;
    withBatch(a, [60], ([offset]) => (stale = offset));
    expect(() => a.device.forward(stale, 60)).toThrow(INVALID);
    withBatch(a, [60], ([at]) => {
      const reserved = a.device.reserve();
      for (const offset of [stale, reserved, at - 257, at + 0.5, at + 2 ** 32, String(at), NaN, undefined])
        expect(() => a.device.forward(offset, 60)).toThrow(/^offset must be/);
      a.device.release(reserved);
      for (const length of [0, 1793, 60.5, undefined])
        expect(() => a.device.forward(at, length)).toThrow(/^length must be/);
      for (const to of [null, {}, 'eth0']) expect(() => a.device.forward(at, 60, to)).toThrow(/^to must be/);
      expect(() => b.device.forward(at, 60)).toThrow(INVALID);
      expect(a.device.forward(at - 256, FRAME_SIZE, b.device)).toBe(true);
    });
    expect(new Set([a, b].flatMap(chunksOf)).size).toBe(4 * SIZE);
  });

  it('keeps the other device whole when one is closed inside the handler', () => {
    const [a, b] = sharingPair();
    let left;
    withBatch(a, [60, 61], (offsets) => {
      a.device.close();
      expect([a.device.forward(offsets[0], 60), a.device.forward(offsets[0], 60, b.device)]).toEqual([
        false,
        true,
      ]);
      left = offsets[1];
    });
    expect(() => a.device.forward(left, 61, b.device)).toThrow(INVALID);
    expect(new Set(chunksOf(b)).size).toBe(2 * SIZE);
    expect(b.kernel.sent).toEqual([60]);
  });
});
