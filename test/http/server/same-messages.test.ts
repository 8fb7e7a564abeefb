/** A differential test: what a handler and a client see does not depend on the protocol between them. */
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { fetchHandler, staticFiles } from '../../../src/http/index.ts';
import { scratchFolder } from '../../support/programs.ts';
import { clientFor, PROTOCOLS } from '../clients.ts';
import { start } from '../../http3/support.ts';

const bytes = (text) => Buffer.from(text, 'latin1');
const HIGH = 'caf\xc3\xa9 \xe9\xff\xa0';
const LARGE = randomBytes(300_000).toString('latin1');
const many = (count) => Object.fromEntries(Array.from({ length: count }, (_, at) => [`x-${at}`, 'v']));

/** Requires one outcome of all three protocols, and returns it with what `onError` was told. */
async function outcome(onRequest, request) {
  const server = await start({ onRequest, http2: true });
  const outcomes = {};
  for (const protocol of PROTOCOLS) {
    const response = await (await clientFor(protocol, server)).ask(request);
    outcomes[protocol] = { response, errors: server.errors.splice(0).map((error) => error.message) };
  }
  expect(outcomes).toEqual({ h3: outcomes.h3, h2: outcomes.h3, 'http/1.1': outcomes.h3 });
  return outcomes.h3;
}

function describeStream(stream) {
  const { method, authority, path, headers } = stream;
  const seen = { method, url: `https://${authority}${path}`, headers, body: '' };
  stream.onData = (data, start, end) =>
    (seen.body += Buffer.from(data.subarray(start, end)).toString('latin1'));
  stream.onTrailers = (trailers) => (seen.trailers = trailers);
  stream.onEnd = () => reply(200, {}, [JSON.stringify(seen, sorted)])(stream);
}

const sorted = (_, value) =>
  typeof value === 'object' && !Array.isArray(value)
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => a.localeCompare(b)))
    : value;

const describeRequest = fetchHandler(async (request) => {
  const { method, url } = request;
  const body = request.body && Buffer.from(await request.arrayBuffer()).toString('latin1');
  return new Response(
    bytes(JSON.stringify({ method, url, headers: Object.fromEntries(request.headers), body })),
  );
});

const reply =
  (status, headers, chunks = [], trailers = undefined) =>
  (stream) => {
    stream.respond(status, headers);
    for (const chunk of chunks) stream.write(bytes(chunk));
    stream.end(trailers);
  };

/** A response whose chunks come in separate turns. An Error among them fails it. */
const slowly = (chunks, headers) =>
  fetchHandler(() => {
    const rest = [...chunks];
    const pull = async (controller) => {
      await new Promise((resolve) => setTimeout(resolve, 5));
      if (rest[0] instanceof Error) throw rest[0];
      if (rest.length > 0) controller.enqueue(rest.shift());
      else controller.close();
    };
    return new Response(new ReadableStream({ pull }), { headers });
  });

