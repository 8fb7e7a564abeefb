import { buffer } from 'node:stream/consumers';
import { describe, expect, it, vi } from 'vitest';
import { toWebStreams } from '../../../src/quic/index.ts';
import { simulatedPair } from '../../support/simulation.ts';
import { recorder } from '../packets.ts';
import { answerWith, patternAt, receive, request, send, watchClose } from '../traffic.ts';

const KIB = 1024;
const MIB = 1024 * KIB;
const turn = () => new Promise(setImmediate);

/** The peer's streams, paused. */
function hold(connection) {
  const held = [];
  connection.onStream = (stream) => {
    held.push(Object.assign(receive(stream), { stream }));
    stream.pause();
  };
  return held;
}

describe.each([
  ['client', 'server'],
  ['server', 'client'],
])('streams that the %s opens', (opener, reader) => {
  const pairWith = (options) => simulatedPair({ [reader]: options });

  it.each([
    ['first', (held) => held.shift()],
    ['last', (held) => held.pop()],
  ])('can be read one at a time, the %s first, while the rest stay within connectionWindow', (_, next) => {
    const pair = pairWith({ connectionWindow: MIB, maxStreams: 30, maxUnidirectionalStreams: 0 });
    const held = hold(pair[reader]);
    for (let count = 0; count < 30; count++) request(pair[opener], 150 * KIB);
    pair.simulation.runFor(2000);
    const all = [...held];
    const unread = () => all.reduce((left, { bytes }) => left - bytes, pair[reader].streams.window.received);
    expect(unread()).toBeGreaterThan(MIB / 3);
    while (held.length > 0) {
      const seen = next(held);
      seen.stream.resume();
      pair.simulation.runUntil(() => seen.ended || unread() > MIB, 500);
      expect(seen.bytes).toBe(150 * KIB);
    }
    expect(pair[reader].streams.budget.lent).toBe(0);
  });

  it('stay within connectionWindow as web streams that are read a little', async () => {
    const pair = pairWith({ connectionWindow: 2 * MIB, maxStreams: 16 });
    let read = 0;
    const readers = [];
    pair[reader].onStream = async (stream) => {
      const chunks = toWebStreams(stream).readable.getReader();
      readers.push(chunks);
      for (let count = 0; count < 3; count++) await chunks.read().then(({ value }) => (read += value.length));
    };
    for (let count = 0; count < 16; count++) request(pair[opener], 4 * MIB);
    for (let step = 0; step < 100; step++) {
      pair.simulation.runFor(10);
      await turn();
    }
    const { window, budget } = pair[reader].streams;
    expect(window.received - read).toBeGreaterThan(MIB / 2);
    expect(window.received - read).toBeLessThanOrEqual(2 * MIB);
    for (const chunks of readers) await chunks.cancel();
    expect(budget.lent).toBe(0);
  });

  it('reach a handler that is set after the peer has closed, as do datagrams and the close', () => {
    const pair = simulatedPair();
    const message = pair[opener].openStream({ unidirectional: true });
    const whole = receive(message);
    send(message, 200 * KIB);
    pair[opener].openStream().write(Uint8Array.of(0, 1, 4));
    pair[opener].sendDatagram(Uint8Array.of(7));
    pair.simulation.runUntil(() => whole.closed);
    pair[opener].close(5);
    pair.simulation.runFor(60_000);

    const seen = {};
    pair[reader].onStream = (stream) => (seen[stream.bidirectional ? 'cut' : 'whole'] = receive(stream));
    pair[reader].onDatagram = (data) => (seen.datagram = [...data]);
    expect(seen).toMatchObject({
      whole: { bytes: 200 * KIB, ended: true, closed: true, error: undefined },
      cut: { bytes: 3, ended: false, error: { errorCode: 5 } },
      datagram: [7],
    });
    expect(watchClose(pair[reader]).error.errorCode).toBe(5);
    expect(watchClose(pair[reader]).closed).toBe(false);
  });

  describe.each([true, false])('paused and incomplete, with unidirectional: %s', (unidirectional) => {
    function halfSent(onStream) {
      const pair = simulatedPair();
      let held;
      pair[reader].onStream = (stream) => {
        held = stream;
        stream.pause();
        onStream?.(stream);
      };
      const sending = pair[opener].openStream({ unidirectional });
      sending.write(patternAt(0, 100 * KIB));
      pair.simulation.runFor(1000);
      const after = (step) => (step(), pair.simulation.runFor(1000));
      const isOpen = () => pair[reader].streams.receiving(held.id) !== undefined;
      return { held, sending, after, isOpen, close: () => after(() => pair[opener].close(5)) };
    }
    const cutShort = { bytes: 100 * KIB, ended: false, closed: true, error: { errorCode: 5 } };

    it('give what was acknowledged to an onClose that resumes, and nothing after it', () => {
      let eager, late;
      halfSent((stream) => {
        eager = receive(stream);
        const { onClose } = stream;
        stream.onClose = (error) => (stream.resume(), onClose(error));
      }).close();
      expect(eager).toMatchObject(cutShort);

      const { held, close } = halfSent((stream) => (late = receive(stream)));
      close();
      held.resume();
      expect(late).toMatchObject({ ...cutShort, bytes: 0 });
    });

    it('keep their bytes and the close for handlers that are set later', () => {
      const { held, close } = halfSent();
      close();
      const seen = receive(held);
      held.resume();
      expect(seen).toMatchObject(cutShort);
    });

    it('keep them for a web stream that is made later', async () => {
      const { held, close } = halfSent();
      close();
      const { readable, closed } = toWebStreams(held);
      await expect(closed).rejects.toMatchObject({ errorCode: 5 });
      let bytes = 0;
      const reading = readable.pipeTo(new WritableStream({ write: (chunk) => void (bytes += chunk.length) }));
      await expect(reading).rejects.toMatchObject({ errorCode: 5 });
      expect(bytes).toBe(100 * KIB);
    });

    it('keep resets for handlers that are set later', () => {
      const { held, sending, after, isOpen } = halfSent();
      after(() => (sending.reset(7), sending.stopSending(8)));
      expect(isOpen()).toBe(false);
      const seen = receive(held);
      held.resume();
      expect(seen).toMatchObject({ reset: 7, stopped: unidirectional ? undefined : 8, closed: true });
    });
  });

  it.each([100 * KIB, MIB, 12 * MIB])('hold a streamWindow of %i bytes while paused', (streamWindow) => {
    const pair = pairWith({ streamWindow });
    hold(pair[reader]);
    request(pair[opener], 2 * streamWindow);
    pair.simulation.runFor(5000);
    expect(pair[reader].streams.window.received).toBe(streamWindow);
  });

  it.each([
    ['stream credit', { streamWindow: 10_000 }],
    ['a stream', { maxStreams: 1 }],
  ])('keep the connection open while they wait for %s, and no longer', (_, limit) => {
    const pair = pairWith({ idleTimeoutMs: 1000, ...limit });
    const held = hold(pair[reader]);
    const requests = [request(pair[opener], 50_000), request(pair[opener], 50_000)];
    pair.simulation.runFor(10_000);
    pair.simulation.runUntil(() => {
      for (const { stream } of held) {
        stream.end();
        stream.resume();
      }
      return requests.every(({ closed }) => closed);
    }, 60_000);
    expect(held).toMatchObject(new Array(2).fill({ bytes: 50_000, ended: true }));
    pair.simulation.runUntil(() => pair[opener].closed, 2000);
  });
});

