import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { shape } from '../../src/qdisc/shaper.ts';
import { put, Recorder } from '../device/recorder.ts';
import { bytesOf, percentile, ShapedLink } from './link.ts';

const BULK = 1000;
const SPARSE = 2000;
/** One full frame a millisecond. */
const FRAME_A_MS = 1514 * 8000;
const ECT = 0b10;
const CE = 0b11;
const TYPES = ['fifo', 'fq_codel'];

const times = (count, action) => Array.from({ length: count }, action);
const ids = (frames) => frames.map(({ id }) => id);

describe('a sparse flow beside a bulk flow', () => {
  function measure(type, rate) {
    const link = new ShapedLink({ type, rate });
    const sendBulk = () => link.fill(BULK);
    for (let probe = 0; probe < 300; probe++) {
      link.run(10, sendBulk);
      // Between the bulk sender's turns, at a different moment each time.
      const early = (probe * 0.618) % 1;
      link.now -= early;
      expect(link.device.admits(SPARSE) && link.push(SPARSE, { length: 100 })).toBe(true);
      link.device.flush();
      link.now = Math.round(link.now + early);
    }
    const share = (bytesOf(link.from(BULK)) * 8000) / link.now / rate;
    link.drain();
    expect(link.from(SPARSE)).toHaveLength(300);
    return { p99: percentile(link.from(SPARSE), 0.99), share };
  }

  it.for([10e6, 100e6])(
    'has a tenth of the 99th-percentile delay with fq_codel, or less, at %i bit/s',
    async (rate, { annotate }) => {
      const [fifo, fqCodel] = TYPES.map((type) => measure(type, rate));
      await annotate(`fifo ${fifo.p99.toFixed(1)} ms, fq_codel ${fqCodel.p99.toFixed(1)} ms`);
      expect(fqCodel.p99).toBeLessThan(fifo.p99 / 10);
      expect(Math.min(fifo.share, fqCodel.share)).toBeGreaterThan(0.98);
    },
  );
});

describe.each(TYPES)('%s', (type) => {
  it.each([
    [64e3, 1514, 60_000, 1],
    [10e6, 60, 500, 1],
    [100e6, 1514, 600, 3],
  ])(
    'keeps to %i bit/s with frames of %i bytes over %i ms, flushed every %i ms',
    (rate, length, ms, step) => {
      const link = new ShapedLink({ type, rate, limit: 128 });
      link.run(ms, () => link.fill(BULK, { length }), step);
      expect((bytesOf(link.sent) * 8000) / ms / rate).toBeCloseTo(1, 1.5);
    },
  );

  it('saves up no more than 4 ms of its rate while idle', () => {
    const link = new ShapedLink({ type, rate: FRAME_A_MS });
    link.run(1000);
    link.fill(BULK);
    expect(link.device.flush()).toBe(false);
    expect(link.sent).toHaveLength(5);
  });

  it('sends everything at the flush, and nothing before, when it has no rate', () => {
    const link = new ShapedLink({ type });
    const count = link.fill(BULK);
    expect(link.sent).toEqual([]);
    expect(link.device.flush()).toBe(true);
    expect(ids(link.sent)).toEqual(times(count, (_, index) => index));
  });

  it.each([2048, 64])('leaves room for one more sender, on a device of %i frames', (frames) => {
    const link = new ShapedLink({ type, rate: 1e6 }, { frames });
    const limit = frames / 2;
    expect([1, 2, 3].map((port) => link.fill(port))).toEqual([limit / 2, limit / 4, limit / 8]);
    expect(link.device.admits(SPARSE) && link.push(SPARSE)).toBe(true);
    expect(link.device.stats()).toMatchObject({ qdiscLimit: limit, qdiscOverlimitDrops: 0 });
  });

  it('sends what still waits when it is closed', () => {
    const link = new ShapedLink({ type, rate: 1e6 });
    const count = link.fill(BULK);
    link.run(50);
    link.now += 1000;
    link.device.close();
    expect([link.sent.length, link.wire.closed]).toEqual([count, true]);
  });

  it('accounts for every frame, and keeps each flow in order', () => {
    const step = fc.record({
      port: fc.integer({ min: 1, max: 5 }),
      count: fc.nat(20),
      length: fc.constantFrom(60, 600, 1514),
      tos: fc.constantFrom(0, ECT),
      waitMs: fc.constantFrom(0, 1, 30, 200),
      stalled: fc.boolean(),
    });
    fc.assert(
      fc.property(fc.array(step, { maxLength: 20, size: 'max' }), (steps) => {
        const link = new ShapedLink(
          { type, rate: 1e6, targetMs: 1, intervalMs: 10, flows: 4 },
          { frames: 64 },
        );
        let committed = 0;
        for (const { port, count, waitMs, stalled, ...fields } of steps) {
          committed += times(count, () => link.push(port, fields)).filter(Boolean).length;
          expect(link.device.stats().qdiscBacklog).toBeLessThanOrEqual(32);
          link.wire.stalled = stalled;
          link.run(waitMs);
        }
        link.wire.stalled = false;
        link.drain();
        const { qdiscCodelDrops, qdiscOverlimitDrops, freeFrames } = link.device.stats();
        expect([link.sent.length + qdiscCodelDrops + qdiscOverlimitDrops, freeFrames]).toEqual([
          committed,
          64,
        ]);
        for (const { port } of steps) {
          expect(ids(link.from(port))).toEqual(ids(link.from(port)).sort((a, b) => a - b));
        }
      }),
    );
  });

  it('passes any bytes on unchanged', () => {
    const wire = new Recorder(8);
    const device = shape(wire, { type }, () => 0);
    fc.assert(
      fc.property(fc.constantFrom(0x0800, 0x0806, 0x8100), fc.uint8Array({ maxLength: 40 }), (kind, rest) => {
        const frame = Buffer.from([...Array(12).fill(2), kind >> 8, kind, 0x45, ...rest]);
        put(device, frame);
        device.flush();
        expect(wire.sent.splice(0)).toEqual([frame]);
      }),
    );
  });
});

