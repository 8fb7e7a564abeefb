import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { METADATA_LENGTH } from '../../src/device/checksum-offload.ts';
import { NO_FRAME } from '../../src/device/device.ts';
import { CONTINUES, HAS_METADATA } from '../../src/xsk/chains.ts';
import { planLayout } from '../../src/xsk/layout.ts';
import { checkSupport } from '../../src/xsk/setup.ts';
import { HEADROOM, plainDevice } from './plain-rings.ts';

const CHUNK = 4096;
const EDGES = [1, 3840, 3841, 4072, 4073, 4096, 4097, 7680, 7681, 8144, 8145, 8192, 8193, 9238];
const lengths = fc.array(fc.oneof(fc.constantFrom(...EDGES), fc.integer({ min: 1, max: 9238 })), {
  maxLength: 40,
  size: 'max',
});
const startIndex = fc.constantFrom(0, 0x7ffffffb, 0xfffffffe);
const TEXT = Buffer.from(Array.from({ length: 10_000 }, (_, index) => index % 251));
const framesOf = (sizes) => sizes.map((size, index) => TEXT.subarray(index, index + size));
const asText = (frames) => frames.map((frame) => Buffer.from(frame).toString('latin1'));

describe('chains of descriptors', () => {
  it('leave within their chunks, and a frame is free only when all of it has completed', () => {
    const property = (sizes, startIndex, hasMetadata, budget) => {
      const { device, kernel } = plainDevice({ jumbo: true, hasMetadata, startIndex });
      const sent = [];
      let pieces = [];
      // Each piece is read only just before it completes, as a NIC would.
      kernel.wakeTransmit = () => {
        for (let left = Math.min(budget, kernel.tx.available()); left > 0; left--) {
          const [address, length, options] = ['address', 'length', 'options'].map((field) =>
            kernel.tx[field](0),
          );
          expect(address % CHUNK).toBe(hasMetadata ? METADATA_LENGTH : 0);
          expect((address % CHUNK) + length).toBeLessThanOrEqual(CHUNK);
          expect((options & HAS_METADATA) !== 0).toBe(hasMetadata && pieces.length === 0);
          expect(device.stats().freeFrames).toBeLessThan(8);
          pieces.push(device.memory.slice(address, address + length));
          if (!(options & CONTINUES)) [sent[sent.length], pieces] = [Buffer.concat(pieces), []];
          kernel.tx.release(1);
          kernel.inFlight.push(address);
        }
        kernel.complete();
        kernel.setNeedsWakeup('tx', false);
        return 0;
      };
      const flush = () => (kernel.setNeedsWakeup('tx', true), device.flush());
      for (const frame of framesOf(sizes)) {
        let at;
        while ((at = device.reserve()) === NO_FRAME) flush();
        device.memory.set(frame, at);
        device.commit(at, frame.length);
      }
      while (!flush());
      expect(asText(sent)).toEqual(asText(framesOf(sizes)));
      expect(new Set(Array.from({ length: 10 }, () => device.reserve())).size).toBe(8 + 1);
    };
    fc.assert(fc.property(lengths, startIndex, fc.boolean(), fc.integer({ min: 1, max: 5 }), property), {
      numRuns: 40,
    });
  });

  it("arrive whole, wherever a batch, the ring or the kernel's progress cuts them", () => {
    const property = (sizes, startIndex, batchSize, period) => {
      const { device, kernel } = plainDevice({ jumbo: true, size: 128, batchSize, startIndex });
      const received = [];
      const receive = () =>
        device.receive(({ count, offsets, lengths }) => {
          for (let i = 0; i < count; i++)
            received.push(device.memory.slice(offsets[i], offsets[i] + lengths[i]));
        });
      let pushed = 0;
      for (const frame of framesOf(sizes)) {
        for (let at = 0; at < frame.length; at += CHUNK - HEADROOM) {
          const piece = frame.subarray(at, at + CHUNK - HEADROOM);
          const address = kernel.fill.address(0) + HEADROOM;
          kernel.fill.release(1);
          device.memory.set(piece, address);
          kernel.rx.pushDescriptor(address, piece.length, at + piece.length < frame.length ? CONTINUES : 0);
          kernel.rx.publish();
          if (++pushed % period === 0) receive();
        }
      }
      while (receive());
      expect(asText(received)).toEqual(asText(framesOf(sizes)));
      expect(device.stats().framesReceived).toBe(sizes.length);
      const free = Array.from({ length: kernel.fill.available() }, (_, index) => kernel.fill.address(index));
      expect(new Set(free).size).toBe(128);
    };
    const few = fc.constantFrom(1, 2, 5, 1000);
    fc.assert(fc.property(lengths, startIndex, few, few, property), {
      examples: [[Array(40).fill(9000), 0, 1000, 1000]],
    });
  });

  it('refuse a frame that the kernel would keep, and leave it reserved', () => {
    const { device } = plainDevice({ jumbo: true, hasMetadata: true });
    const at = device.reserve();
    for (const length of [0, NaN, 9239]) expect(() => device.commit(at, length)).toThrow(/length/);
    expect(() => device.commit(at + 2, 60)).toThrow(/not an offset from reserve/);
    device.checksumOffload.request(at, 53, 6);
    expect(() => device.commit(at, 60)).toThrow(/checksum would lie past its end/);
    device.release(at);
    device.commit(device.reserve(), 60);
    expect(device.stats()).toMatchObject({ framesSent: 1, freeFrames: 7 });
  });

  it('take no memory at an MTU of 1,500', () => {
    expect(planLayout(1500, 1, {})).toMatchObject({ chunksPerFrame: 1, frameSize: 2048, frameCount: 6144 });
  });
});

describe('what a kernel or driver lacks is refused by name', () => {
  const XDP = { zeroCopy: true, zeroCopyBuffers: 1, txMetadata: true, zeroCopyChecksum: false };
  it.each([
    [{ hasMultiBuffer: false }, 9000, 'auto', false, /MTU is 9000, and the limit is 3818.*Linux 6\.6/],
    [{}, 9000, 'zc', false, /limit is 3818, since igb has no multi-buffer zero-copy.*auto mode/],
    [{ xdp: undefined }, 1500, 'auto', true, /checksum offload on eth0.*Linux 6\.8/],
    [{}, 1500, 'zc', true, /checksum offload on eth0: igb does not offer it in zero-copy.*auto mode/],
    [{ driver: 'virtio_net' }, 1500, 'skb', true, /checksum offload on eth0.*virtio_net/],
  ])('%o, with MTU %i in %s mode', (facts, mtu, mode, offload, message) => {
    const support = { driver: 'igb', xdp: XDP, hasMultiBuffer: true, ...facts };
    expect(() => checkSupport({ name: 'eth0', mtu }, support, mode, offload)).toThrow(message);
  });
});
