import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { request as requestHttp1 } from 'node:https';
import { createServer } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { connect, fetch, generatedBytes, generatedFiles, serve } from '../../../src/http/index.ts';
import { makeCertificate } from '../../support/certificates.ts';
import { sha256, sha256OfStream } from '../../support/programs.ts';
import { ca, cert, deferred, endless, get, key, record, start } from '../../http3/support.ts';

describe('serve', () => {
  it('gives the handler a standard Request, and the peer', async () => {
    const seen = deferred();
    const server = await start({ fetch: (...given) => (seen.resolve(given), new Response()) });
    const { headers } = await get(await server.connect(), '/caf\xc3\xa9?a=b', { cookie: ['a=1', 'b=2'] });
    const [request, context] = await seen.promise;
    expect(request).toBeInstanceOf(Request);
    expect(request).toMatchObject({ method: 'GET', url: `${server.url}/caf%C3%A9?a=b`, body: null });
    expect(request.headers.get('cookie')).toBe('a=1; b=2');
    expect(context).toMatchObject({ protocol: 'h3', remote: { address: '127.0.0.1' } });
    expect(Math.abs(Date.parse(headers.date) - Date.now())).toBeLessThan(120_000);
  });

  it.each([
    ['throws', () => JSON.parse('secret'), 'JSON'],
    ['rejects', () => Promise.reject('secret'), 'secret'],
    ['returns nothing', () => {}, 'must return a Response'],
    ['returns a network error', () => Response.error(), 'not a valid status'],
    ['sets a control character', () => new Response('', { headers: { a: '\x01' } }), 'control character'],
  ])('answers 500 when a handler %s, and harms no other request', async (_, fault, message) => {
    const release = deferred();
    const server = await start({ fetch: ({ url }) => (url.endsWith('/bad') ? fault() : release.promise) });
    const other = server.fetch('/');
    const bad = await server.fetch('/bad');
    expect([bad.status, await bad.text()]).toEqual([500, '500 Internal Server Error\n']);
    release.resolve(new Response('fine'));
    expect(await (await other).text()).toBe('fine');
    expect(server.errors.map(String)).toEqual([expect.stringContaining(message)]);
    expect(server.stats().accepted).toBe(1);
  });

  it.each([
    ['fails', () => new Response(new ReadableStream({ pull: (c) => c.error(new Error('disk')) })), 'disk'],
    ['is too short', () => new Response('abc', { headers: { 'content-length': '4' } }), 'shorter'],
    ['is too long', () => new Response('abc', { headers: { 'content-length': '2' } }), 'longer'],
    ['is not bytes', () => new Response(new ReadableStream({ pull: (c) => c.enqueue(5) })), 'Uint8Array'],
  ])('resets a response whose body %s', async (_, fetch, message) => {
    const server = await start({ fetch });
    expect(await get(await server.connect(), '/')).toMatchObject({
      ended: false,
      error: { code: 'ERR_HTTP3_RESET' },
    });
    expect(server.errors.map(String)).toEqual([expect.stringContaining(message)]);
  });

  it('cancels the body of an answer to HEAD', async () => {
    const source = endless();
    const server = await start({ fetch: () => new Response(source.stream) });
    expect(await get(await server.connect(), '/', {}, 'HEAD')).toMatchObject({
      status: 200,
      ended: true,
      text: '',
    });
    await source.cancelled;
  });

  it('lets a handler go on reading after it has answered', async () => {
    const hash = deferred();
    const server = await start({
      fetch: ({ body }) => (hash.resolve(sha256OfStream(body)), new Response(null, { status: 202 })),
    });
    const body = randomBytes(3 << 20);
    const response = await server.fetch('/', { method: 'POST', body });
    // A response that is collected unread ends its request.
    expect([response.status, await response.text()]).toEqual([202, '']);
    expect(await hash.promise).toBe(sha256(body));
  });

  it('answers what a Request cannot express by itself', async () => {
    const server = await start({ fetch: () => new Response() });
    const client = await server.connect();
    expect((await get(client, '/', {}, 'TRACE')).status).toBe(501);
    expect((await get(client, '/', { host: 'a:99999' })).status).toBe(400);
    expect(server.errors).toEqual([]);
  });

  it('makes a certificate that its clients can trust, for localhost too', async () => {
    const server = await start({
      fetch: () => new Response('ok'),
      cert: undefined,
      key: undefined,
      hostname: 'localhost',
    });
    expect(await (await fetch(`https://localhost:${server.address.port}`, { ca: server.cert })).text()).toBe(
      'ok',
    );
  });

  it('takes key and certificate in one text, and gives their hash but not the key', async () => {
    const made = await makeCertificate();
    const server = await start({
      fetch: () => new Response(),
      cert: `\ufeff${made.key}${made.cert}`,
      key: undefined,
      http2: true,
    });
    expect([server.spkiHash, server.cert.trim()]).toEqual([made.spkiHash, made.cert.trim()]);
  });

  it.each([
    [{}, 'one handler'],
    [{ fetch() {}, onRequest() {} }, 'one handler'],
    [{ fetch() {}, key }, 'no cert'],
    [{ fetch() {}, maxHeaderSize: -1 }, 'maxHeaderSize'],
    [{ fetch() {}, maxUnidirectionalStreams: 2 }, 'at least 3'],
  ])('refuses options that cannot work (%#)', async (options, message) => {
    await expect(serve(options)).rejects.toThrow(message);
  });
});

