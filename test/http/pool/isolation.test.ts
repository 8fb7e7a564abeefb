/** What one caller or one server does must not reach the rest of the process. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { fetch } from '../../../src/http/index.ts';
import { listen } from '../../../src/quic/index.ts';
import { bytes, CONTROL, DATA, frame, GOAWAY, headers, SETTINGS } from '../../http3/peer.ts';
import { ca, cert, key, start } from '../../http3/support.ts';

it('runs the streams of each fetch in its own async context, and a shared connection in none', async () => {
  const user = new AsyncLocalStorage();
  const seen = new Set();
  const note = (what) => void seen.add(`${what}: ${user.getStore()}`);
  const server = await start({
    maxStreams: 2,
    maxConnections: 1,
    onRequest(stream) {
      if (stream.path === '/reset') return stream.abort();
      stream.onEnd = () => {
        const isPacked = stream.path === '/bob';
        stream.respond(200, { 'content-encoding': isPacked ? 'gzip' : undefined });
        stream.write(isPacked ? gzipSync(Buffer.alloc(300_000)) : Buffer.alloc(300_000));
        stream.end();
      };
    },
  });
  const options = { checkServerIdentity: () => note('connection'), onSession: () => note('connection') };

  async function call(name) {
    let chunks = 8;
    const pull = (controller) => (
      note(name),
      chunks-- ? controller.enqueue(new Uint8Array(1 << 17)) : controller.close()
    );
    const init = { ...options, method: 'POST', body: new ReadableStream({ pull }, { highWaterMark: 0 }) };
    const response = await server.fetch(`/${name}`, init);
    await response.body.pipeTo(new WritableStream({ write: () => note(name), close: () => note(name) }));

    // This upload is cancelled when the server resets its stream.
    const body = new ReadableStream({ cancel: () => note(name) });
    await expect(server.fetch('/reset', { ...init, body })).rejects.toThrow(TypeError);
  }
  await Promise.all(['alice', 'bob', 'carol'].map((name) => user.run(name, call, name)));
  expect([...seen].sort()).toEqual(['alice: alice', 'bob: bob', 'carol: carol', 'connection: undefined']);
});

const head =
  (status, ...fields) =>
  (stream) =>
    stream.write(headers(':status', String(status), fields));
/** Steps that a server may take, in any order. */
const STEPS = [
  ...[100, 103, 200, 204, 205, 304, 407, 421, 999].map((status) => head(status)),
  ...['/', 'https://', '//[', '\xff'].map((location) => head(307, 'location', location)),
  ...['gzip', 'br', 'zstd', 'deflate, gzip'].map((coding) => head(200, 'content-encoding', coding)),
  head(200, 'content-length', '3'),
  (stream) => stream.write(headers('x-trailer', 'a')),
  (stream) => stream.write(frame(DATA, 'text')),
  (stream) => stream.write(frame(DATA, gzipSync('text'))),
  (stream) => stream.write(bytes(DATA, 50)),
  (stream) => stream.stopSending(0x100),
  (stream) => stream.reset(0x10b),
  (stream) => stream.reset(0x102),
  (_, { control }) => control.write(frame(GOAWAY, 0)),
  (_, { control }) => control.end(),
  (_, { connection }) => connection.close(),
];

// The test runner fails on an uncaught exception or an unhandled rejection.
it('gives a response or a TypeError, whatever a server does', async () => {
  let script;
  const onConnection = (connection) => {
    const control = connection.openStream({ unidirectional: true });
    control.write(bytes(CONTROL, frame(SETTINGS, ...script.settings)));
    connection.onStream = async (stream) => {
      if (!stream.bidirectional) return;
      stream.onData = () => {};
      for (const step of script.steps) {
        if (script.pauses) await new Promise(setImmediate);
        try {
          STEPS[step](stream, { control, connection });
        } catch {
          // An earlier step has closed what this one writes to.
        }
      }
      if (!stream.closed) stream.end();
    };
  };
  const server = await listen({ cert, key, alpn: ['h3'], onConnection });
  onTestFinished(() => server.close());

  const MAX_FIELD_SECTION_SIZE = 6;
  const scripts = fc.record({
    settings: fc.constantFrom([], [], [], [MAX_FIELD_SECTION_SIZE, 1]),
    steps: fc.array(fc.nat(STEPS.length - 1), { maxLength: 4 }),
    pauses: fc.boolean(),
    upload: fc.constantFrom(undefined, 'bytes', 'stream'),
    reads: fc.boolean(),
  });
  const outcomes = new Set();
  for (const [run, each] of fc.sample(scripts, { seed: 1, numRuns: 60 }).entries()) {
    script = each;
    const body = each.upload === 'stream' ? new Blob([new Uint8Array(400_000)]).stream() : each.upload;
    // An option of its own gives each run a new connection.
    const init = { ca, method: body ? 'POST' : 'GET', body, idleTimeoutMs: 5000 + run };
    try {
      const response = await fetch(`https://127.0.0.1:${server.address.port}/`, init);
      if (each.reads) await response.arrayBuffer();
      outcomes.add('response');
    } catch (error) {
      expect(error, JSON.stringify(each)).toMatchObject({ name: 'TypeError', code: expect.any(String) });
      outcomes.add(error.code);
    }
  }
  expect(outcomes).toContain('response');
  expect(outcomes.size).toBeGreaterThan(5);
});