it('a sender with no connection credit says so again and again, until the peer falls silent', () => {
  const { trace, frames } = recorder();
  const { simulation, client, server } = simulatedPair({
    client: { trace },
    server: { idleTimeoutMs: 1000, connectionWindow: 3000 },
  });
  server.streams.window.close();
  server.onStream = receive;
  const upload = request(client, 10_000);
  simulation.runFor(5000);
  expect(frames('sent', 'DataBlocked').length).toBeGreaterThan(5);
  simulation.down.loss = 1;
  simulation.runUntil(() => upload.closed, 2000);
  expect(upload.error.code).toBe('ERR_QUIC_IDLE_TIMEOUT');
});

it('an upload alone gets a window that fills a long path', () => {
  const { simulation, client, server } = simulatedPair({ link: { delayMs: 50 } });
  let upload;
  server.onStream = (stream) => (upload = receive(stream));
  request(client, 12 * MIB);
  // At streamWindow this would take 1.2 s after slow start, and at the first window 53 s.
  simulation.runUntil(() => upload?.ended, 2000);
  expect(upload.bytes).toBe(12 * MIB);
});

it("a new connection's upload loses no round trip to its small first window", () => {
  const timeOf = (up, down) => {
    const { simulation, client } = simulatedPair({
      link: { delayMs: 50 },
      server: { onConnection: answerWith(down) },
    });
    const startedAt = simulation.now;
    const exchange = client.openStream();
    const seen = receive(exchange);
    send(exchange, up);
    simulation.runUntil(() => seen.closed, 5000);
    return simulation.now - startedAt;
  };
  const halfRoundTrip = 50;
  for (const size of [30 * KIB, 300 * KIB])
    expect(timeOf(size, 1)).toBeLessThan(timeOf(1, size) + halfRoundTrip);
});

