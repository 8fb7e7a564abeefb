import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { fetch, generatedBytes, generatedFiles } from '../../../src/http/index.ts';
import { poolFor } from '../../../src/http/fetch/pools.ts';
import { selfSignedCertificate } from '../../../src/tls/x509/self-signed.ts';
import { start as run, sha256, sha256OfStream } from '../../support/programs.ts';
import { ca, deferred, endless, settled, start } from '../../http3/support.ts';

const failsWith = (code) => expect.objectContaining({ name: 'TypeError', code });
const streamOf = (text) => new Response(text).body;

/** Redirects as its query says, and otherwise describes the request. */
async function mirror(request) {
  const query = new URL(request.url).searchParams;
  const body = await request.text();
  if (query.has('to'))
    return new Response('moved', {
      status: +(query.get('status') ?? 302),
      headers: { location: query.get('to') },
    });
  return Response.json({
    method: request.method,
    url: request.url,
    headers: Object.fromEntries(request.headers),
    body,
  });
}

describe('fetch', () => {
  it('returns a standard Response', async () => {
    const headers = [
      ['set-cookie', 'a=1, b'],
      ['set-cookie', 'c=2'],
      ['x-name', 'caf\xe9'],
    ];
    const server = await start({ fetch: () => new Response('héllo', { status: 201, headers }) });
    const response = await server.fetch('/a?b#c');
    expect(response).toBeInstanceOf(Response);
    for (const each of [response.clone(), response]) {
      expect(each).toMatchObject({ status: 201, ok: true, url: `${server.url}/a?b`, redirected: false });
      expect(each.headers.getSetCookie()).toEqual(['a=1, b', 'c=2']);
      expect(each.headers.get('x-name')).toBe('caf\xe9');
      expect(await each.text()).toBe('héllo');
    }
  });

  it.each([
    ['a string', () => 'é=1', 'é=1'],
    ['bytes', () => Buffer.from('abc'), 'abc'],
    ['a Blob', () => new Blob(['ab', 'c']), 'abc'],
    ['a form', () => new URLSearchParams({ a: 'b c' }), 'a=b+c'],
    ['nothing', () => undefined, ''],
  ])('sends %s with its length', async (_, body, text) => {
    const server = await start({ fetch: mirror });
    const seen = await (await server.fetch('/', { method: 'POST', body: body() })).json();
    expect([seen.body, seen.headers['content-length']]).toEqual([text, `${Buffer.byteLength(text)}`]);
  });

  it('streams a large body up and down at once', async () => {
    const server = await start({ fetch: (request) => new Response(request.body) });
    const bytes = randomBytes(24 << 20);
    const response = await server.fetch('/', { method: 'PUT', body: new Blob([bytes]).stream() });
    expect(await sha256OfStream(response.body)).toBe(sha256(bytes));
  });

  it('holds no small message back, in either direction', async () => {
    const server = await start({ fetch: (request) => new Response(request.body) });
    const { readable, writable } = new TransformStream();
    const writer = writable.getWriter();
    const reader = (await server.fetch('/', { method: 'POST', body: readable })).body.getReader();
    for (const text of ['one', 'two']) {
      void writer.write(Buffer.from(text));
      expect(Buffer.from((await reader.read()).value).toString()).toBe(text);
    }
    await writer.close();
    expect((await reader.read()).done).toBe(true);
  });

  it('fills the buffers of a BYOB reader', async () => {
    const server = await start({ onRequest: generatedFiles() });
    const reader = (await server.fetch('/file-300K')).body.getReader({ mode: 'byob' });
    const parts = [];
    for (let next; !(next = await reader.read(new Uint8Array(50_000))).done;) parts.push(next.value);
    expect(sha256(Buffer.concat(parts))).toBe(sha256(generatedBytes(0, 300 << 10)));
  });

  it.each([
    ['HEAD', 200],
    ['GET', 204],
    ['GET', 205],
    ['GET', 304],
  ])('has no body for %s with %i', async (method, status) => {
    const onRequest = (stream) => {
      stream.respond(103, { link: '</a>' });
      stream.respond(status, status === 205 ? {} : { 'content-length': 9 });
      stream.end();
    };
    const response = await (await start({ onRequest })).fetch('/', { method });
    expect([response.status, response.body]).toEqual([status, null]);
  });

  it('fails a body that is cut off, and never ends it short', async () => {
    const started = deferred();
    const onRequest = async (stream) => {
      stream.write(Buffer.from('part'));
      await started.promise;
      stream.abort();
    };
    const response = await (await start({ onRequest })).fetch('/');
    started.resolve();
    await expect(response.text()).rejects.toEqual(failsWith('ERR_HTTP3_RESET'));
  });

  it("fails with the upload's own error, and the server sees no complete body", async () => {
    const reading = deferred();
    const server = await start({
      fetch(request) {
        reading.resolve({ text: request.text().catch((error) => error) });
        return new Promise(() => {});
      },
    });
    const body = new ReadableStream({
      pull: () => reading.promise.then(() => Promise.reject(new Error('disk'))),
    });
    await expect(server.fetch('/', { method: 'POST', body })).rejects.toMatchObject({
      cause: { message: 'disk' },
    });
    expect(await (await reading.promise).text).toMatchObject({ code: 'ERR_HTTP3_RESET' });
  });

  it('takes an early answer, and stops the upload', async () => {
    const server = await start({ fetch: () => new Response('too large', { status: 413 }) });
    const upload = endless();
    expect(await (await server.fetch('/', { method: 'POST', body: upload.stream })).text()).toBe('too large');
    await upload.cancelled;
  });

  it('says what is wrong with a URL or a certificate', async () => {
    const server = await start({ fetch: mirror });
    await expect(fetch(server.url.replace('https', 'http'))).rejects.toThrow('needs an https: URL');
    await (await server.fetch('/', { ca: undefined, insecure: true })).text();
    await expect(fetch(server.url)).rejects.toEqual(failsWith(expect.stringMatching(/^ERR_TLS/)));
  });
});