describe('a handler sees the same request', () => {
  const see = async (handler, request) => JSON.parse((await outcome(handler, request)).response.body);
  const headers = (sent, seen = sent) => [{ headers: sent }, { headers: seen }];

  it.each([
    [
      'its host',
      { headers: { host: 'a.test:8' }, path: '//b?c' },
      { url: 'https://a.test:8//b?c', headers: { host: 'a.test:8' } },
    ],
    [
      'repeated fields',
      ...headers({ a: ['1', '2'], cookie: ['a=1', 'b=2'] }, { a: '1, 2', cookie: 'a=1; b=2' }),
    ],
    ['high bytes and empty values', ...headers({ a: HIGH, b: '', constructor: 'c' })],
    ['1,500 fields', ...headers(many(1500))],
    ['a field of 40,000 bytes', ...headers({ a: 'x'.repeat(40_000) })],
    ['te: trailers', ...headers({ te: 'trailers' })],
    ['an unknown expectation', ...headers({ expect: 'luck' })],
    ['a body of no stated length', { body: LARGE }, { method: 'POST', body: LARGE }],
    ['a body of stated length', { body: 'abc', headers: { 'content-length': 3 } }, { body: 'abc' }],
    ['an empty body', { body: '' }, { body: '' }],
    ['a body on DELETE', { method: 'DELETE', body: 'abc' }, { method: 'DELETE', body: 'abc' }],
    ['a body on OPTIONS', { method: 'OPTIONS', body: 'abc' }, { body: 'abc' }],
  ])('with %s', async (_, request, expected) => {
    expect(await see(describeStream, request)).toMatchObject(expected);
    expect(await see(describeRequest, request)).toMatchObject(expected);
  });

  it.each(['h3', 'h2'])('with raw bytes in its path, which node:http refuses, over %s', async (protocol) => {
    for (const [onRequest, url] of [
      [describeStream, 'https://a/caf\xc3\xa9?\xff'],
      [describeRequest, 'https://a/caf%C3%A9?%FF'],
    ]) {
      const { ask } = await clientFor(protocol, await start({ onRequest, http2: true }));
      const { body } = await ask({ path: '/caf\xc3\xa9?\xff', headers: { host: 'a' } });
      expect(JSON.parse(body).url).toBe(url);
    }
  });

  it('with a body on GET, which a Request has no place for', async () => {
    expect((await see(describeStream, { method: 'GET', body: LARGE })).body).toBe(LARGE);
    expect((await see(describeRequest, { method: 'GET', body: 'abc' })).body).toBe(null);
  });

  it('with trailers', async () => {
    const { trailers } = await see(describeStream, { body: 'abc', trailers: { a: ['1', HIGH] } });
    expect(trailers).toEqual({ a: `1, ${HIGH}` });
  });

  it('for OPTIONS *', async () => {
    expect((await see(describeStream, { method: 'OPTIONS', path: '*' })).url).toMatch(/\d\*$/);
  });
});