describe('fifo', () => {
  it('refuses a frame at its limit, and drops none however long they wait', () => {
    const link = new ShapedLink({ type: 'fifo', rate: 1e5, limit: 10 });
    expect(times(11, (_, port) => link.push(port))).toEqual([...Array(10).fill(true), false]);
    link.drain();
    expect(ids(link.sent)).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
  });
});

describe("fq_codel's scheduler (RFC 8290 §4)", () => {
  it('shares bytes equally, whatever the size of the frames', () => {
    const link = new ShapedLink({ rate: 10e6 });
    const lengths = [200, 700, 1514];
    link.run(1000, () => lengths.forEach((length) => link.fill(length, { length })));
    for (const port of lengths) expect(bytesOf(link.from(port)) / bytesOf(link.sent)).toBeCloseTo(1 / 3, 2);
  });

  it.each([
    ['source port', { fromPort: 9 }],
    ['destination port', { toPort: 9 }],
    ['source', { source: '10.0.0.9' }],
    ['destination', { destination: '10.0.0.9' }],
    ['protocol', { protocol: 6 }],
    ['port under VLAN tags', { toPort: 9, tags: [{ id: 1 }, { id: 2 }] }],
    ['port after IP options', { toPort: 9, options: new Uint8Array(4).fill(1) }],
  ])('tells flows apart by %s', (_, difference) => {
    const link = new ShapedLink({});
    times(10, () => link.push(BULK, { tags: difference.tags, options: difference.options }));
    link.push(BULK, difference);
    link.drain();
    expect(ids(link.sent).indexOf(10)).toBe(1);
  });

  it("keeps a datagram's fragments in its flow", () => {
    const link = new ShapedLink({});
    link.push(BULK);
    link.push(BULK, { moreFragments: true });
    link.push(BULK, { fragmentOffset: 1480, fromPort: 0xdead });
    link.push(BULK);
    link.drain();
    expect(ids(link.sent)).toEqual([0, 1, 2, 3]);
  });

  it('puts two flows in the same one of 16 queues for about one salt in 16', () => {
    const wire = new Recorder(8);
    const link = new ShapedLink({}, { frames: 8 });
    link.wire.onSend = (frame) => link.sent.push(frame);
    [BULK, BULK, BULK + 1].forEach((port) => link.push(port));
    link.device.close();
    const [first, other, second] = link.sent;
    const collides = (_, salt) => {
      const device = shape(wire, { flows: 16 }, () => 0, salt);
      for (const frame of [first, second, other]) put(device, frame);
      device.flush();
      return wire.sent.splice(0)[2].equals(other);
    };
    expect(times(800, collides).filter(Boolean).length / 800).toBeCloseTo(1 / 16, 1.3);
  });

  it('does not let flows that keep emptying their queues starve an old one', () => {
    const link = new ShapedLink({ rate: FRAME_A_MS });
    times(50, () => link.push(BULK));
    link.run(1);
    // Two take turns to fill the link, each frame a byte short of a quantum.
    link.run(60, () => link.push(SPARSE + (link.now % 2), { length: 1513 }));
    expect(link.from(BULK).filter(({ leftAt }) => leftAt > 0).length).toBeGreaterThan(15);
  });

  it('drops half of the fattest flow, from its head, when over the limit', () => {
    const link = new ShapedLink({ limit: 10, rate: 1e5 });
    // This one uses the rate up.
    link.push(1);
    link.device.flush();
    times(4, () => link.push(BULK));
    times(7, () => link.push(SPARSE, { length: 60 }));
    link.drain();
    expect([ids(link.from(BULK)), link.from(SPARSE).length]).toEqual([[3, 4], 7]);
    expect(link.device.stats().qdiscOverlimitDrops).toBe(2);
  });

  it('keeps its queue to itself while the device is slow', () => {
    const link = new ShapedLink({});
    link.wire.stalled = true;
    link.run(3, () => link.fill(BULK));
    link.push(SPARSE);
    link.wire.stalled = false;
    link.drain();
    expect(link.sent.findIndex(({ port }) => port === SPARSE)).toBe(64);
  });
});

