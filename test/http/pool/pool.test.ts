import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { fetch, generatedFiles } from '../../../src/http/index.ts';
import { MAX_CONNECTIONS } from '../../../src/http/pool/pool.ts';
import { RINGSTACK, start as run } from '../../support/programs.ts';
import { ca, deferred, endless, get, record, settled, start } from '../../http3/support.ts';

const failsWith = (code) => expect.objectContaining({ name: 'TypeError', code });
/** Far above any wait that a test means, so that one which depends on it times out. */
const idleTimeoutMs = 600_000;

/** One address for whichever server is `target`, so that a server can vanish without a word. */
async function relay(target) {
  const front = createSocket('udp4').bind(0, '127.0.0.1');
  await once(front, 'listening');
  const backs = new Map();
  const state = { target, clients: backs, url: `https://127.0.0.1:${front.address().port}` };
  front.on('message', (data, { port }) => {
    if (!backs.has(port)) {
      const back = createSocket('udp4').on('message', (reply, from) => {
        if (from.port === state.target?.address.port) front.send(reply, port, '127.0.0.1');
      });
      backs.set(port, back.bind(0, '127.0.0.1'));
    }
    if (state.target) backs.get(port).send(data, state.target.address.port, '127.0.0.1');
  });
  onTestFinished(() => [front, ...backs.values()].forEach((socket) => socket.close()));
  state.text = async (init) => (await fetch(state.url, { ca, idleTimeoutMs, ...init })).text();
  return state;
}

async function named(name) {
  const seen = [];
  const handler = async (request) => (seen.push(request.method + (await request.text())), new Response(name));
  return Object.assign(await start({ fetch: handler, idleTimeoutMs, statelessResetKey: randomBytes(32) }), {
    seen,
  });
}

describe('a server that has gone without a word', () => {
  it('is replaced for requests of every kind, and each is seen once', async () => {
    const [first, second] = [await named('first'), await named('second')];
    const inits = [{}, { method: 'POST', body: 'a' }, { method: 'PUT', body: new Blob(['b']).stream() }];
    const replace = async (init) => {
      const front = await relay(first);
      await front.text();
      front.target = second;
      return () => front.text(init);
    };
    const calls = await Promise.all(inits.map(replace));
    // Longer than a connection is trusted for, however slow its handshake was.
    const now = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
    onTestFinished(() => clock.mockRestore());
    expect(await Promise.all(calls.map((call) => call()))).toEqual(['second', 'second', 'second']);
    expect(second.seen.sort()).toEqual(['GET', 'POSTa', 'PUTb']);
  });

  it('is replaced for `get`', async () => {
    const [first, second] = [await named('first'), await named('second')];
    const front = await relay(first);
    const between = await start({ fetch: () => ((front.target = second), new Response(' ')) });
    const program = run([...RINGSTACK, 'get', '--insecure', front.url, between.url, front.url]);
    expect((await program.succeeds()).stdout).toBe('first second');
  });

  it('is replaced for a GET that opened the connection', async () => {
    const second = await named('second');
    const first = await start({ idleTimeoutMs, fetch: () => new Promise(() => (front.target = second)) });
    const front = await relay(first);
    expect(await front.text()).toBe('second');
  });

  it('is not sent a POST again that it may have had', async () => {
    const second = await named('second');
    const first = await start({
      idleTimeoutMs,
      fetch: ({ method }) => (method === 'GET' ? new Response() : new Promise(() => (front.target = second))),
    });
    const front = await relay(first);
    await front.text();
    await expect(front.text({ method: 'POST' })).rejects.toEqual(failsWith('ERR_HTTP3_CLOSED'));
    expect(second.seen).toEqual([]);
  });

  it('fails a body that it had begun, with nothing of ours in flight', async () => {
    const body = new ReadableStream({ start: (controller) => controller.enqueue(new Uint8Array(1)) });
    const front = await relay(await start({ idleTimeoutMs, fetch: () => new Response(body) }));
    const response = await fetch(front.url, { ca, idleTimeoutMs });
    // Path probes and acknowledgments have stopped once the count stands still.
    let heard;
    await vi.waitUntil(() => heard === (heard = front.target.stats().packetsReceived), { timeout: 60_000 });
    front.target = await named('second');
    await expect(response.text()).rejects.toEqual(failsWith('ERR_HTTP3_CLOSED'));
  });

  it('is not given up for an outage of the path', async () => {
    const server = await named('same');
    const front = await relay(server);
    await front.text();
    front.target = undefined;
    const pending = front.text();
    // The pool has come to suspect the connection once it tries another.
    await vi.waitUntil(() => front.clients.size === 2, { timeout: 60_000 });
    front.target = server;
    expect([await pending, server.seen]).toEqual(['same', ['GET', 'GET']]);
  });
});

