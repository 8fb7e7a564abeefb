/** What one request puts in an AsyncLocalStorage stays with it. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, onTestFinished } from 'vitest';
import { fetchHandler, nodeHandler } from '../../../src/http/index.ts';
import { clientFor, PROTOCOLS } from '../clients.ts';
import { deferred, start } from '../../http3/support.ts';

const LARGE = Buffer.alloc(400_000);
const PATHS = ['/a', '/b', '/c', '/d'];

function storage() {
  const user = new AsyncLocalStorage();
  onTestFinished(() => user.disable());
  return user;
}

/** Each calls `begin` first, and then `see` in every event. */
const HANDLERS = {
  onRequest: (begin) => (stream) => {
    const see = begin(stream.path);
    stream.onData = () => see('data');
    stream.onEnd = () => (see('end'), stream.write(LARGE, () => see('released')) && stream.end());
    stream.onDrain = () => (see('drain'), stream.end());
    stream.onClose = () => see('close');
  },
  fetch: (begin) =>
    fetchHandler(async (request) => {
      const see = begin(new URL(request.url).pathname);
      for await (const chunk of request.body) see('data', chunk);
      let chunks = 2;
      const pull = (output) => (see('drain'), chunks-- > 0 ? output.enqueue(LARGE) : output.close());
      return new Response(new ReadableStream({ pull }, { highWaterMark: 0 }));
    }),
  nodeHandler: (begin) =>
    nodeHandler((request, response) => {
      const see = begin(request.url);
      request.on('data', () => see('data')).on('end', () => (see('end'), response.write(LARGE)));
      response.on('drain', () => (see('drain'), response.end())).on('close', () => see('close'));
    }),
};

describe.each(PROTOCOLS)('on %s', (protocol) => {
  it.each(Object.keys(HANDLERS))('%s starts in the context of serve, and keeps its own', async (kind) => {
    const user = storage();
    const seen = [];
    const begin = (path) => {
      seen.push(['start', user.getStore(), 'server']);
      user.enterWith(path);
      return (event) => seen.push([event, user.getStore(), path]);
    };
    const all = deferred();
    let logged = 0;
    const onAccess = ({ path }) => {
      seen.push(['access', user.getStore(), path]);
      if (++logged === 2 * PATHS.length) all.resolve();
    };
    const server = await user.run('server', () =>
      start({ http2: true, onRequest: HANDLERS[kind](begin), onAccess }),
    );
    const { ask } = await clientFor(protocol, server);
    const request = (path) => ask({ path, body: 'x'.repeat(5000), headers: { 'content-length': 5000 } });
    // In one batch, and then one after another on the same connections.
    await Promise.all(PATHS.map(request));
    for (const path of PATHS) await request(path);
    await all.promise;

    expect(seen.filter(([, store, wanted]) => store !== wanted)).toEqual([]);
    expect(seen.map(([event]) => event)).toEqual(
      expect.arrayContaining(['start', 'data', 'drain', 'access']),
    );
  });

  it('a node:http listener that waited for a body with no length keeps its context too', async () => {
    const user = storage();
    const seen = new Set();
    const closed = deferred();
    const begin = (path) => {
      user.enterWith(path);
      return (event) => (seen.add(`${event} ${user.getStore()}`), event === 'close' && closed.resolve());
    };
    const server = await start({ http2: true, onRequest: HANDLERS.nodeHandler(begin) });
    const { ask } = await clientFor(protocol, server);
    await ask({
      path: '/a',
      body: LARGE,
      headers: protocol === 'http/1.1' ? { 'transfer-encoding': 'chunked' } : {},
    });
    await closed.promise;
    expect([...seen]).toEqual(['data /a', 'end /a', 'drain /a', 'close /a']);
  });

  it('a request that another one ends hears of it in its own context', async () => {
    const user = storage();
    const [first, closed] = [deferred(), deferred()];
    const onRequest = async (stream) => {
      user.enterWith(stream.path);
      if (stream.path === '/second') return ((await first.promise).abort(), stream.end());
      stream.onClose = () => closed.resolve(user.getStore());
      first.resolve(stream);
    };
    const { ask } = await clientFor(protocol, await start({ http2: true, onRequest }));
    await Promise.all([ask({ path: '/first' }), ask({ path: '/second' })]);
    expect(await closed.promise).toBe('/first');
  });
});

it("a client's request calls back in the context that made it", async () => {
  const user = storage();
  const client = await (await start({ fetch: () => new Response(LARGE) })).connect();
  const storesOf = (path) =>
    new Promise((resolve) => {
      const stores = new Set();
      const stream = user.run(path, () => client.request({ path }));
      stream.onResponse = stream.onData = () => stores.add(user.getStore());
      stream.onEnd = () => (stores.add(user.getStore()), user.enterWith(path));
      stream.onClose = () => resolve([...stores.add(user.getStore())]);
      stream.end();
    });
  expect(await Promise.all(PATHS.map(storesOf))).toEqual(PATHS.map((path) => [path]));
});