describe('a client sees the same response', () => {
  const length = (count) => ({ 'content-length': String(count) });
  const disposition = { ...length(1), 'content-disposition': HIGH };

  it.each([
    ['with high bytes', reply(200, { a: HIGH }, [HIGH]), { headers: { a: HIGH, date: 'now' }, body: HIGH }],
    ['with high bytes and no body', reply(204, { a: HIGH }), { headers: { a: HIGH } }],
    ['with a file name', reply(200, disposition, ['a']), { headers: disposition, body: 'a' }],
    [
      'with repeated fields',
      reply(200, { etag: ['a', 'b'], 'set-cookie': ['c', 'd'], e: '' }),
      { headers: { etag: 'a, b', 'set-cookie': ['c', 'd'], e: '' } },
    ],
    ['with 990 fields', reply(200, many(990)), { headers: many(990) }],
    ['with its own date', reply(200, { date: 'then' }), { headers: { date: 'then' } }],
    [
      'without fields of the connection',
      reply(200, { 'transfer-encoding': 'gzip', upgrade: 'a', te: 'b' }, ['a']),
      { body: 'a' },
    ],
    ['with empty chunks', reply(200, {}, ['', 'a', '', LARGE]), { body: `a${LARGE}` }],
    ['with a length of 0', reply(200, length(0)), { headers: length(0), body: '' }],
    [
      'with trailers',
      reply(200, {}, ['a'], { b: ['1', HIGH], etag: ['2', '3'] }),
      { trailers: { b: `1, ${HIGH}`, etag: '2, 3' } },
    ],
    ['for 204', reply(204, length(3), ['abc']), { status: 204, body: '' }],
    ['for 205', reply(205, length(3), ['abc']), { status: 205, body: '' }],
    ['for 304', reply(304, length(3), ['abc']), { status: 304, headers: length(3), body: '' }],
    ['for an unknown status', reply(599, {}, ['a']), { status: 599, body: 'a' }],
    ['from a stream of strings', slowly(['é', '', bytes('b')], length(3)), { body: '\xc3\xa9b' }],
    ['from a slow stream', slowly([bytes('a'), bytes('bc')], length(3)), { body: 'abc' }],
  ])('%s', async (_, handler, response) => {
    expect(await outcome(handler)).toMatchObject({ response, errors: [] });
  });

  it('for HEAD', async () => {
    const { response } = await outcome(reply(200, { ...length(3), a: HIGH }, ['abc']), { method: 'HEAD' });
    expect(response).toMatchObject({ headers: { ...length(3), a: HIGH }, body: '' });
  });

  it('after 1xx responses, with one 100 for a client that expects it', async () => {
    const handler = (stream) => {
      stream.respond(100);
      stream.respond(103, { link: ['</a>', HIGH] });
      stream.respond(199);
      describeStream(stream);
    };
    const { response } = await outcome(handler, { headers: { expect: '100-Continue' }, body: 'a' });
    expect(response.informational).toEqual([
      [100, {}],
      [103, { link: `</a>, ${HIGH}` }],
      [199, {}],
    ]);
  });

  it('before its upload has been read', async () => {
    const { response } = await outcome(
      fetchHandler(() => new Response('no', { status: 413 })),
      { body: LARGE },
    );
    expect(response).toMatchObject({ status: 413, body: 'no' });
  });

  it('when its header is too large', async () => {
    const server = await start({ onRequest: describeStream, http2: true, maxHeaderSize: 1000 });
    // Our HTTP/3 client would refuse to send this, and the session's own tests cover the server's answer.
    for (const protocol of ['h2', 'http/1.1']) {
      const { ask } = await clientFor(protocol, server);
      expect((await ask({ headers: many(25) })).status).toBe(431);
      expect((await ask({ headers: many(15) })).status).toBe(200);
    }
  });

  it.each([
    ['throws', () => JSON.parse('{'), 'JSON'],
    ['throws from onData', (stream) => void (stream.onData = () => JSON.parse('{')), 'JSON'],
    ['gives a bad field', reply(200, { a: '\n' }), 'line break'],
    ['returns no Response', fetchHandler(() => 'a'), 'must return a Response'],
  ])('when the handler %s', async (_, handler, message) => {
    expect(await outcome(handler, { body: LARGE })).toMatchObject({
      response: { status: 500, body: '500 Internal Server Error\n' },
      errors: [expect.stringContaining(message)],
    });
  });

  it.each([
    ['is too short', slowly([bytes('a')], length(2)), 'shorter'],
    ['goes on after its length', slowly([bytes('ab'), bytes('c')], length(2)), 'longer'],
    ['goes on after a length of 0', slowly([bytes('a')], length(0)), 'longer'],
    ['fails part-way', slowly([bytes('a'), new Error('disk')]), 'disk'],
    ['fails after its last byte', slowly([bytes('a'), new Error('hash')], length(1)), 'hash'],
    ['is not bytes', slowly([5]), 'Uint8Array'],
    ['is written as text', (stream) => void stream.write('a'), 'Uint8Array'],
  ])('namely a failure, when the body %s', async (_, handler, message) => {
    expect(await outcome(handler)).toEqual({
      response: 'failed',
      errors: [expect.stringContaining(message)],
    });
  });

  const root = scratchFolder();
  writeFileSync(join(root, 'é.bin'), bytes(LARGE));
  const path = '/%C3%A9.bin';

  it.each([
    [{ path }, { status: 200, body: LARGE }],
    [
      { path, method: 'HEAD' },
      { headers: length(LARGE.length), body: '' },
    ],
    [
      { path, headers: { range: 'bytes=5-5' } },
      { status: 206, body: LARGE[5] },
    ],
    [{ path, headers: { range: 'bytes=999999-' } }, { status: 416 }],
    [{ path, headers: { 'if-none-match': '*' } }, { status: 304 }],
    [{ path, body: LARGE }, { status: 405 }],
    [
      { path: '/missing', method: 'HEAD' },
      { status: 404, body: '' },
    ],
  ])('from static files (%#)', async (request, response) => {
    expect(await outcome(staticFiles(root), request)).toMatchObject({ response, errors: [] });
  });
});