describe('at the stream limit', () => {
  it('connections are added up to a limit, and then a request takes the first stream that is free', async () => {
    const server = await start({ maxStreams: 1, fetch: () => new Response(new ReadableStream()) });
    const responses = await Promise.all(Array.from({ length: MAX_CONNECTIONS }, () => server.fetch('/')));
    await expect(server.fetch('/', { signal: AbortSignal.timeout(100) })).rejects.toMatchObject({
      name: 'TimeoutError',
    });
    const waiting = server.fetch('/');
    await responses[3].body.cancel();
    expect((await waiting).status).toBe(200);
    expect(server.stats().accepted).toBe(MAX_CONNECTIONS);
  });

  it('requests wait if the server takes no second connection', async () => {
    const server = await start({
      maxStreams: 1,
      maxConnections: 1,
      async fetch() {
        await vi.waitUntil(() => server.stats().drops.refused > 0, { timeout: 60_000 });
        return new Response('ok');
      },
    });
    const texts = await Promise.all([1, 2, 3].map(async () => (await server.fetch('/')).text()));
    expect(texts).toEqual(['ok', 'ok', 'ok']);
  });

  it('responses that were dropped give their streams back, and one that is being read does not', async () => {
    const server = await start({ maxStreams: 1, onRequest: generatedFiles() });
    const script = ['test/http/fixtures/drop-responses.ts', server.url, 2 * MAX_CONNECTIONS];
    const { stdout } = await run([process.execPath, '--expose-gc', '--import', 'tsx', ...script]).succeeds();
    expect(+stdout).toBe(3 << 20);
  });
});

it('a body that is kept without its Response can be read after a collection', async () => {
  const server = await start({ onRequest: generatedFiles() });
  const script = ['test/http/fixtures/keep-body.ts', server.url];
  const { stdout } = await run([process.execPath, '--expose-gc', '--import', 'tsx', ...script]).succeeds();
  expect(+stdout).toBe(3 << 20);
});

describe('responseTimeoutMs', () => {
  const responseTimeoutMs = 500;
  const timedOut = failsWith('ERR_HTTP3_TIMEOUT');

  it('ends the wait for whatever a live server withholds', async () => {
    const noStreams = await start({ maxStreams: 0, fetch: () => new Response() });
    const server = await start({
      fetch: ({ url }) =>
        url.endsWith('/body') ? new Response(new ReadableStream()) : new Promise(() => {}),
    });
    const upload = endless();
    const waits = [
      noStreams.fetch('/', { responseTimeoutMs }),
      server.fetch('/', { responseTimeoutMs }),
      server.fetch('/body', { responseTimeoutMs }).then((response) => response.text()),
      server.fetch('/', { responseTimeoutMs, method: 'POST', body: upload.stream }),
    ];
    await Promise.all(waits.map((wait) => expect(wait).rejects.toEqual(timedOut)));
    const client = await server.connect({ responseTimeoutMs });
    expect((await get(client, '/')).error).toMatchObject({ code: 'ERR_HTTP3_TIMEOUT' });
  });

  it('does not count the time for which the caller does not read', async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
    const server = await start({ onRequest: generatedFiles() });
    const client = await server.connect({ responseTimeoutMs: 50 });
    const stream = client.request({ path: '/file-3M' });
    stream.pause();
    stream.end();
    vi.advanceTimersByTime(200);
    expect(stream.closed).toBe(false);
  });

  it('lets one large chunk take longer, while the server goes on reading it', async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
    const onRequest = (stream) => {
      let bytes = 0;
      stream.onData = (_, from, to) => {
        // Half the limit passes for each MiB.
        if ((bytes + to - from) >> 20 > bytes >> 20) vi.advanceTimersByTime(400);
        bytes += to - from;
      };
      stream.onEnd = () => stream.end();
    };
    const server = await start({ onRequest, streamWindow: 1 << 18, maxStreamWindow: 1 << 18 });
    const stream = (await server.connect({ responseTimeoutMs: 800 })).request({ method: 'PUT', path: '/' });
    stream.write(new Uint8Array(6 << 20));
    stream.end();
    expect(await record(stream).done).toMatchObject({ status: 200, error: undefined });
  });

  it('must be a positive number', async () => {
    const server = await start({ fetch: () => new Response() });
    await expect(server.fetch('/', { responseTimeoutMs: 0 })).rejects.toThrow('responseTimeoutMs must be');
  });
});

describe('an upload', () => {
  it('from a form is read only as fast as it is sent', async () => {
    const arrived = deferred();
    const server = await start({
      fetch: ({ body, headers }) =>
        body ? (arrived.resolve(headers), new Promise(() => {})) : new Response(),
    });
    const slice = vi.spyOn(Blob.prototype, 'slice');
    onTestFinished(() => slice.mockRestore());
    const body = new FormData();
    body.append('file', new Blob(Array(300).fill(new Blob([new Uint8Array(1 << 20)]))));
    server.fetch('/', { method: 'POST', body }).catch(() => {});
    expect(+(await arrived.promise).get('content-length')).toBeGreaterThan(300 << 20);
    const read = await settled(
      () => slice.mock.lastCall[1],
      () => server.fetch('/'),
    );
    expect(read).toBeLessThan(32 << 20);
  });

  it('is cancelled if it cannot be sent', async () => {
    const server = await start({ fetch: () => new Response() });
    const upload = endless();
    await expect(fetch(server.url, { method: 'POST', body: upload.stream })).rejects.toThrow(TypeError);
    expect(await upload.cancelled).toBeInstanceOf(TypeError);
  });
});
