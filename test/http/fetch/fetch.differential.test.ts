/** Each call is made with Node's fetch, over HTTP/1.1, and with ours, to the same handler on the same port. */
import { createHash, randomBytes } from 'node:crypto';
import { openAsBlob, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import zlib from 'node:zlib';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { fetch as ourFetch, serve } from '../../../src/http/index.ts';
import { ca, cert, key } from '../../http3/support.ts';

// Node's fetch has no `ca` option.
vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');

// From Node 26 on it would choose HTTP/2, which has no status text. Its first call makes the dispatcher.
await globalThis.fetch('data:,');
const DISPATCHER = Symbol.for('undici.globalDispatcher.2');
if (globalThis[DISPATCHER])
  globalThis[DISPATCHER] = new globalThis[DISPATCHER].constructor({ allowH2: false });

const IS_NEW_NODE = parseInt(process.versions.node) >= 24;
const TEXT = randomBytes(100_000).toString('hex');
const GZIP = zlib.gzipSync(TEXT);
const TRANSPORT_FIELDS = [
  'alt-svc',
  'connection',
  'date',
  'host',
  'keep-alive',
  'transfer-encoding',
  'user-agent',
];
const comparable = (headers) => [...headers].filter(([name]) => !TRANSPORT_FIELDS.includes(name)).sort();
const anyBoundary = (text) => text.replace(/undici-\d+/g, 'boundary');

const canned = [];
let misdirected = 0;
const ROUTES = {
  canned(stream, query) {
    const { status = 200, headers, body = '' } = canned[query.get('id')];
    stream.respond(status, { 'content-length': body.length, ...headers });
    stream.write(Buffer.from(body));
    stream.end();
  },
  mirror(stream, _, body) {
    const { method, path, headers } = stream;
    const seen = JSON.stringify({ method, path, headers: comparable(Object.entries(headers)), body });
    stream.respond(200, { 'content-length': Buffer.byteLength(anyBoundary(seen)) });
    stream.write(Buffer.from(anyBoundary(seen)));
    stream.end();
  },
  hops(stream, query) {
    const left = +query.get('left');
    stream.respond(left ? 302 : 200, { location: `/hops?left=${left - 1}`, 'content-length': 0 });
    stream.end();
  },
  misdirected(stream) {
    stream.respond(misdirected++ % 2 ? 200 : 421, { 'content-length': 0 });
    stream.end();
  },
  silent() {},
  partial: (stream) => void stream.write(Buffer.from('part')),
  cut(stream) {
    stream.write(Buffer.from('part'));
    setTimeout(() => stream.abort(), 20);
  },
};

function onRequest(stream) {
  const { pathname, searchParams } = new URL(stream.path, 'https://any');
  let body = '';
  stream.onData = (bytes, start, end) => (body += Buffer.from(bytes.subarray(start, end)).toString('latin1'));
  stream.onEnd = () => (ROUTES[pathname.slice(1)] ?? ROUTES.mirror)(stream, searchParams, body);
}

const servers = await Promise.all([0, 1].map(() => serve({ cert, key, http2: true, onRequest })));
afterAll(() => Promise.all(servers.map((server) => server.close({ timeoutMs: 0 }))));
const [HOME, AWAY] = servers.map((server) => server.url);

const answer = (response) => `${HOME}/canned?id=${canned.push(response) - 1}`;
const moved = (status, location, headers) => answer({ status, headers: { location, ...headers } });
const post = (body, init) => ({ method: 'POST', body, duplex: 'half', ...init });
const streamOf = (...chunks) => ReadableStream.from(chunks);
const failure = (error) => ({ failed: error?.name ?? error });

async function summary(value) {
  if (!(value instanceof Response)) return value;
  const { status, statusText, ok, url, redirected, type, headers, body } = value;
  const text = await value.text().catch(failure);
  // Node's HTTP/1.1 server makes up this phrase for a status that has none.
  return {
    status,
    statusText: statusText.replace('unknown', ''),
    ok,
    url,
    redirected,
    type,
    headers: comparable(headers),
    hasBody: !!body,
    text,
  };
}

const ours = (input, init) => ourFetch(input, Object.assign(init ?? {}, { ca }));
const outcome = (call, fetch) => Promise.resolve(call(fetch)).then(summary, failure);

/** `expected` guards against a row in which both fail for a reason that the row did not mean. */
function agree(rows, expected = 'succeeds') {
  it.each(Object.entries(rows))(`%s ${expected}`, async (_, call) => {
    const reference = await outcome(call, globalThis.fetch);
    expect(await outcome(call, ours)).toEqual(reference);
    expect(!!(reference?.failed ?? reference?.text?.failed)).toBe(expected === 'fails');
  });
}

const each = (items, row) => Object.fromEntries(items.map(row));

function form() {
  const data = new FormData();
  data.append('a "name"\n', 'é\nb\r');
  data.append('file', new File(['abc'], 'é"\n.txt', { type: 'text/plain' }));
  data.append('blob', new Blob([TEXT, TEXT]));
  return data;
}

const BODIES = {
  'a string': () => 'é=1',
  'an empty string': () => '',
  'a number': () => 0,
  'an object': () => ({}),
  'an ArrayBuffer': () => Uint8Array.of(1, 2).buffer,
  'part of a buffer': () => new DataView(Uint8Array.of(1, 2, 3, 4).buffer, 1, 2),
  'a Blob': () => new Blob([TEXT, 'a', TEXT], { type: 'a/b' }),
  'an empty Blob': () => new Blob([]),
  'a file': () => openAsBlob('package.json'),
  URLSearchParams: () => new URLSearchParams({ a: 'b é' }),
  FormData: form,
  'empty FormData': () => new FormData(),
};
const STREAMS = {
  'a stream': () => streamOf(Buffer.from('a'), new Uint8Array(0), Buffer.from('b')),
  'a stream of strings': () => streamOf('a', 'é'),
  'a Readable': () => Readable.from(['a', Buffer.from('b')]),
  'a generator': async function* () {
    yield Buffer.from('a');
  },
};

describe('arguments', () => {
  agree({
    'a URL': (fetch) => fetch(new URL(`${HOME}/é b?é#c`)),
    'an object with toString': (fetch) => fetch({ toString: () => HOME }),
    'a Request as init': (fetch) =>
      fetch(HOME, new Request('https://a.test', post('x', { headers: { a: 'b' } }))),
    'an inherited init': (fetch) => fetch(HOME, Object.create(post('x'))),
    'init over a Request': (fetch) =>
      fetch(new Request(HOME, post('x')), { method: 'PUT', headers: { a: 'b' } }),
    'a null body over a Request': (fetch) => fetch(new Request(HOME, post('x')), { body: null }),
    "a Request's referrer": (fetch) => fetch(new Request(HOME, { referrer: `${HOME}/a` })),
    'an unknown option that contains itself': (fetch) => {
      const extra = {};
      return fetch(HOME, { extra: Object.assign(extra, { extra }) });
    },
    'using up a Request': async (fetch) => {
      const requests = ['x', streamOf('x')].map((body) => new Request(HOME, post(body)));
      for (const request of requests) await (await fetch(request)).text();
      return requests.map((request) => request.bodyUsed);
    },
    ...each(['get', 'HEAD', 'post', 'PUT', 'PATCH', 'DELETE', 'OPTIONS', 'PROPFIND'], (method) => [
      method,
      (fetch) => fetch(HOME, { method }),
    ]),
  });
  agree(
    {
      'a relative URL': (fetch) => fetch('/a'),
      'a URL with credentials': (fetch) => fetch(HOME.replace('//', '//a:b@')),
      'GET with a body': (fetch) => fetch(HOME, { body: 'x' }),
      'keepalive with a stream': (fetch) => fetch(HOME, post(streamOf('x'), { keepalive: true })),
      'a wrong duplex': (fetch) => fetch(HOME, post('x', { duplex: 'full' })),
      'a wrong signal': (fetch) => fetch(HOME, { signal: 1 }),
      ...each(['CONNECT', 'trace', 'a b'], (method) => [method, (fetch) => fetch(HOME, { method })]),
    },
    'fails',
  );

  it('takes null for init, and refuses a string', async () => {
    expect(await (await ourFetch('data:,a', null)).text()).toBe('a');
    await expect(ourFetch('data:,a', 'POST')).rejects.toThrow(TypeError);
  });
});

describe('request headers', () => {
  const withInit = (init) => [JSON.stringify(init), (fetch) => fetch(HOME, { ...init })];
  const withHeaders = (headers) => withInit({ headers });
  const policies = ['', 'origin', 'unsafe-url', 'strict-origin'];
  agree({
    ...each(
      [
        { accept: 'a', 'accept-language': 'b', 'accept-encoding': 'c', 'sec-fetch-mode': 'd' },
        { host: 'other.test', cookie: 'a=1; b=2', origin: 'https://a.test', referer: 'x', te: 'trailers' },
        { connection: 'close', empty: '', latin: 'caf\xe9' },
        { range: 'bytes=0-1' },
        { range: 'bytes=0-1', 'accept-encoding': 'gzip' },
        { 'if-none-match': '"a"' },
        { 'content-length': '0' },
        { 'content-length': '5' },
      ],
      withHeaders,
    ),
    ...each(['no-store', 'reload', 'no-cache', 'force-cache'], (cache) => withInit({ cache })),
    ...each(['no-cors', 'same-origin'], (mode) => withInit({ mode })),
    ...each(policies, (referrerPolicy) => withInit({ referrer: 'https://a.test/b?c#d', referrerPolicy })),
  });
  agree(
    each(
      [
        { 'transfer-encoding': 'chunked' },
        { upgrade: 'a' },
        { 'keep-alive': 'a' },
        { expect: 'a' },
        { a: '\x01' },
      ],
      withHeaders,
    ),
    'fails',
  );
});

describe('a body', () => {
  for (const [name, body] of Object.entries({ ...BODIES, ...STREAMS })) {
    const again = moved(307, '/');
    agree({
      [name]: async (fetch) => fetch(HOME, post(await body())),
      [`${name} in a Request`]: async (fetch) => fetch(new Request(HOME, post(await body()))),
    });
    // Node sends a form again under a boundary that its content-type does not name, and cannot always resend bytes.
    if (/FormData|buffer/i.test(name)) continue;
    agree(
      {
        [`${name} after a 307`]: async (fetch) => fetch(again, post(await body())),
        [`${name} in a Request after a 307`]: async (fetch) => fetch(new Request(again, post(await body()))),
      },
      name in STREAMS ? 'fails' : 'succeeds',
    );
  }
  const sized = (body, length) => post(body, { headers: { 'content-length': length } });
  agree({ 'a stream with its length': (fetch) => fetch(HOME, sized(streamOf('ab'), '2')) });
  agree(
    {
      'a body below its length': (fetch) => fetch(HOME, sized('ab', '3')),
      'a length that is no number': (fetch) => fetch(HOME, sized('ab', 'x')),
      'a stream of numbers': (fetch) => fetch(HOME, post(streamOf(1))),
      'a stream that fails': (fetch) =>
        fetch(HOME, post(new ReadableStream({ pull: (c) => c.error(new Error()) }))),
    },
    'fails',
  );

  it('that is a form is whole after a 307', async () => {
    const first = await (await ours(HOME, post(form()))).json();
    expect(await (await ours(new Request(moved(307, '/'), post(form())))).json()).toEqual(first);
  });

  it('that is a file is sent as it is on disk', async () => {
    const { body } = await (await ours(HOME, post(await openAsBlob('package.json')))).json();
    expect(body).toBe(readFileSync('package.json', 'latin1'));
  });
});

describe('a redirect', () => {
  const headers = { authorization: 'a', cookie: 'b', 'proxy-authorization': 'c', 'content-language': 'd' };
  const row = (url, init) => (fetch) => fetch(url, { ...init });
  for (const status of [300, 301, 302, 303, 307, 308]) {
    const url = moved(status, '/a#b');
    agree(
      each(['POST', 'PUT'], (method) => [`${status} of ${method}`, row(url, { method, body: 'x', headers })]),
    );
  }
  agree({
    'to another origin': row(moved(302, AWAY), { headers }),
    'there and back': row(moved(302, moved(302, HOME).replace(HOME, AWAY)), { headers }),
    'with no location': row(moved(302)),
    'with UTF-8 in its location': row(moved(302, '/\xc3\xa9')),
    'in manual mode': row(moved(302, '/'), { redirect: 'manual' }),
    '20 times': row(`${HOME}/hops?left=20`),
  });
  agree(
    {
      '21 times': row(`${HOME}/hops?left=21`),
      'in error mode': row(moved(302), { redirect: 'error' }),
      'to another origin with same-origin': row(moved(302, AWAY), { mode: 'same-origin' }),
      'to data:': row(moved(302, 'data:,a')),
      'to no URL': row(moved(302, 'https://[')),
      'to credentials': row(moved(302, AWAY.replace('//', '//a:b@'))),
    },
    'fails',
  );
});

describe('a response', () => {
  const url = answer({ headers: { 'set-cookie': ['a=1', 'b=2'], twice: ['a', 'b'] }, body: 'text' });
  const withStatus = (status) => {
    const target = answer({ status });
    return [`status ${status}`, (fetch) => fetch(target)];
  };
  agree({
    ...each([201, 204, 205, 299, 304, 401, 404, 500, 600, 999], withStatus),
    'after a 421': (fetch) => fetch(`${HOME}/misdirected`),
    'a clone of a clone': async (fetch) => (await fetch(url)).clone().clone(),
    'the original of a clone': async (fetch) => {
      const response = await fetch(url);
      return [await summary(response.clone()), await summary(response), response.bodyUsed];
    },
    'the type of its Blob': async (fetch) =>
      (await (await fetch(answer({ headers: { 'content-type': 'A/b' } }))).blob()).type,
    'data:': (fetch) => fetch('data:a/b;base64,w6k=#c'),
    'blob:': async (fetch) => (await fetch(URL.createObjectURL(new Blob(['a'])))).text(),
  });
  agree(
    {
      ...each([407], withStatus),
      'changing its headers': async (fetch) => (await fetch(url)).headers.set('a', 'b'),
      "changing a clone's headers": async (fetch) => (await fetch(url)).clone().headers.delete('twice'),
      'reading it twice': (fetch) =>
        fetch(url).then((response) => response.text().then(() => response.text())),
      'that is cut off': (fetch) => fetch(`${HOME}/cut`).then((response) => response.text()),
      ...each(['file:///a', 'about:blank', 'ftp://127.0.0.1/', 'data:a'], (other) => [
        other,
        (fetch) => fetch(other),
      ]),
    },
    'fails',
  );
});

describe('a content coding', () => {
  const row = (coding, ...parts) => {
    const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
    const url = answer({ headers: { 'content-encoding': coding }, body });
    return (fetch) => fetch(url);
  };
  const unfinished = { finishFlush: zlib.constants.Z_SYNC_FLUSH };
  const brotli = zlib.brotliCompressSync(TEXT, { params: { 1: 1 } });
  agree({
    gzip: row('X-Gzip', GZIP),
    'gzip twice over': row('gzip', GZIP, GZIP),
    'gzip and a newline': row('gzip', GZIP, '\n'),
    'gzip and zeros': row('gzip', GZIP, '\0\0\0'),
    'gzip with no checksum': row('gzip', GZIP.subarray(0, -8)),
    'gzip with no length': row('gzip', GZIP.subarray(0, -3)),
    'gzip with no last block': row('gzip', zlib.gzipSync(TEXT, unfinished)),
    'gzip that swells': row('gzip', zlib.gzipSync('a'.repeat(1 << 20))),
    'deflate and more': row('deflate', zlib.deflateSync(TEXT), 'more'),
    'deflate with no checksum': row('deflate', zlib.deflateSync(TEXT).subarray(0, -4)),
    'raw deflate': row('deflate', zlib.deflateRawSync(TEXT)),
    'raw deflate with no last block': row('deflate', zlib.deflateRawSync(TEXT, unfinished)),
    br: row('br', brotli),
    'br and more': row('br', brotli, 'more'),
    zstd: row('zstd', zlib.zstdCompressSync?.(TEXT) ?? 'left as it is'),
    'two of them': row('gzip , deflate', zlib.deflateSync(GZIP)),
    'an unknown one among them': row('identity, gzip', 'left as it is'),
    ...each(['gzip', 'deflate', 'br'], (coding) => [`empty ${coding}`, row(coding)]),
  });
  agree(
    {
      'gzip that is not': row('gzip', TEXT),
      'br that is not': row('br', Buffer.alloc(99, 0xff)),
    },
    'fails',
  );
});

describe('integrity', () => {
  const url = answer({ headers: { 'content-encoding': 'gzip' }, body: GZIP });
  const hash = (name, text = TEXT, encoding = 'base64') =>
    `${name}-${createHash(name).update(text).digest(encoding)}`;
  const row = (integrity, init) => (fetch) => fetch(url, { integrity, ...init });
  agree({
    ...each(['sha256', 'sha384', 'sha512'], (name) => [name, row(hash(name))]),
    base64url: row(hash('sha512', TEXT, 'base64url')),
    'a wrong weak hash': row(`${hash('sha256', '')} ${hash('sha512')}`),
    'one of two': row(`${hash('sha256', '')} ${hash('sha256')}`),
    'an unknown kind': row(hash('md5', '')),
  });
  agree(
    {
      'a wrong hash': row(hash('sha256', '')),
      'a wrong strong hash': row(`${hash('sha256')} ${hash('sha512', '')}`),
      'no body': row(hash('sha256'), { method: 'HEAD' }),
    },
    'fails',
  );
});

describe('an abort', () => {
  const whole = answer({ body: 'text' });
  const encoded = answer({ headers: { 'content-encoding': 'gzip' }, body: GZIP });
  const soon = () => AbortSignal.timeout(30);
  const afterHead = (url, read) => async (fetch) => {
    const aborter = new AbortController();
    const response = await fetch(url, { signal: aborter.signal });
    await sleep(20);
    aborter.abort();
    return read(response);
  };
  const firstChunk = (response) => response.body.getReader().read();
  agree(
    {
      'before the call': (fetch) => fetch(HOME, { signal: AbortSignal.abort('why') }),
      'of data:': (fetch) => fetch('data:,a', { signal: AbortSignal.abort() }),
      'while the header is awaited': (fetch) => fetch(`${HOME}/silent`, { signal: soon() }),
      "by a Request's signal": (fetch) => fetch(new Request(`${HOME}/silent`, { signal: soon() })),
      'by the signal of a Request as init': (fetch) =>
        fetch(`${HOME}/silent`, new Request(HOME, { signal: soon() })),
      'during an upload': (fetch) => fetch(HOME, post(new ReadableStream(), { signal: soon() })),
      'during an integrity check': (fetch) =>
        fetch(`${HOME}/partial`, { integrity: 'sha256-a', signal: soon() }),
      'during a read': async (fetch) => (await fetch(`${HOME}/partial`, { signal: soon() })).text(),
      'of a part that is unread': afterHead(`${HOME}/partial`, firstChunk),
      'of a whole body that is unread': afterHead(whole, (response) => response.text()),
      'of an encoded body that is unread': afterHead(encoded, firstChunk),
    },
    'fails',
  );
});

describe.runIf(IS_NEW_NODE)("where Node's releases differ, the newer", () => {
  const referrer = 'https://a.test/b';
  const withPolicy = moved(302, '/', { 'referrer-policy': 'no-referrer' });
  agree({
    'no-referrer': (fetch) => fetch(HOME, { referrer, referrerPolicy: 'no-referrer' }),
    "a redirect's referrer policy": (fetch) => fetch(withPolicy, { referrer }),
    'an empty query': (fetch) => fetch(`${HOME}/a?#b`),
    'a referrer that stays in its origin': (fetch) =>
      fetch(HOME, { referrer, referrerPolicy: 'same-origin' }),
  });
});
