/** The public face of the simulated network. Most of test/quic runs on what is behind it. */
import { describe, expect, it } from 'vitest';
import { toWebStreams } from '../../src/quic/index.ts';
import { SimulatedNetwork } from '../../src/testing/index.ts';

const stuck = expect.objectContaining({ code: 'ERR_SIMULATION_STUCK' });

/** Sends numbered datagrams of 1,000 bytes on the wire, all at once. */
function burst(count, options) {
  const network = new SimulatedNetwork(options);
  const [client, server] = [network.bind('client'), network.bind('server', 7)];
  const arrivals = [];
  server.onBatch = ({ count, bytes, offsets }) => {
    for (let i = 0; i < count; i++) arrivals.push([bytes[offsets[i]], network.now]);
  };
  for (let number = 0; number < count; number++) {
    client.send(client.peer('192.0.2.1', 7), new Uint8Array(972).fill(number), 0, 972);
    client.flush();
  }
  network.runFor(1000);
  return { arrivals, numbers: arrivals.map(([number]) => number), ...network.up.stats() };
}

function download(options, size = 300_000) {
  const network = new SimulatedNetwork({ bitsPerSecond: 10e6, delayMs: 20, queueBytes: 50_000, ...options });
  const { client, server } = network.connectQuic({ server: { congestion: 'cubic' } });
  server.onStream = (stream) => {
    stream.write(new Uint8Array(size));
    stream.end();
  };
  let received = 0;
  const stream = client.openStream();
  stream.onData = (_, start, end) => (received += end - start);
  stream.end();
  network.runUntil(() => received === size);
  return { ms: network.now, link: network.down.stats(), server: server.stats() };
}

describe('a simulated link', () => {
  it('has the rate, the delay and the queue that it is given', () => {
    const result = burst(5, { bitsPerSecond: 8e6, delayMs: 10, queueBytes: 3000 });
    expect(result.arrivals).toEqual([0, 1, 2].map((number) => [number, 11 + number]));
    expect(result).toMatchObject({ datagrams: 3, bytes: 3000, queueDelayMs: 3, drops: { queueFull: 2 } });
  });

  it('loses, reorders and duplicates by its seed', () => {
    const faults = { loss: 0.2, reorder: 0.2, duplicate: 0.2 };
    const { numbers, drops } = burst(200, faults);
    expect(new Set(numbers).size).toBe(200 - drops.loss);
    expect(drops.loss / 200).toBeCloseTo(0.2, 1);
    expect(numbers.length).toBeGreaterThan(200 - drops.loss);
    expect(numbers).not.toEqual(numbers.toSorted((a, b) => a - b));
    expect(burst(200, faults).numbers).toEqual(numbers);
    expect(burst(200, { ...faults, seed: 2 }).numbers).not.toEqual(numbers);
  });

  it('drops what its tap refuses, and what is too long', () => {
    expect(burst(3, { tap: ({ bytes }) => bytes[0] !== 1 })).toMatchObject({
      numbers: [0, 2],
      drops: { tap: 1 },
    });
    expect(burst(3, { maxPayload: 971 })).toMatchObject({ numbers: [], drops: { tooLong: 3 } });
  });

  it.each([{ loss: 5 }, { delayMs: -1 }, { jitterMs: NaN }, { bitsPerSecond: 0 }, { tap: 1 }, { seed: 0.5 }])(
    'refuses %j',
    (options) => expect(() => new SimulatedNetwork(options)).toThrow(`${Object.keys(options)[0]} must be`),
  );
});

describe('a simulated network', () => {
  it('runs timers in order, unless they are cancelled', () => {
    const network = new SimulatedNetwork();
    const fired = [];
    const cancels = [30, 0.1, 20].map((ms) => network.setTimeout(() => fired.push(network.now), ms));
    cancels[2]();
    network.runFor(30);
    expect(fired).toEqual([0.1, 30]);
  });

  it('gives up at its limit, even on an exchange that takes no time', async () => {
    const network = new SimulatedNetwork({ delayMs: 0 });
    const socket = network.bind('client', 7);
    socket.onBatch = () => {
      socket.send(socket.peer('192.0.2.2', 7), Uint8Array.of(1), 0, 1);
      socket.flush();
    };
    socket.onBatch();
    expect(() => network.runUntil(() => false, 1)).toThrow(stuck);
    socket.close();
    await expect(network.runAsync(new Promise(() => {}))).rejects.toEqual(stuck);
  });

  it("passes on a handler's exception, and does not run inside one", () => {
    const network = new SimulatedNetwork();
    network.setTimeout(() => network.runFor(1), 1);
    expect(() => network.runFor(5)).toThrow(/inside a handler/);
    network.runFor(5);
    expect(network.now).toBe(6);
  });

  it('refuses a port that is taken, and counts what finds no socket', () => {
    const network = new SimulatedNetwork();
    const socket = network.bind('server', 7);
    expect(() => network.bind('server', 7)).toThrow(expect.objectContaining({ code: 'EADDRINUSE' }));
    expect(() => network.bind('router')).toThrow(/host must be/);
    socket.send(socket.peer('192.0.2.2', 9), Uint8Array.of(1), 0, 1);
    socket.flush();
    network.runFor(10);
    expect(socket.stats()).toMatchObject({ datagramsSent: 1, drops: { noPort: 1 } });
  });
});

describe('QUIC on a simulated network', () => {
  it('gives the same run for the same seed', () => {
    const faults = { loss: 0.02, reorder: 0.02, jitterMs: 1 };
    const first = download(faults);
    expect(first.server.congestion).toBe('cubic');
    expect(first.server.packetsLost).toBeGreaterThan(0);
    expect(download(faults)).toEqual(first);
    expect(download({ ...faults, seed: 2 }).ms).not.toBe(first.ms);
  });

  it('throws what ended the handshake', () => {
    const network = new SimulatedNetwork({ loss: 1 });
    expect(() => network.connectQuic()).toThrow(
      expect.objectContaining({ code: 'ERR_QUIC_HANDSHAKE_TIMEOUT' }),
    );
    network.up.set({ loss: 0 });
    network.down.set({ loss: 0 });
    expect(() => network.connectQuic({ client: { congestion: 'none' } })).toThrow(/congestion/);
    expect(network.connectQuic().client.remote).not.toEqual(network.connectQuic().client.remote);
  });

  it('runs code with promises, and adds no time for them', async () => {
    const network = new SimulatedNetwork({ delayMs: 50 });
    const { client, server } = network.connectQuic();
    network.runFor(1000);
    server.onStream = (stream) => {
      const { readable, writable } = toWebStreams(stream);
      void readable.pipeTo(writable);
    };
    const { readable, writable } = toWebStreams(client.openStream());
    const start = network.now;
    void new Response('hello').body.pipeTo(writable);
    expect(await network.runAsync(new Response(readable).text())).toBe('hello');
    expect(network.now - start).toBeCloseTo(100, 1);
  });
});
