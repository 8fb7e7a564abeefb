import { describe, expect, it } from 'vitest';
import { makeLargeChain } from '../../support/certificates.ts';
import { FUZZ_SCALE, SEED } from '../../support/seed.ts';
import { simulatedPair, Simulation } from '../../support/simulation.ts';
import { answerWith, request } from '../traffic.ts';

const seeds = (count) => Array.from({ length: count * FUZZ_SCALE }, (_, index) => SEED + index);
const PATIENT = { handshakeTimeoutMs: 300_000, idleTimeoutMs: 300_000 };

/** Connects, uploads and downloads. Returns how the request ended, or the handshake's error. */
function exchange({ size, upload = 10, server = {}, client = {}, prepare = () => {}, ...options }) {
  const simulation = new Simulation({ ...options, server: { onConnection: answerWith(size), ...server } });
  prepare(simulation);
  let response;
  const attempt = simulation.dial({
    ...client,
    onConnection: (connection) => (response = request(connection, upload)),
  });
  simulation.runUntil(() => attempt.closed || response?.closed, 3_600_000);
  return { bytes: response?.bytes, ended: response?.ended, error: attempt.error, simulation, attempt };
}

const whole = (size) => ({ bytes: size, ended: true, error: undefined });

describe('a transfer arrives exactly', () => {
  it.each([
    ['on a clean link', {}],
    ['with 10% loss', { loss: 0.1 }],
    ['with reordering', { jitterMs: 30 }],
    ['with duplication', { duplicate: 0.3 }],
    ['with corruption', { corrupt: 0.1 }],
    ['with a delay of 750 ms', { delayMs: 750 }],
    ['with all of these at once', { loss: 0.05, jitterMs: 20, duplicate: 0.1, corrupt: 0.05, delayMs: 100 }],
  ])('%s', (_, link) => {
    for (const seed of seeds(5)) {
      const result = exchange({
        seed,
        link,
        size: 500_000,
        upload: 200_000,
        server: PATIENT,
        client: PATIENT,
      });
      expect(result, `seed ${seed}`).toMatchObject(whole(500_000));
    }
  });

  it('across an outage of 2 s, and returns to full-sized packets', () => {
    const { simulation, client, server } = simulatedPair({
      link: { bitsPerSecond: 50e6 },
      server: { onConnection: answerWith(8e6) },
    });
    const response = request(client);
    simulation.runUntil(() => response.bytes > 1e6);
    simulation.setLinks({ loss: 1 });
    simulation.runFor(2000);
    simulation.setLinks({ loss: 0 });
    simulation.runUntil(() => response.closed, 8000);
    expect(response).toMatchObject(whole(8e6));
    expect(server.stats().pathMtu).toBe(1472);
  });

  it('when the socket keeps running out of slots', () => {
    const { simulation, client } = simulatedPair({ server: { onConnection: answerWith(1e6) } });
    const response = request(client);
    for (let round = 0; round < 200 && !response.closed; round++) {
      simulation.serverSocket.isFull = true;
      simulation.runFor(60);
      simulation.serverSocket.isFull = false;
      simulation.serverSocket.onDrain();
      simulation.runFor(12);
    }
    expect(response).toMatchObject(whole(1e6));
  });
});

