import { describe, expect, it } from 'vitest';
import { bottleneck, download, MIB, startFlow } from '../congestion/links.ts';

const LINK = { mbits: 40, rtt: 40, queueMs: 40 };

describe.each(['bbr', 'cubic'])('with %s', (congestion) => {
  const clean = download({ ...LINK, server: { congestion } }, 4 * MIB);

  it.each([
    ['many packets', 3],
    ['more than an eighth of the round trip', 15],
  ])('a path on which 1%% of packets are late by %s is used as a clean one is', (_, reorderMs) => {
    const result = download({ ...LINK, server: { congestion }, down: { reorder: 0.01, reorderMs } }, 4 * MIB);
    expect(result.mbits / clean.mbits).toBeGreaterThan(0.9);
    // Some 30 packets are late, and only the first few are mistaken.
    expect(result.server.spuriousLosses).toBeGreaterThan(0);
    expect(result.server.spuriousLosses).toBeLessThan(10);
  });
});

describe("CUBIC's reaction to a loss", () => {
  function afterHoldingBack(alsoDrops) {
    const simulation = bottleneck({ mbits: 1000, rtt: 40, queueMs: 100, server: { congestion: 'cubic' } });
    const { server } = startFlow(simulation);
    simulation.runUntil(() => server.stats().congestionWindow > 100_000);
    let count = 0;
    simulation.down.tap = (datagram) => {
      if (++count === 1) simulation.inject(datagram, simulation.now + 45);
      return count > (alsoDrops ? 2 : 1);
    };
    let peak = 0;
    simulation.runUntil(() => {
      peak = Math.max(peak, server.stats().congestionWindow);
      return server.stats().spuriousLosses > 0;
    });
    return { server, simulation, change: server.stats().congestionWindow / peak };
  }

  it('is undone when the packet turns up, and slow start goes on', () => {
    const { server, simulation, change } = afterHoldingBack(false);
    expect(change).toBe(1);
    const window = server.stats().congestionWindow;
    simulation.runFor(85);
    expect(server.stats().congestionWindow).toBeGreaterThan(3 * window);
  });

  it('stands if another packet of the same flight is really lost', () => {
    expect(afterHoldingBack(true).change).toBeCloseTo(0.7, 1);
  });
});

it('the thresholds return to those of RFC 9002 once the path only loses packets', () => {
  const simulation = bottleneck({ ...LINK, down: { reorder: 0.02, reorderMs: 5 } });
  const { server } = startFlow(simulation);
  simulation.runFor(600);
  expect(server.recovery.reordering.packetThreshold).toBeGreaterThan(10);
  Object.assign(simulation.down, { reorder: 0, loss: 0.02 });
  simulation.runFor(2000);
  expect(server.recovery.reordering.packetThreshold).toBe(3);
});
