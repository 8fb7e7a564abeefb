import { describe, expect, it } from 'vitest';
import { ReceivedPackets } from '../../../src/quic/recovery/received-packets.ts';
import { CE, ECT_0, ECT_1, NOT_ECT } from '../../../src/socket/index.ts';
import { bottleneck, sharesOver, startFlow } from '../congestion/links.ts';
import { send } from '../traffic.ts';

const LINK = { mbits: 10, rtt: 20, queueMs: 200 };

/** CoDel's control law (RFC 8289), for a Link's `signals`. */
function codel(target = 5, interval = 100) {
  let [dueAt, count, lastAt] = [Infinity, 0, -Infinity];
  return (wait, now) => {
    if (wait < target) return void (dueAt = Infinity);
    if (dueAt === Infinity) [dueAt, count] = [now + interval, now - lastAt < 16 * interval ? count >> 1 : 0];
    if (now < dueAt) return false;
    [lastAt, dueAt] = [now, now + interval / Math.sqrt(++count)];
    return true;
  };
}

const remark = (change) => (datagram) => void (datagram.ecn = change(datagram.ecn));
const BAD_PATHS = {
  bleaches: remark(() => NOT_ECT),
  'turns ECT(0) into ECT(1)': remark((ecn) => ecn && ECT_1),
  'marks every packet CE': remark((ecn) => ecn && CE),
  'drops marked packets': ({ ecn }) => !ecn,
};

describe.each(['bbr', 'cubic'])('ECN with %s', (congestion) => {
  it.each([
    [10, 20],
    [30, 40],
    [5, 80],
  ])('keeps a marking link of %i Mbit/s and %i ms full, with a short queue and no loss', (mbits, rtt) => {
    const simulation = bottleneck({
      mbits,
      rtt,
      queueMs: 500,
      down: { signals: codel() },
      server: { congestion },
    });
    const flow = startFlow(simulation);
    const { down } = simulation;
    simulation.runFor(2000);
    down.queueDelay = down.packetsCarried = 0;
    const [share] = sharesOver(simulation, [flow], 6000);
    const stats = flow.server.stats();
    expect(share).toBeGreaterThan(0.85);
    expect(down.queueDelay / down.packetsCarried).toBeLessThan(10);
    expect(stats).toMatchObject({ ecn: 'capable', packetsLost: 0 });
    expect(stats.ecnMarksReported).toBeGreaterThan(0);
    expect(flow.client.stats().ecnMarksReceived).toBeGreaterThanOrEqual(stats.ecnMarksReported);
  });

  it('does not hold the marks of an old path against a new one', () => {
    const simulation = bottleneck({ mbits: 8, rtt: 40, queueMs: 40, server: { congestion } });
    const flow = startFlow(simulation);
    simulation.runFor(1500);
    let count = 0;
    const isOnOldPath = () => flow.server.remote.address !== '192.0.2.3';
    simulation.down.tap = remark((ecn) => (ecn && isOnOldPath() && ++count % 3 === 0 ? CE : ecn));
    flow.client.paths.moveTo(simulation.openClientSocket(flow.attempt.endpoint, '192.0.2.3'), () => {});
    simulation.runFor(500);
    expect(flow.server.stats().ecnMarksReported).toBeGreaterThan(0);
    expect(sharesOver(simulation, [flow], 500)[0]).toBeGreaterThan(0.9);
  });

  describe.each(Object.entries(BAD_PATHS))('on a path that %s', (_, tap) => {
    it.each(['from the start', 'later'])('stops marking and fills the link: %s', (when) => {
      const simulation = bottleneck({ ...LINK, mbits: 4, server: { congestion } });
      if (when !== 'later') simulation.down.tap = tap;
      const flow = startFlow(simulation);
      if (when === 'later') {
        simulation.runFor(300);
        expect(flow.server.stats().ecn).toBe('capable');
        simulation.down.tap = tap;
      }
      simulation.runUntil(() => flow.server.stats().ecn === 'failed', 5000);
      const { ecnPacketsSent } = flow.server.stats();
      if (when !== 'later') expect(ecnPacketsSent).toBeLessThanOrEqual(10);
      simulation.runFor(2000);
      // Long beside the 250 ms for which a loss in the full queue holds back bytes that have arrived.
      expect(sharesOver(simulation, [flow], 4000)[0]).toBeGreaterThan(0.9);
      expect(flow.server.stats()).toMatchObject({ ecn: 'failed', ecnPacketsSent });
    });
  });
});