describe('closing a server', () => {
  it('finishes the pending response, refuses the next request, and frees the port', async () => {
    const [arrived, release] = [deferred(), deferred()];
    const server = await start({ fetch: () => (arrived.resolve(), release.promise) });
    const client = await server.connect();
    const pending = get(client, '/');
    await arrived.promise;

    const closed = server.close();
    expect((await get(client, '/late')).error.code).toBe('ERR_HTTP3_REJECTED');
    const body = randomBytes(5 << 20);
    release.resolve(new Response(body));
    await closed;
    expect(sha256((await pending).body)).toBe(sha256(body));
    await start({ fetch() {}, port: server.address.port });
  });

  it('leaves a slow reader the bytes that it has acknowledged', async () => {
    const server = await start({ onRequest: generatedFiles() });
    const response = await server.fetch('/file-500K');
    await server.close();
    await expect(server.fetch('/', { handshakeTimeoutMs: 200 })).rejects.toThrow();
    expect(await sha256OfStream(response.body)).toBe(sha256(generatedBytes(0, 500 << 10)));
  });

  it('cuts off what is left at the deadline, and the client knows', async () => {
    const source = endless();
    const server = await start({ fetch: () => new Response(source.stream) });
    const response = await server.fetch('/');
    await Promise.all([
      server.close({ timeoutMs: Infinity }),
      server.close({ timeoutMs: 10 }),
      source.cancelled,
    ]);
    await expect(sha256OfStream(response.body)).rejects.toMatchObject({ code: 'ERR_HTTP3_CLOSED' });
  });

  it('does not wait for an idle client that has vanished', async () => {
    const server = await start({ onRequest: generatedFiles(), idleTimeoutMs: 600_000 });
    const client = await connect(server.url, { ca, idleTimeoutMs: 600_000 });
    const request = client.request({ path: '/file-0' });
    request.end();
    await record(request).done;
    await new Promise(setImmediate);
    client.connection.socket.close();
    await server.close({ timeoutMs: Infinity });
    expect(server.stats().connections).toBe(0);
    client.destroy();
  });
});

