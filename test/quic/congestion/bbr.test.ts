import { describe, expect, it } from 'vitest';
import { Bbr } from '../../../src/quic/congestion/bbr/bbr.ts';
import { flightAtLoss } from '../../../src/quic/congestion/bbr/bounds.ts';
import { RttEstimator } from '../../../src/quic/recovery/rtt.ts';
import { transportSettings } from '../../../src/quic/options.ts';
import { answerWith, request } from '../traffic.ts';
import { bottleneck, download, MIB, sharesOver, stallHosts, startFlow } from './links.ts';

const LINK = { mbits: 20, rtt: 40, queueMs: 40 };

function steadyShare(link, ms = 6000) {
  const simulation = bottleneck(link);
  const flow = startFlow(simulation);
  simulation.runFor(1000);
  return sharesOver(simulation, [flow], ms)[0];
}

describe('BBR', () => {
  it('is the default, and an unknown controller is refused by name', () => {
    expect(download(LINK, 1000).server.congestion).toBe('bbr');
    expect(() => transportSettings({ congestion: 'reno' })).toThrow(
      'congestion must be bbr, cubic or a function, not reno',
    );
  });

  it.each([
    [0, 0.95],
    [0.01, 0.85],
    [0.03, 0.7],
  ])('with %d random loss keeps more than %d of the link', (loss, least) => {
    expect(steadyShare({ ...LINK, down: { loss } })).toBeGreaterThan(least);
  });

  it('keeps a deep queue short, where CUBIC fills it', () => {
    const link = { mbits: 30, rtt: 30, queueMs: 600 };
    const [bbr, cubic] = ['bbr', 'cubic'].map((congestion) =>
      download({ ...link, server: { congestion } }, 16 * MIB),
    );
    expect(bbr.queueMs).toBeLessThan(15);
    expect(cubic.queueMs).toBeGreaterThan(100);
    expect(bbr.mbits / cubic.mbits).toBeGreaterThan(0.98);
  });

  it('more than doubles its flight in every round of a short download', () => {
    // One round trip for the handshake, and six for the data. Doubling from 14,720 bytes takes seven.
    expect(download({ mbits: 100, rtt: 80, queueMs: 80 }, MIB).ms).toBeLessThan(7.5 * 80);
  });

  it('keeps a short path with slight loss and reordering busy, though both hosts pause now and then', () => {
    const down = { loss: 0.003, reorder: 0.005, reorderMs: 3 };
    const simulation = bottleneck({ mbits: 100, rtt: 10, queueMs: 10, down });
    const flow = startFlow(simulation);
    stallHosts(simulation, 0.2, 3);
    expect(sharesOver(simulation, [flow], 2000)[0]).toBeGreaterThan(0.82);
  });

  it('learns to send bursts that a queue of two packets holds', () => {
    expect(steadyShare({ mbits: 100, rtt: 1, queueMs: 0.1 }, 300)).toBeGreaterThan(0.6);
  });

  it('leaves Startup when a sender that pauses overflows the queue of a very short path', () => {
    const simulation = bottleneck({ mbits: 4000, rtt: 0.2, queueMs: 0.4 });
    let stream;
    const flow = startFlow(simulation, (opened) => (stream = opened));
    simulation.runUntil(() => stream);
    for (let burst = 0; burst < 20; burst++) {
      stream.write(new Uint8Array(MIB / 2));
      simulation.runFor(3);
    }
    const { packetsLost, packetsSent } = flow.server.stats();
    expect(flow.bytes).toBe(10 * MIB);
    expect(packetsLost / packetsSent).toBeLessThan(0.07);
  });

  it('sets no limit on bursts for random loss on a short path', () => {
    const simulation = bottleneck({ mbits: 100, rtt: 1, queueMs: 20, down: { loss: 0.01 } });
    const { server } = startFlow(simulation);
    simulation.runFor(500);
    expect(server.recovery.burstLimit.packets).toBe(Infinity);
  });

  it('does not take an MTU probe for all that the path holds', () => {
    const path = { rtt: new RttEstimator(), bytesInFlight: 0, segmentSize: 1200, randomInt: () => 0 };
    const bbr = new Bbr(path);
    for (let round = 0; round < 10; round++) {
      path.bytesInFlight = 9000;
      const newestStamp = bbr.onSent(9000, 1000 * round, round);
      bbr.onApplicationLimited();
      path.bytesInFlight = 0;
      const rtt = round === 0 ? 10 : 500;
      path.rtt.addSample(rtt, 0, 1000 * round + rtt);
      bbr.onAcked({ bytes: 9000, windowLimitedBytes: 0, newestStamp }, 1000 * round + rtt);
      expect(newestStamp.isAppLimited).toBe(true);
    }
  });

  it('finds the flight at which losses reach the threshold', () => {
    const flight = flightAtLoss(100_000, 2500, 1000, 0.02);
    expect((1500 + flight - 99_000) / flight).toBeCloseTo(0.02, 10);
  });

  it('drains a deep queue after the rate falls to a tenth', () => {
    const simulation = bottleneck({ mbits: 1, rtt: 600, queueMs: 12_000 });
    const { server } = startFlow(simulation);
    simulation.runFor(15_000);
    simulation.down.bitsPerSecond /= 10;
    simulation.runFor(120_000);
    expect(server.stats().smoothedRttMs).toBeLessThan(3000);
  });

  it('follows a path that becomes five times as long', () => {
    const simulation = bottleneck({ mbits: 8, rtt: 20, queueMs: 100 });
    const flow = startFlow(simulation);
    simulation.runFor(2000);
    simulation.setLinks({ delayMs: 50 });
    simulation.runFor(20_000);
    expect(sharesOver(simulation, [flow], 5000)[0]).toBeGreaterThan(0.9);
  });

  it('does not widen its window for an application that sends little', () => {
    const simulation = bottleneck({ ...LINK, server: { onConnection: answerWith(2000) } });
    const { client, server } = simulation.connect();
    for (let count = 0; count < 200; count++) {
      const response = request(client);
      simulation.runUntil(() => response.closed);
    }
    expect(server.stats().congestionWindow).toBeLessThan(3 * 14_720);
  });

  it('remembers the rate of a link that loses a few sparse messages', () => {
    const simulation = bottleneck(LINK);
    let stream;
    const flow = startFlow(simulation, (opened) => (stream = opened));
    simulation.runUntil(() => stream);
    const timeToSend = (size) => {
      const [start, goal] = [simulation.now, flow.bytes + size];
      stream.write(new Uint8Array(size));
      simulation.runUntil(() => flow.bytes === goal);
      return simulation.now - start;
    };
    const fromCold = timeToSend(MIB);
    for (let count = 0; count < 4; count++) {
      simulation.runFor(300);
      simulation.down.loss = 1;
      stream.write(new Uint8Array(100));
      simulation.runFor(10);
      simulation.down.loss = 0;
    }
    simulation.runFor(4000);
    expect(timeToSend(MIB)).toBeLessThan(1.1 * fromCold);
  });

  it('goes on sending after an ECN mark that comes before any rate is known', () => {
    const bbr = new Bbr({ rtt: new RttEstimator(), bytesInFlight: 0, segmentSize: 1200, windowFullAt: 0 });
    bbr.onEcnMark(0, 1);
    expect(bbr.pacingRate).toBeGreaterThan(0);
  });

  it('starts again from a few packets after an outage, and regains the link', () => {
    const simulation = bottleneck(LINK);
    const flow = startFlow(simulation);
    simulation.runFor(2000);
    simulation.setLinks({ loss: 1 });
    simulation.runFor(2000);
    const lostBefore = flow.server.stats().packetsLost;
    simulation.setLinks({ loss: 0 });
    simulation.runUntil(() => flow.server.stats().packetsLost > lostBefore);
    expect(flow.server.stats().congestionWindow).toBeLessThanOrEqual(6 * 1472);
    simulation.runFor(4000);
    expect(sharesOver(simulation, [flow], 2000)[0]).toBeGreaterThan(0.85);
  });
});