describe('ECN validation', () => {
  it('holds through loss, duplicates and reordering in both directions', () => {
    const faults = { loss: 0.02, duplicate: 0.02, reorder: 0.05, reorderMs: 8 };
    const simulation = bottleneck({ ...LINK, down: faults, up: faults });
    const flow = startFlow(simulation);
    simulation.runFor(2000);
    const { ecn, ecnPacketsSent, packetsSent } = flow.server.stats();
    expect(ecn).toBe('capable');
    expect(ecnPacketsSent).toBeGreaterThan(0.9 * packetsSent);
  });

  it('holds through an outage', () => {
    const simulation = bottleneck(LINK);
    const flow = startFlow(simulation);
    for (const loss of [0, 1, 0]) {
      simulation.setLinks({ loss });
      simulation.runFor(loss ? 500 : 1000);
    }
    expect(flow.server.stats().ecn).toBe('capable');
  });

  it('fails when more packets arrive marked than left so', () => {
    const simulation = bottleneck({ ...LINK, down: { tap: remark(() => ECT_0) } });
    const flow = startFlow(simulation, (stream) => send(stream, 100_000));
    simulation.runFor(1000);
    expect(flow.server.stats().ecn).toBe('failed');
  });

  it('starts again on a new path', () => {
    const simulation = bottleneck({ ...LINK, down: { tap: BAD_PATHS.bleaches } });
    const flow = startFlow(simulation);
    simulation.runUntil(() => flow.server.stats().ecn === 'failed', 1000);
    simulation.runFor(100);
    simulation.down.tap = undefined;
    flow.client.paths.moveTo(simulation.openClientSocket(flow.attempt.endpoint, '192.0.2.3'), () => {});
    simulation.runUntil(() => flow.server.stats().ecn === 'capable', 1000);
    expect(flow.server.remote.address).toBe('192.0.2.3');
  });

  it('is off on a socket that knows nothing of it, and fails at its peer', () => {
    const simulation = bottleneck(LINK);
    delete simulation.serverSocket.carriesEcn;
    const flow = startFlow(simulation);
    simulation.runFor(100);
    flow.client.openStream().write(new Uint8Array(5000));
    simulation.runFor(300);
    expect(flow.server.stats()).toMatchObject({ ecn: 'off', ecnPacketsSent: 0 });
    expect(flow.client.stats().ecn).toBe('failed');
  });
});

describe('a CE mark is acknowledged at once', () => {
  function urgency(prepare) {
    const received = new ReceivedPackets(true);
    prepare(received.schedule);
    return [ECT_0, CE, CE, ECT_0, CE].map((ecn, number) => {
      received.add(number, true, 50, 0, ecn);
      const isUrgent = received.ackDeadline === 0;
      received.writeAck({ bytes: new Uint8Array(100), at: 0, end: 100 }, 0);
      return isUrgent;
    });
  }

  it('always, by default and with a threshold of one', () => {
    expect(urgency(() => {})).toEqual([false, true, true, false, true]);
    expect(urgency((schedule) => schedule.onRequest(0, 1, 25_000, 1))).toEqual([
      false,
      true,
      true,
      false,
      true,
    ]);
  });

  it('at the start of a run, when the peer has asked for fewer ACKs', () => {
    expect(urgency((schedule) => schedule.onRequest(0, 9, 25_000, 1))).toEqual([
      false,
      true,
      false,
      false,
      true,
    ]);
  });
});