describe('CoDel (RFC 8289 §5)', () => {
  /** When each of the drops or marks happened, in a queue that `offer` feeds. */
  function signalTimes(link, durationMs, offer) {
    const signals = () => link.device.stats().qdiscCodelDrops + link.device.stats().qdiscEcnMarks;
    const [start, earlier] = [link.now, signals()];
    const moments = [];
    while (link.now < start + durationMs) {
      link.run(1, offer);
      while (moments.length < signals() - earlier) moments.push(link.now - 1 - start);
    }
    return moments;
  }
  // The delay reaches the target at 5 ms. Then 100 ms, and 100 ms over the square roots of 1, 2, 3 and 4.
  const CONTROL_LAW = [105, 205, 276, 334, 384];

  it('drops after an interval above the target, and then ever sooner', () => {
    const link = new ShapedLink({ rate: FRAME_A_MS });
    expect(signalTimes(link, 400, () => link.fill(BULK))).toEqual(CONTROL_LAW);
  });

  it('marks in place of dropping when the packet can take it, and mends the checksum', () => {
    const link = new ShapedLink({ rate: FRAME_A_MS });
    link.run(400, () => link.fill(BULK, { tos: 0xb8 | ECT }));
    const marked = link.sent.filter(({ tos }) => tos !== (0xb8 | ECT));
    expect(marked).toMatchObject(CONTROL_LAW.map((leftAt) => ({ leftAt, tos: 0xb8 | CE, checksum: 'good' })));
    expect(link.device.stats()).toMatchObject({ qdiscEcnMarks: 5, qdiscCodelDrops: 0 });
  });

  it('drops those too with `ecn: false`', () => {
    const link = new ShapedLink({ rate: FRAME_A_MS, ecn: false });
    link.run(400, () => link.fill(BULK, { tos: ECT }));
    expect(link.device.stats()).toMatchObject({ qdiscEcnMarks: 0, qdiscCodelDrops: 5 });
  });

  it.each([
    ['resumes near its last rate after a short pause', 100, 50],
    ['starts afresh after a long one', 2000, 100],
  ])('%s', (_, pauseMs, gapMs) => {
    const link = new ShapedLink({ rate: FRAME_A_MS, limit: 32 });
    const offer = () => link.fill(BULK);
    expect(signalTimes(link, 390, offer)).toHaveLength(5);
    link.run(pauseMs);
    expect(signalTimes(link, 220, offer).slice(0, 2)).toEqual([105, 105 + gapMs]);
  });

  it('lets bursts through that drain within an interval', () => {
    const link = new ShapedLink({ rate: FRAME_A_MS });
    const offer = () => link.now % 100 === 0 && times(90, () => link.push(BULK));
    expect(signalTimes(link, 2000, offer)).toEqual([]);
  });

  it('holds the delay of a sender that slows down on loss near the target', () => {
    const [fifo, fqCodel] = TYPES.map((type) => {
      const link = new ShapedLink({ type, rate: FRAME_A_MS });
      // A window that grows by one each 20 ms round trip, and halves on a drop.
      let [window, offered, drops] = [10, 0, 0];
      link.run(6000, () => {
        const { qdiscCodelDrops } = link.device.stats();
        window = qdiscCodelDrops > drops ? window / 2 : window + 1 / window;
        drops = qdiscCodelDrops;
        const acknowledged = link.sent.findLastIndex(({ leftAt }) => leftAt <= link.now - 20) + 1;
        while (offered - acknowledged - drops < window && link.push(BULK)) offered++;
      });
      return { median: percentile(link.sent, 0.5), use: link.sent.length / 6000 };
    });
    expect(fifo.median).toBeGreaterThan(50);
    expect(fqCodel.median).toBeLessThan(10);
    expect(fqCodel.use).toBeGreaterThan(0.85);
  });
});

describe('the options', () => {
  it.each([
    ['fq_codel', /qdisc must be an object/],
    [{ type: 'cake' }, /qdisc.type must be fq_codel or fifo, not 'cake'/],
    [{ rate: '100mbit' }, /qdisc.rate must be a number of bits a second/],
    [{ rate: 100 }, /1000 or more, not 100/],
    [{ rate: NaN }, /not NaN/],
    [{ limit: 0 }, /qdisc.limit must be a whole number/],
    [{ targetMs: -1 }, /qdisc.targetMs must be a number of milliseconds/],
    [{ bandwidth: 1e6 }, /one of type, rate, .*not 'bandwidth'/],
  ])('refuse %j', (options, message) => {
    expect(() => shape(new Recorder(8), options, () => 0)).toThrow(message);
  });
});