describe('back-pressure', () => {
  const FEW_WINDOWS = 32 << 20;

  it('stops a handler whose reader has stopped, and lets other requests pass', async () => {
    const source = endless();
    const server = await start({
      fetch: ({ url }) => new Response(url.endsWith('/big') ? source.stream : 'ok'),
    });
    const reader = (await server.fetch('/big')).body.getReader();
    await reader.read();
    const taken = await settled(
      () => source.taken,
      async () => (await server.fetch('/')).text(),
    );
    expect(taken).toBeLessThan(FEW_WINDOWS);
    while (source.taken < 2 * taken) await reader.read();
    await reader.cancel();
    await source.cancelled;
    expect(server.errors).toEqual([]);
  });

  it('stops an upload that the handler does not read', async () => {
    const upload = endless();
    const server = await start({ fetch: ({ body }) => (body ? new Promise(() => {}) : new Response('ok')) });
    server.fetch('/', { method: 'POST', body: upload.stream }).catch(() => {});
    await vi.waitUntil(() => upload.taken > 1 << 20, { timeout: 60_000 });
    expect(
      await settled(
        () => upload.taken,
        async () => (await server.fetch('/')).text(),
      ),
    ).toBeLessThan(FEW_WINDOWS);
  });
});

describe('an AbortSignal', () => {
  const reason = new Error('enough');

  it('stops a request before it is sent', async () => {
    const server = await start({ fetch: mirror });
    await expect(server.fetch('/', { signal: AbortSignal.abort(reason) })).rejects.toBe(reason);
    expect(server.stats().accepted).toBe(0);
  });

  it('stops a handshake with a silent server', async () => {
    const silent = createSocket('udp4').bind(0, '127.0.0.1');
    onTestFinished(() => void silent.close());
    await once(silent, 'listening');
    const aborter = new AbortController();
    silent.once('message', () => aborter.abort(reason));
    await expect(
      fetch(`https://127.0.0.1:${silent.address().port}`, { signal: aborter.signal }),
    ).rejects.toBe(reason);
  });

  it('leaves a shared handshake to the other request', async () => {
    const server = await start({ fetch: mirror });
    const aborter = new AbortController();
    const [first, second] = [server.fetch('/', { signal: aborter.signal }), server.fetch('/')];
    setImmediate(() => aborter.abort(reason));
    await expect(first).rejects.toBe(reason);
    expect((await second).status).toBe(200);
  });

  it("reaches the handler's own signal", async () => {
    const aborter = new AbortController();
    const told = deferred();
    const server = await start({
      async fetch({ signal }) {
        aborter.abort(reason);
        told.resolve(await once(signal, 'abort'));
        signal.throwIfAborted();
      },
    });
    await expect(server.fetch('/', { signal: aborter.signal })).rejects.toBe(reason);
    await told.promise;
    await server.close();
    expect(server.errors).toEqual([]);
  });

  it('fails a body that is being read', async () => {
    const source = endless();
    const server = await start({ fetch: () => new Response(source.stream) });
    const aborter = new AbortController();
    const response = await server.fetch('/', { signal: aborter.signal });
    aborter.abort(reason);
    await expect(response.arrayBuffer()).rejects.toBe(reason);
    await source.cancelled;
  });
});