describe('the http2 option', () => {
  function overHttp2(server, path, body) {
    const session = connectHttp2(server.url, { ca });
    onTestFinished(() => session.destroy());
    const stream = session.request({ ':path': path, ':method': body ? 'POST' : 'GET' }).end(body);
    return once(stream, 'response').then(([headers]) => ({ status: headers[':status'], headers, stream }));
  }

  function overHttp1(server, path, body) {
    const request = requestHttp1(server.url + path, { ca, method: body ? 'POST' : 'GET' }).end(body);
    return once(request, 'response').then(([stream]) => ({
      status: stream.statusCode,
      headers: stream.headers,
      stream,
    }));
  }

  it.each([
    ['example.test:8443', undefined, 8443],
    ['example.test', undefined, 443],
    ['[2001:db8::1]', undefined, 443],
    ['[2001:db8::1]:444', undefined, 444],
    ['example.test:99999', undefined, 'own'],
    ['bad host', undefined, 'own'],
    ['example.test:8443', 9443, 9443],
  ])('tells a client that asked for %s, with altSvcPort %s, of port %s', async (host, altSvcPort, port) => {
    const server = await start({ fetch: () => new Response(), http2: true, altSvcPort });
    const request = requestHttp1(server.url, {
      ca,
      servername: 'localhost',
      headers: { host },
      agent: false,
    });
    const [{ headers }] = await once(request.end(), 'response');
    expect(headers['alt-svc']).toBe(`h3=":${port === 'own' ? server.address.port : port}"; ma=86400`);
  });

  it.each([
    [{ altSvcPort: 443 }, 'altSvcPort needs http2'],
    [{ altSvcPort: 0, http2: true }, 'altSvcPort must be a whole number from 1 to 65535'],
  ])('refuses %j', async (options, message) => {
    await expect(serve({ fetch: () => new Response(), ...options })).rejects.toThrow(message);
  });

  describe.each([
    ['h2', overHttp2],
    ['http/1.1', overHttp1],
  ])('over %s', (protocol, send) => {
    it('runs the same handler, and points to HTTP/3', async () => {
      const fetch = ({ body, url }, context) =>
        new Response(body, {
          headers: [
            ['x-seen', `${context.protocol} ${url}`],
            ['set-cookie', 'a'],
            ['set-cookie', 'b'],
          ],
        });
      const server = await start({ fetch, http2: true });
      const body = randomBytes(3 << 20);
      const { headers, stream } = await send(server, '/a?b', body);
      expect(headers).toMatchObject({
        'alt-svc': `h3=":${server.address.port}"; ma=86400`,
        'x-seen': `${protocol} ${server.url}/a?b`,
        'set-cookie': ['a', 'b'],
      });
      expect(await sha256OfStream(stream)).toBe(sha256(body));
      expect((await server.fetch('/')).headers.get('x-seen')).toBe(`h3 ${server.url}/`);
    });

    it('finishes a download while the server closes', async () => {
      const server = await start({ onRequest: generatedFiles(), http2: true });
      const { stream } = await send(server, '/file-20M');
      const [hash] = await Promise.all([sha256OfStream(stream), server.close({ timeoutMs: Infinity })]);
      expect(hash).toBe(sha256(generatedBytes(0, 20 << 20)));
    });

    it('answers 500 for a handler that throws', async () => {
      const server = await start({ fetch: () => Promise.reject(new Error('bug')), http2: true });
      expect((await send(server, '/')).status).toBe(500);
      expect(server.errors).toHaveLength(1);
    });

    it('fails a response that is abandoned', async () => {
      const started = deferred();
      const onRequest = (stream) => (
        stream.write(Buffer.from('part')),
        started.promise.then(() => stream.abort())
      );
      const { stream } = await send(await start({ onRequest, http2: true }), '/');
      started.resolve();
      await expect(sha256OfStream(stream)).rejects.toThrow();
    });

    it("cancels the handler's body when the client leaves", async () => {
      const source = endless();
      const server = await start({ fetch: () => new Response(source.stream), http2: true });
      (await send(server, '/')).stream.destroy();
      await source.cancelled;
      expect(server.errors).toEqual([]);
    });

    it('never takes part of an upload for the whole', async () => {
      const reading = deferred();
      const fetch = (request) => (
        reading.resolve({ text: request.text().catch((error) => error) }),
        new Promise(() => {})
      );
      const server = await start({ fetch, http2: true });
      const client =
        protocol === 'h2'
          ? connectHttp2(server.url, { ca })
          : requestHttp1(server.url, { ca, method: 'POST' });
      const upload = protocol === 'h2' ? client.request({ ':method': 'POST' }) : client;
      upload.on('error', () => {}).write('part');
      const { text } = await reading.promise;
      client.destroy();
      expect(await text).toMatchObject({ code: 'ERR_HTTP3_RESET' });
    });
  });

  it('gives an idle HTTP/1.1 connection a minute', async () => {
    const { headers } = await overHttp1(await start({ fetch: () => new Response(), http2: true }), '/');
    expect(headers['keep-alive']).toBe('timeout=60');
  });

  it('names the TCP port that is taken, and lets the UDP port go', async () => {
    const occupant = createServer().listen(0, '127.0.0.1');
    onTestFinished(() => void occupant.close());
    await once(occupant, 'listening');
    const { port } = occupant.address();
    await expect(serve({ fetch() {}, cert, key, port, http2: true })).rejects.toThrow(`TCP port ${port}`);
    await start({ fetch() {}, port });
  });
});