it('a migration that the server gives no connection ID for is rejected', () => {
  const { simulation, client, attempt } = simulatedPair();
  client.keepAlive = true;
  client.remoteIds.add = () => {};
  const done = vi.fn();
  client.paths.moveTo(simulation.openClientSocket(attempt.endpoint), done);
  simulation.runFor(5000);
  expect(done.mock.calls).toMatchObject([[{ message: expect.stringMatching(/spare connection ID/) }]]);
  expect(client.closed).toBe(false);
});

describe('when the peer has closed', () => {
  it('a web writer is rejected, and the answer can still be read', async () => {
    const { simulation, client, server } = simulatedPair();
    server.onStream = (stream) => {
      stream.pause();
      send(stream, 200 * KIB);
    };
    const { readable, writable, closed } = toWebStreams(client.openStream());
    const writer = writable.getWriter();
    const waiting = writer.write(new Uint8Array(4 * MIB));
    await turn();
    simulation.runFor(1000);
    server.close();
    simulation.runFor(10);
    for (const wait of [waiting, writer.write(new Uint8Array(1)), closed]) {
      await expect(wait).rejects.toMatchObject({ code: 'ERR_QUIC_CLOSED' });
    }
    expect(await buffer(readable)).toHaveLength(200 * KIB);
  });

  it('a writer whose stream is paused is told that onDrain will not come', () => {
    const { simulation, client, server } = simulatedPair();
    server.onStream = (stream) => {
      stream.pause();
      send(stream, 1000);
    };
    const exchange = request(client, 4 * MIB);
    exchange.stream.pause();
    simulation.runFor(1000);
    server.close();
    simulation.runFor(10);
    expect(exchange).toMatchObject({ stopped: 0, closed: false });
    exchange.stream.resume();
    expect(exchange).toMatchObject({ bytes: 1000, ended: true, error: { code: 'ERR_QUIC_CLOSED' } });
  });

  it('handlers that throw cost the others nothing', () => {
    const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const { simulation, client, server } = simulatedPair({ server: { onConnection: answerWith(1000) } });
    const failure = new Error('oops');
    const fail = vi.fn(() => {
      throw failure;
    });
    const response = request(client);
    response.stream.pause();
    simulation.runFor(100);
    simulation.up.loss = 1;
    const unsent = client.openStream();
    const unsentSeen = receive(unsent);
    for (let count = 0; count < 3; count++) unsent.write(new Uint8Array(1), fail);
    server.close();
    simulation.runFor(10);
    expect([fail.mock.calls.length, warning.mock.calls.length, unsentSeen.closed]).toEqual([3, 3, true]);
    response.stream.onData = fail;
    response.stream.resume();
    expect(response.error).toBe(failure);
    warning.mockRestore();
  });
});