describe('a handshake with 30% loss', () => {
  it('finishes, given time', () => {
    for (const seed of seeds(60)) {
      const result = exchange({ seed, link: { loss: 0.3 }, size: 5000, server: PATIENT, client: PATIENT });
      expect(result, `seed ${seed}`).toMatchObject(whole(5000));
    }
  });

  it('finishes or times out under the default limits, and mostly finishes', () => {
    const results = seeds(60).map((seed) => exchange({ seed, link: { loss: 0.3 }, size: 5000 }));
    const failed = results.filter(({ error }) => error);
    for (const { error } of failed) expect(error.code).toMatch(/TIMEOUT|STATELESS_RESET/);
    for (const result of results) if (!result.error) expect(result).toMatchObject(whole(5000));
    expect(failed.length / results.length).toBeLessThan(0.2);
  });

  it('sends a 10 KB chain within three times what it has received, and never deadlocks', async () => {
    const chain = await makeLargeChain();
    for (const seed of seeds(25)) {
      const bytes = { received: 0, sent: 0, worstRatio: 0 };
      const prepare = (simulation) => {
        const { onBatch } = simulation.serverSocket;
        simulation.serverSocket.onBatch = (batch) => {
          bytes.received += batch.lengths.reduce((sum, length) => sum + length);
          onBatch(batch);
        };
        simulation.down.tap = (datagram) => {
          const [connection] = simulation.acceptor.open;
          if (connection.spaces[1].received.largest >= 0) return;
          bytes.sent += datagram.bytes.length;
          bytes.worstRatio = Math.max(bytes.worstRatio, bytes.sent / bytes.received);
        };
      };
      const options = { server: { ...PATIENT, ...chain }, client: { ...PATIENT, ca: chain.ca } };
      const result = exchange({ seed, link: { loss: 0.3 }, size: 100, prepare, ...options });
      expect(result, `seed ${seed}`).toMatchObject(whole(100));
      expect(bytes.worstRatio).toBeGreaterThan(1);
      expect(bytes.worstRatio).toBeLessThanOrEqual(3);
    }
  });
});

describe('whatever is lost is sent again', () => {
  // Windows this small make the transfer depend on MAX_DATA, MAX_STREAM_DATA and MAX_STREAMS.
  const tight = { streamWindow: 2000, maxStreamWindow: 2000, connectionWindow: 3000, maxStreams: 1 };

  function run(dropped) {
    const onConnection = (connection) => {
      connection.onStream = (stream) => {
        stream.write(new Uint8Array(2500));
        // Ending later makes the FIN travel bare.
        stream.write(new Uint8Array(1), () => stream.end());
      };
    };
    const simulation = new Simulation({ server: { ...tight, onConnection }, client: tight });
    let count = 0;
    simulation.setLinks({ tap: ({ index }) => ((count = index + 1), !dropped.includes(index)) });
    const { client, server } = simulation.connect();
    const sizes = [0, 0];
    let open = 2;
    sizes.forEach((_, index) => {
      const stream = client.openStream();
      stream.onData = (_, start, end) => (sizes[index] += end - start);
      stream.onClose = () => open--;
      stream.write(new Uint8Array(2500));
      stream.end();
    });
    simulation.runUntil(() => open === 0 && client.handshake.isConfirmed, 20_000);
    expect([sizes, client.closed, server.closed], `dropping ${dropped}`).toEqual([
      [2501, 2501],
      false,
      false,
    ]);
    return count;
  }

  it('when each datagram of a connection is dropped in turn, and each pair', () => {
    const count = run([]);
    expect(count).toBeGreaterThan(15);
    for (let first = 0; first < count; first++) {
      for (let second = first; second < count + 2; second++) run([first, second]);
    }
  });
});

describe('the path MTU', () => {
  it('starts at 1,200 and grows only as far as probes get through', () => {
    const sizes = [];
    const prepare = (simulation) => (simulation.down.tap = ({ bytes }) => void sizes.push(bytes.length));
    const result = exchange({
      link: { maxPayload: 1252 },
      client: { maxStreamWindow: 50_000 },
      size: 3e6,
      prepare,
    });
    expect(result).toMatchObject(whole(3e6));
    expect(sizes[0]).toBe(1200);
    const stats = result.simulation.accepted[0].stats();
    expect(stats.pathMtu).toBeGreaterThan(1252 - 17);
    expect(stats.pathMtu).toBeLessThanOrEqual(1252);
    expect(stats.packetsLost).toBe(0);
    expect(sizes.filter((size) => size > 1252).length).toBeLessThan(16);
  });

  it.each([
    ['a download', 10],
    ['traffic both ways', 4e6],
  ])('falls back when it shrinks in the middle of %s', (_, upload) => {
    const { simulation, client, server } = simulatedPair({
      link: { bitsPerSecond: 20e6 },
      server: { onConnection: answerWith(4e6) },
    });
    const response = request(client, upload);
    simulation.runUntil(() => response.bytes > 1e6);
    expect(server.stats().pathMtu).toBe(1472);
    simulation.down.maxPayload = 1252;
    simulation.runUntil(() => response.closed, 20_000);
    expect(response).toMatchObject(whole(4e6));
    expect(server.stats().pathMtu).toBeLessThanOrEqual(1252);
  });
});
