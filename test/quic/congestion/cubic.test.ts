import { describe, expect, it } from 'vitest';
import { Cubic } from '../../../src/quic/congestion/cubic.ts';
import { makeServerCertificate } from '../../support/certificates.ts';
import { Simulation } from '../../support/simulation.ts';
import { answerWith, request } from '../traffic.ts';
import * as links from './links.ts';

// Which flow a full queue hits is chaotic. Signatures of one length let a run repeat.
const { ca, ...identity } = await makeServerCertificate(undefined, 'ed25519');

const RATE = 100e6;
const BOTTLENECK = { bitsPerSecond: RATE, delayMs: 25, queueBytes: (RATE / 8) * 0.05 };
const bottleneck = () =>
  new Simulation({
    link: BOTTLENECK,
    client: { ca },
    server: { ...identity, congestion: 'cubic', onConnection: answerWith(Infinity) },
  });
const shareOfLink = (bytes, ms) => (bytes * 8) / (ms / 1000) / RATE;

describe('on 100 Mbit/s with a 50 ms round trip and a queue of one bandwidth-delay product', () => {
  it('a long download has goodput of at least 90% of the link, from its first packet', ({ annotate }) => {
    const simulation = bottleneck();
    const start = simulation.now;
    const { client, server } = simulation.connect();
    const response = request(client);
    simulation.runFor(30_000);
    const share = shareOfLink(response.bytes, simulation.now - start);
    expect(share).toBeGreaterThan(0.9);
    // Congestion control, and not a flow-control window, is what found the rate.
    expect(server.stats().packetsLost).toBeGreaterThan(0);
    return annotate(`goodput is ${share.toFixed(3)} of the link`);
  });

  it('a flow that joins late comes to share it fairly', ({ annotate }) => {
    const simulation = bottleneck();
    // On a link with no noise at all, flows lock into phase with the queue, and one takes the losses.
    simulation.up.jitterMs = 2;
    const first = request(simulation.connect().client);
    simulation.runFor(3000);
    const second = request(simulation.connect().client);
    simulation.runFor(20_000);
    const before = [first.bytes, second.bytes];
    simulation.runFor(100_000);
    const [a, b] = [first, second].map(({ bytes }, index) => shareOfLink(bytes - before[index], 100_000));
    const jainsIndex = (a + b) ** 2 / (2 * (a * a + b * b));
    expect(a + b).toBeGreaterThan(0.9);
    expect(jainsIndex).toBeGreaterThan(0.95);
    return annotate(`shares are ${a.toFixed(3)} and ${b.toFixed(3)}`);
  });

  it('packets are paced: no millisecond carries more than a small part of the window', () => {
    const simulation = bottleneck();
    const { client, server } = simulation.connect();
    const response = request(client);
    simulation.runFor(2000);
    // Without pacing, the credit that ends this pause would release a whole window at once.
    response.stream.pause();
    simulation.runFor(3000);
    const bytesByMs = new Map();
    simulation.down.tap = ({ bytes }) => {
      const ms = Math.floor(simulation.now);
      bytesByMs.set(ms, (bytesByMs.get(ms) ?? 0) + bytes.length);
    };
    response.stream.resume();
    simulation.runFor(200);
    expect(bytesByMs.size).toBeGreaterThan(100);
    expect(Math.max(...bytesByMs.values())).toBeLessThan(server.stats().congestionWindow / 8);
  });
});

describe('the congestion window', () => {
  it('does not grow while the application sends little', () => {
    const simulation = new Simulation({ server: { congestion: 'cubic', onConnection: answerWith(2000) } });
    const { client, server } = simulation.connect();
    for (let count = 0; count < 200; count++) {
      const response = request(client);
      simulation.runUntil(() => response.closed);
    }
    expect(server.stats().congestionWindow).toBe(14_720);
  });

  it('collapses to two packets after persistent congestion', () => {
    const simulation = bottleneck();
    const { client, server } = simulation.connect();
    request(client);
    simulation.runFor(2000);
    simulation.setLinks({ loss: 1 });
    simulation.runFor(2000);
    const lostBefore = server.stats().packetsLost;
    simulation.setLinks({ loss: 0 });
    simulation.runUntil(() => server.stats().packetsLost > lostBefore);
    expect(server.stats().congestionWindow).toBeLessThanOrEqual(2 * 1472);
  });

  it('falls to 0.7 once for each round of losses, and regains its peak after K seconds', () => {
    const cubic = new Cubic({ segmentSize: 1200, rtt: { smoothed: 100 } });
    const peak = (cubic.window = 1000 * 1200);
    cubic.onLost(1200, 0, undefined, 10);
    cubic.onLost(1200, 5, undefined, 11);
    expect(cubic.window).toBe(0.7 * peak);
    const k = Math.cbrt((1000 * 0.3) / 0.4) * 1000;
    const windowAt = new Map();
    for (let time = 0; time <= 2 * k; time += 100) {
      cubic.onAcked({ windowLimitedBytes: cubic.window, oldestSentAt: 11 }, 10 + time);
      windowAt.set(Math.round(time / 100), cubic.window);
    }
    expect(windowAt.get(Math.round(k / 200)) / peak).toBeCloseTo(1 - 0.3 / 8, 2);
    expect(windowAt.get(Math.round(k / 100)) / peak).toBeCloseTo(1, 2);
    expect(cubic.window / peak).toBeCloseTo(1.3, 1);
  });
});

it('HyStart++ ends slow start when the round trip grows, before a deep queue overflows', () => {
  const simulation = links.bottleneck({ mbits: 20, rtt: 40, queueMs: 600, server: { congestion: 'cubic' } });
  const { server } = links.startFlow(simulation);
  simulation.runFor(3000);
  expect(server.stats().packetsLost).toBe(0);
  expect(server.stats().smoothedRttMs).toBeGreaterThan(40 + 4);
});
