import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { NO_FRAME } from '../../src/device/device.ts';
import { ADDRESS_WORDS, Consumer, DESCRIPTOR_WORDS } from '../../src/xsk/ring.ts';
import { FRAME_SIZE, HEADROOM, plainDevice } from './plain-rings.ts';

const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

function receiveLengths(device) {
  const lengths = [];
  while (device.receive((batch) => lengths.push(...batch.lengths.subarray(0, batch.count))));
  return lengths;
}

function queue(device, lengths) {
  for (const length of lengths) device.commit(device.reserve(), length);
}

describe('rings in plain memory', () => {
  it.each([0, 0x7ffffff0, 0xfffffff0])('carry frames in order when the indices start at %i', (startIndex) => {
    const { device, kernel } = plainDevice({ startIndex });
    const received = [];
    for (let first = 1; first <= 70; first += 7) {
      queue(device, range(7, first));
      expect(device.flush()).toBe(true);
      for (const length of range(7, first)) kernel.arrive(length);
      received.push(...receiveLengths(device));
    }
    expect(kernel.sent).toEqual(range(70, 1));
    expect(received).toEqual(range(70, 1));
  });

  it('show the kernel nothing before a flush', () => {
    const { device, kernel } = plainDevice();
    queue(device, [60]);
    kernel.wakeTransmit();
    expect(kernel.sent).toEqual([]);
  });

  it('reuse the frame that was sent last, which is still in the cache', () => {
    const { device } = plainDevice();
    const frames = [device.reserve(), device.reserve()];
    for (const frame of frames) device.commit(frame, 60);
    device.flush();
    expect([device.reserve(), device.reserve()]).toEqual(frames.toReversed());
  });

  it('keep kicking while each kick sends part of a burst', () => {
    const { device, kernel } = plainDevice();
    kernel.budget = 3;
    queue(device, range(8, 60));
    expect(device.flush()).toBe(true);
    expect(kernel.sent).toEqual(range(8, 60));
    expect(device.stats().systemCalls).toBe(3);
  });

  it('stop kicking when nothing moves, and send the tail on a later flush with no new frame', () => {
    const { device, kernel } = plainDevice();
    kernel.budget = 0;
    queue(device, [60, 61]);
    expect(device.flush()).toBe(false);
    expect(device.stats().systemCalls).toBe(1);
    kernel.budget = 32;
    expect(device.flush()).toBe(true);
    expect(kernel.sent).toEqual([60, 61]);
  });

  it('make no system call when there is nothing to send, or the driver is already looking', () => {
    const { device, kernel } = plainDevice();
    device.flush();
    kernel.setNeedsWakeup('tx', false);
    queue(device, [60]);
    device.flush();
    kernel.arrive(60);
    receiveLengths(device);
    expect(kernel.tx.available()).toBe(1);
    expect(device.stats().systemCalls).toBe(0);
  });

  it('wake every queue once its fill ring is first filled, unasked', () => {
    expect(plainDevice({ queues: 3 }).kernels.map(({ receiveWakeups }) => receiveWakeups)).toEqual([1, 1, 1]);
  });

  it('wake a driver that gave up when the fill ring ran dry', () => {
    const { device, kernel } = plainDevice();
    kernel.receiveWakeups = 0;
    while (kernel.arrive(60));
    expect(receiveLengths(device)).toHaveLength(8);
    expect(kernel.receiveWakeups).toBe(1);
    expect(kernel.arrive(60)).toBe(true);
  });

  it('refuse a frame while the NIC holds them all, until it completes one', () => {
    const { device, kernel } = plainDevice();
    kernel.completes = false;
    queue(device, range(8, 60));
    device.flush();
    expect(device.reserve()).toBe(NO_FRAME);
    kernel.complete();
    expect(device.reserve()).not.toBe(NO_FRAME);
  });

  it('hand out addresses past the headroom, and refill with the start of the frame', () => {
    const { device, kernel } = plainDevice({ size: 1 });
    const frame = kernel.fill.address(0);
    kernel.arrive(60);
    let offset;
    device.receive((batch) => ([offset] = batch.offsets));
    expect(offset).toBe(frame + HEADROOM);
    expect(kernel.fill.address(0)).toBe(frame);
  });

  it('let the queues take turns', () => {
    const { device, kernels } = plainDevice({ queues: 2 });
    for (const length of range(8, 100)) kernels[0].arrive(length);
    kernels[1].arrive(200);
    expect(receiveLengths(device)).toEqual([...range(4, 100), 200, ...range(4, 104)]);
  });

  it('recycle the batch of a handler that throws', () => {
    const { device, kernel } = plainDevice();
    kernel.arrive(60);
    expect(() => device.receive(() => expect.unreachable('thrown'))).toThrow('thrown');
    expect(kernel.fill.available()).toBe(8);
  });

  it('keep their memory until a handler that closed the device returns', () => {
    const dispose = vi.fn();
    const { device, kernel } = plainDevice({ dispose });
    kernel.arrive(60);
    device.receive(() => {
      device.close();
      expect(dispose).not.toHaveBeenCalled();
    });
    device.close();
    expect(dispose).toHaveBeenCalledOnce();
    expect([device.reserve(), device.flush(), receiveLengths(device)]).toEqual([NO_FRAME, true, []]);
  });

  it('never lose or double a frame: free, in rings and held add up to all of them', () => {
    const steps = fc.array(
      fc.tuple(
        fc.constantFrom('reserve', 'commit', 'release', 'flush', 'complete', 'arrive', 'receive'),
        fc.nat(9),
      ),
      { maxLength: 200, size: 'max' },
    );
    const startIndex = fc.constantFrom(0, 0x7ffffff0, 0xfffffff0);
    fc.assert(
      fc.property(steps, startIndex, (steps, startIndex) => {
        const { device, kernel, kernels } = plainDevice({ queues: 2, startIndex });
        kernel.completes = false;
        const held = [];
        const actions = {
          reserve: () => held.push(...[device.reserve()].filter((frame) => frame !== NO_FRAME)),
          commit: () => held.length > 0 && device.commit(held.shift(), 60),
          release: () => held.length > 0 && device.release(held.pop()),
          flush: (budget) => ((kernel.budget = budget), device.flush()),
          complete: () => kernel.complete(),
          arrive: (count) => range(count).forEach(() => kernels[count % 2].arrive(60)),
          receive: () => device.receive(() => {}),
        };
        for (const [action, argument] of steps) actions[action](argument);
        actions.flush(0);

        const waiting = (ring, entryWords) => {
          const consumer = new Consumer(ring, entryWords);
          return range(consumer.available()).map((index) => Math.floor(consumer.address(index) / FRAME_SIZE));
        };
        const inRings = kernels.flatMap(({ rings }) => [
          ...waiting(rings.rx, DESCRIPTOR_WORDS),
          ...waiting(rings.tx, DESCRIPTOR_WORDS),
          ...waiting(rings.fill, ADDRESS_WORDS),
          ...waiting(rings.completion, ADDRESS_WORDS),
        ]);
        const free = range(device.stats().freeFrames).map(() => device.reserve());
        const outside = [...free, ...held, ...kernel.inFlight].map((offset) => offset / FRAME_SIZE);
        expect([...inRings, ...outside].sort((a, b) => a - b)).toEqual(range(24));
      }),
    );
  });
});
