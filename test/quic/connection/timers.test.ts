import { expect, it } from 'vitest';
import { Timer, Timers } from '../../../src/quic/connection/timers.ts';
import { SEED } from '../../support/seed.ts';
import { Simulation } from '../../support/simulation.ts';
import { answerWith, request } from '../traffic.ts';

it('the table gives the earliest deadline, and a timer expires once', () => {
  const timers = new Timers();
  timers.set(Timer.IDLE, 30);
  timers.set(Timer.CLOSE, 10);
  timers.setNoLater(Timer.CLOSE, 20);
  expect(timers.next).toBe(10);
  expect([9, 10, 11].map((now) => timers.expire(Timer.CLOSE, now))).toEqual([false, true, false]);
  expect(timers.next).toBe(30);
});

/**
 * A timer that is not armed shows as work that waits. So a connection that is woken before its deadline, for no
 * reason, must find nothing to do.
 */
it.each([0, 1, 2])('nothing is ever due before the next timer, on bad network %d', (index) => {
  const options = { idleTimeoutMs: 8000, streamWindow: 20_000 };
  const simulation = new Simulation({
    seed: SEED + index,
    link: { delayMs: 10, jitterMs: 3, loss: 0.08, bitsPerSecond: 8e6 },
    server: { ...options, onConnection: answerWith(200_000) },
    client: options,
  });
  const attempt = simulation.dial();
  const client = attempt.connection;
  const progress = (end) => {
    const { packetsSent, packetsLost, probeTimeouts } = end.stats();
    return [packetsSent, packetsLost, probeTimeouts, end.closed].join();
  };
  const faults = [];
  let checks = 0;
  const checkUntil = (isDone) =>
    simulation.runUntil(() => {
      for (const end of [client, ...simulation.accepted].filter(({ heapIndex }) => heapIndex >= 0)) {
        // A probe for a larger MTU has no timer: it waits for the next burst.
        end.recovery.mtu.probeSize = () => 0;
        const before = progress(end);
        if (end.deadline === Infinity) faults.push(`no timer at ${simulation.now}`);
        end.handleTimeout(simulation.now);
        end.pollTransmit(simulation.now);
        if (progress(end) !== before) faults.push(`${before} became ${progress(end)} at ${simulation.now}`);
        checks++;
      }
      return isDone();
    });
  const runFor = (ms) => {
    for (const endAt = simulation.now + ms; simulation.now < endAt; simulation.runFor(7))
      checkUntil(() => true);
  };

  checkUntil(() => attempt.established);
  const response = request(client);
  runFor(300);
  client.updateKeys();
  client.paths.moveTo(simulation.openClientSocket(attempt.endpoint), () => {});
  while (!response.closed) runFor(100);
  client.keepAlive = true;
  runFor(10_000);
  expect([response.bytes, client.closed]).toEqual([200_000, false]);
  simulation.setLinks({ loss: 1 });
  checkUntil(() => attempt.forgotten);

  expect(faults).toEqual([]);
  expect(checks).toBeGreaterThan(2000);
});

it("the previous phase's key goes three probe timeouts after the peer has used the new one", () => {
  const simulation = new Simulation({ link: { delayMs: 50 } });
  const { client } = simulation.connect();
  simulation.runFor(2000);
  client.updateKeys();
  simulation.runUntil(() => client.stats().keyUpdates === 1);
  const firstAt = simulation.now;
  client.updateKeys();
  simulation.runUntil(() => client.stats().keyUpdates === 2, 2000);
  expect(simulation.now - firstAt).toBeGreaterThan(3 * 100);
});

it('a handshake and a new path are given up on time, though nothing else is due then', () => {
  const simulation = new Simulation({ client: { handshakeTimeoutMs: 1234 } });
  const { client, attempt } = simulation.connect();
  simulation.runFor(1000);
  simulation.setLinks({ loss: 1 });
  const startedAt = simulation.now;
  const waits = [];
  const note = () => waits.push(Math.round(simulation.now - startedAt));
  simulation.dial().connection.onClose = note;
  client.paths.moveTo(simulation.openClientSocket(attempt.endpoint), note);
  simulation.runFor(5000);
  // Three probe timeouts of a path whose round trip is unknown (RFC 9000 §8.2.4).
  expect(waits).toEqual([1234, 3 * 999]);
});