describe('a flow that joins another two seconds late', () => {
  function shares(first, second, rtt, queueBdp) {
    const link = {
      mbits: 8,
      rtt,
      queueMs: queueBdp * rtt,
      up: { jitterMs: 1 },
      server: { congestion: first },
    };
    const simulation = bottleneck(link);
    const flows = [startFlow(simulation)];
    simulation.runFor(2000);
    simulation.serverSettings.congestion = second;
    flows.push(startFlow(simulation));
    simulation.runFor(400 * rtt);
    const [a, b] = sharesOver(simulation, flows, 20_000);
    expect(a + b).toBeGreaterThan(0.9);
    return [a / (a + b), b / (a + b)];
  }

  it.for([
    ['bbr', 'bbr', 40, 0.25, 0.4],
    ['bbr', 'bbr', 40, 2, 0.4],
    ['bbr', 'bbr', 100, 8, 0.4],
    ['bbr', 'cubic', 40, 2, 0.3],
    ['cubic', 'bbr', 40, 2, 0.3],
  ])('%s then %s, at %i ms with a queue of %d BDP: neither gets less than %d', async (row, { annotate }) => {
    const result = shares(...row);
    await annotate(`shares are ${result.map((share) => share.toFixed(2)).join(' and ')}`);
    expect(Math.min(...result)).toBeGreaterThan(row[4]);
  });
});