describe('redirects', () => {
  it.each([
    [301, 'POST', 'GET'],
    [302, 'POST', 'GET'],
    [302, 'PUT', 'PUT'],
    [303, 'PUT', 'GET'],
    [307, 'POST', 'POST'],
    [308, 'POST', 'POST'],
  ])('%i turns %s into %s', async (status, method, expected) => {
    const server = await start({ fetch: mirror });
    const response = await fetch(
      new Request(`${server.url}/a/b?to=c&status=${status}`, { method, body: 'data' }),
      { ca },
    );
    expect(response).toMatchObject({ url: `${server.url}/a/c`, redirected: true });
    const seen = await response.json();
    const keepsBody = expected !== 'GET';
    expect([seen.method, seen.body, 'content-type' in seen.headers]).toEqual([
      expected,
      keepsBody ? 'data' : '',
      keepsBody,
    ]);
  });

  it('keep credentials within an origin only', async () => {
    const [home, away] = [await start({ fetch: mirror }), await start({ fetch: mirror })];
    const headers = { authorization: 'a', cookie: 'b', 'proxy-authorization': 'c', 'x-other': 'd' };
    const sent = async (to) => {
      const seen = await (await home.fetch(`/?to=${to}`, { headers })).json();
      return Object.keys(headers).filter((name) => name in seen.headers);
    };
    expect(await sent('/here')).toEqual(Object.keys(headers));
    expect(await sent(away.url)).toEqual(['x-other']);
  });

  it('to another origin give an opaque response with no-cors', async () => {
    const [home, away] = [await start({ fetch: mirror }), await start({ fetch: mirror })];
    const response = await home.fetch(`/?to=${away.url}`, { mode: 'no-cors' });
    expect(response).toMatchObject({ type: 'opaque', status: 0, ok: false, url: '', body: null });
  });

  it('read a location as UTF-8', async () => {
    const server = await start({ fetch: mirror });
    expect((await server.fetch(`/?to=${encodeURIComponent('/\xc3\xa9')}`)).url).toBe(`${server.url}/%C3%A9`);
  });

  it('are handed over in manual mode', async () => {
    const response = await (await start({ fetch: mirror })).fetch('/?to=/b', { redirect: 'manual' });
    expect([response.status, response.headers.get('location'), await response.text()]).toEqual([
      302,
      '/b',
      'moved',
    ]);
  });

  it.each([
    ['in error mode', '/?to=/b', () => ({ redirect: 'error' })],
    ['in a loop', '/?to=', () => ({})],
    ['to plain HTTP', '/?to=http://127.0.0.1/', () => ({})],
    [
      'when a stream would have to be sent again',
      '/?to=/b&status=307',
      () => ({ method: 'POST', body: streamOf('x') }),
    ],
  ])('fail %s', async (_, path, init) => {
    await expect((await start({ fetch: mirror })).fetch(path, init())).rejects.toEqual(
      failsWith('ERR_HTTP3_REDIRECT'),
    );
  });
});

describe('content codings', () => {
  const text = randomBytes(200_000).toString('hex');
  const encoded = async (coding, body) =>
    (await start({ fetch: () => new Response(body, { headers: { 'content-encoding': coding } }) })).fetch(
      '/',
    );

  it.each([
    ['gzip', gzipSync],
    ['deflate', deflateSync],
    ['deflate', deflateRawSync],
    ['br', (input) => brotliCompressSync(input, { params: { 1: 1 } })],
    ['deflate, GZIP', (input) => gzipSync(deflateSync(input))],
    ['unknown', (input) => input],
  ])('reads %s', async (coding, encode) => {
    expect(await (await encoded(coding, encode(text))).text()).toBe(text);
  });

  it('reads an empty body that claims one', async () => {
    expect(await (await encoded('gzip', '')).text()).toBe('');
  });

  it.each([
    ['cut short', gzipSync(text).subarray(0, 5000)],
    ['not compressed at all', text],
    ['at odds with its checksum', Buffer.concat([gzipSync(text).subarray(0, -8), Buffer.alloc(8, 1)])],
  ])('fails on a body that is %s', async (_, body) => {
    await expect((await encoded('gzip', body)).text()).rejects.toEqual(
      failsWith('ERR_HTTP3_CONTENT_ENCODING'),
    );
  });

  it('refuses a tower of codings', async () => {
    await expect(encoded(Array(6).fill('gzip').join(), 'x')).rejects.toEqual(
      failsWith('ERR_HTTP3_CONTENT_ENCODING'),
    );
  });
});

describe('the connection pool', () => {
  it('shares one connection among requests with equal options', async () => {
    const server = await start({ fetch: ({ url }) => new Response(url) });
    const paths = Array.from({ length: 256 }, (_, index) => `/${index}`);
    const texts = await Promise.all(
      paths.map(async (path) => (await server.fetch(path, { ca: [Buffer.from(ca)] })).text()),
    );
    expect(texts).toEqual(paths.map((path) => server.url + path));
    expect(server.stats().accepted).toBe(1);
    await server.fetch('/', { backend: 'dgram' });
    expect(server.stats().accepted).toBe(2);
  });

  it("does not let a later change to the caller's list of CAs into a pool", async () => {
    const server = await start({ fetch: () => new Response('trusted') });
    const { cert: stranger } = await selfSignedCertificate(['localhost']);
    const list = [stranger];
    poolFor(server.url, { ca: list });
    list.push(ca);
    await expect(server.fetch('/', { ca: [stranger] })).rejects.toMatchObject({
      code: expect.stringMatching(/^ERR_TLS_CERT_/),
    });
  });

  it('finds a server that has restarted', async () => {
    const first = await start({ fetch: () => new Response('first') });
    await (await first.fetch('/')).text();
    await first.close();
    const second = await start({ fetch: () => new Response('second'), port: first.address.port });
    expect(await (await second.fetch('/')).text()).toBe('second');
  });

  it('lets a script exit, even with a body unread, and says goodbye to the server', async () => {
    const server = await start({ onRequest: generatedFiles(), idleTimeoutMs: 600_000 });
    const script = (path) =>
      run([process.execPath, '--import', 'tsx', 'test/http/fixtures/fetch-and-exit.ts', server.url + path]);
    expect((await script('/file-1K').succeeds()).stdout).toBe('200 1024\n');
    await vi.waitUntil(() => server.stats().connections === 0, { timeout: 60_000 });
    expect((await script('/file-1G?unread').succeeds()).stdout).toBe('200\n');
    await vi.waitUntil(() => server.stats().connections === 0, { timeout: 60_000 });
  });
});
