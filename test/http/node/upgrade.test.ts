import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { get } from 'node:https';
import { Duplex, PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import { Server as SocketIo } from 'socket.io';
import { io as connectIo } from 'socket.io-client';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { nodeHandler } from '../../../src/http/index.ts';
import { ca, deferred, settled, start } from '../../http3/support.ts';
import { clientFor, PROTOCOLS } from '../clients.ts';

const VERSION = { 'sec-websocket-version': '13' };
const UPGRADE = { connection: 'Upgrade', upgrade: 'websocket', 'sec-websocket-key': `${'A'.repeat(22)}==` };
const SWITCHING = 'HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n';

const plain = () => new Response('plain');
const startPlain = (options) => start({ http2: true, fetch: plain, ...options });

async function http2Session(server) {
  const session = connectHttp2(server.url, { ca }).on('error', () => {});
  onTestFinished(() => session.destroy());
  await once(session, 'remoteSettings');
  return session;
}

/** Each asks for a WebSocket, and resolves to the status, the header, and a stream of what follows. */
const askers = {
  async 'http/1.1'(server, path, headers) {
    const request = get(server.url + path, { ca, agent: false, headers: { ...UPGRADE, ...headers } });
    const [response, socket = response, head] = await Promise.race([
      once(request, 'upgrade'),
      once(request, 'response'),
    ]);
    if (head?.length) socket.unshift(head);
    return { status: response.statusCode, headers: response.headers, socket };
  },

  async h2(server, path, headers) {
    const session = await http2Session(server);
    const socket = session.request({
      ':method': 'CONNECT',
      ':protocol': 'websocket',
      ':path': path,
      ...headers,
    });
    const [fields] = await once(socket, 'response');
    return { status: fields[':status'], headers: fields, socket };
  },

  async h3(server, path, headers) {
    const stream = (await server.connect()).connect('websocket', { path, headers });
    const socket = new Duplex({
      read: () => stream.resume(),
      write: (chunk, _, next) => void stream.write(chunk, () => next()),
      final: (done) => (stream.end(), done()),
      destroy: (error, done) => (socket.writableFinished || stream.abort(), done(error)),
    });
    stream.onData = (bytes, from, to) => socket.push(Buffer.from(bytes.subarray(from, to))) || stream.pause();
    stream.onEnd = () => socket.push(null);
    return new Promise((resolve, reject) => {
      stream.onResponse = (status, headers) => resolve({ status, headers, socket });
      stream.onClose = (error) => error && (reject(error), socket.destroy());
    });
  },
};

describe.each(PROTOCOLS)('an upgrade over %s', (protocol) => {
  const accepted = protocol === 'http/1.1' ? 101 : 200;

  async function ask(server, path = '/', headers = {}) {
    const answer = await askers[protocol](server, path, { ...VERSION, ...headers });
    answer.socket.on('error', () => {});
    return answer;
  }

  /** ws's client cannot make an extended CONNECT, so it is given the open stream. */
  async function open(server, path, headers) {
    const { socket, ...answer } = await ask(server, path, headers);
    const client = Object.assign(new WebSocket(null, undefined, { closeTimeout: 30_000 }), {
      _isServer: false,
      answer,
    });
    client.setSocket(Object.assign(socket, { setNoDelay: undefined }), Buffer.alloc(0), {});
    return client;
  }

  async function startEcho(options, wsOptions) {
    const server = await startPlain(options);
    const wss = new WebSocketServer({ server, ...wsOptions });
    wss.on('connection', (ws) => ws.on('message', (data) => ws.send(data)));
    return Object.assign(server, { wss });
  }

  async function echo(client, data) {
    client.send(data);
    return (await once(client, 'message'))[0];
  }

  it('works with ws, from the handshake to the close code, and is logged once', async () => {
    const logged = deferred();
    const onAccess = vi.fn(logged.resolve);
    const server = await startEcho({ onAccess, maxBodySize: 10 });
    const connected = once(server.wss, 'connection');
    const client = await open(server, '/chat?a=1', { 'sec-websocket-protocol': 'one, two', cookie: 'id=7' });
    const [ws, request] = await connected;
    expect(client.answer).toMatchObject({ status: accepted, headers: { 'sec-websocket-protocol': 'one' } });
    expect('sec-websocket-accept' in client.answer.headers).toBe(protocol === 'http/1.1');
    expect(request).toMatchObject({ method: 'GET', url: '/chat?a=1', headers: { cookie: 'id=7' } });
    expect([request.socket.remoteAddress, request.socket.encrypted]).toEqual(['127.0.0.1', true]);

    const large = randomBytes(1 << 20);
    expect(large.equals(await echo(client, large))).toBe(true);
    client.close(4000);
    const codes = await Promise.all([once(ws, 'close'), once(client, 'close')]);
    expect(codes.map(([code]) => code)).toEqual([4000, 4000]);
    // Two frames: the message has a header of 10 bytes, and the close is 4 in all.
    const entry = {
      protocol,
      path: '/chat?a=1',
      status: accepted,
      bytes: large.length + 14,
      error: undefined,
    };
    expect(await logged.promise).toMatchObject(entry);
    await server.close();
    expect([onAccess.mock.calls.length, server.errors]).toEqual([1, []]);
  });

  it('delivers a refusal, whether the listener then ends the socket or destroys it', async () => {
    const server = await startEcho({}, { verifyClient: (_, done) => setImmediate(done, false, 403, 'no') });
    const { status, socket } = await ask(server);
    expect([status, await text(socket)]).toEqual([403, 'no']);

    server.removeAllListeners('upgrade').on('upgrade', (_, socket) => {
      socket.write('HTTP/1.1 401 Unauthorized\r\n\r\n');
      socket.destroy();
    });
    expect((await ask(server)).status).toBe(401);

    server
      .removeAllListeners('upgrade')
      .on('upgrade', (_, socket) => socket.end('HTTP/1.1 404 Not Found\r\n\r\n'));
    const [[, left], answer] = await Promise.all([once(server, 'upgrade'), ask(server)]);
    expect([answer.status, await text(answer.socket.pipe(new PassThrough()))]).toEqual([404, '']);
    await expect.poll(() => left.destroyed).toBe(true);
    expect(server.errors).toEqual([]);
  });

  it('does not take a 200 for a switch, and reads a header that is written in pieces', async () => {
    const server = await startPlain();
    server.on('upgrade', ({ url }, socket) => {
      if (url === '/200') return socket.end('HTTP/1.1 200 OK\r\n\r\n');
      for (const piece of `${SWITCHING}hello`.match(/.{1,7}/gs)) socket.write(piece);
      socket.end();
    });
    expect((await ask(server, '/200')).status).not.toBe(accepted);
    const { status, socket } = await ask(server);
    expect([status, await text(socket)]).toEqual([accepted, 'hello']);
  });

  it('tells each end when the other breaks off', async () => {
    const server = await startEcho();
    for (const breaker of ['client', 'server']) {
      const [[ws], client] = await Promise.all([once(server.wss, 'connection'), open(server)]);
      const [first, second] = breaker === 'client' ? [client, ws] : [ws, client];
      first.terminate();
      expect((await once(second, 'close'))[0]).toBe(1006);
    }
    await server.close();
    expect(server.errors).toEqual([]);
  });

  it('holds back a client whose bytes are not read, and loses none', async () => {
    const server = await startPlain({ maxStreamWindow: 1 << 20 });
    const upgraded = once(server, 'upgrade').then(([, socket]) => (socket.write(SWITCHING), socket));
    const [socket, client] = await Promise.all([upgraded, ask(server)]);
    client.socket.end(Buffer.alloc(4 << 20));
    expect(
      await settled(
        () => socket.readableLength,
        () => server.fetch('/').then((response) => response.text()),
      ),
    ).toBeLessThan(1 << 20);
    expect((await text(socket)).length).toBe(4 << 20);
  });

  it('costs one connection when a listener throws or rejects', async () => {
    const server = await startPlain();
    server.once('upgrade', () => JSON.parse('{'));
    expect(
      await ask(server).then(
        ({ status }) => status,
        () => 500,
      ),
    ).toBe(500);
    server.once('upgrade', async (_, socket) => (socket.write(SWITCHING), JSON.parse('{')));
    await ask(server).catch(() => {});
    await expect.poll(() => server.errors.map(({ name }) => name)).toEqual(['SyntaxError', 'SyntaxError']);
    await server.close();
  });

  it('refuses a header above maxHeaderSize', async () => {
    const server = await startEcho({ maxHeaderSize: 1000 });
    // HTTP/3's client refuses by itself, if the server's SETTINGS have come by then.
    const answer = await ask(server, '/', { large: 'x'.repeat(1000) }).catch(({ code }) => code);
    expect([431, 'ERR_HTTP3_HEADERS_TOO_LARGE']).toContain(answer.status ?? answer);
  });

  it('can be ended politely once the server is closing, whatever the listeners do', async () => {
    const server = await startEcho();
    const client = await open(server);
    server.on('closing', () => server.wss.clients.forEach((ws) => ws.close(1001)));
    server.on('closing', () => (server.close(), JSON.parse('{')));
    const [[code]] = await Promise.all([once(client, 'close'), server.close()]);
    expect([code, server.errors.map(({ name }) => name)]).toEqual([1001, ['SyntaxError']]);
  });

  it('can be taken by an app that finds the server on a request, as Next.js does', async () => {
    const listener = ({ socket }, response) =>
      response.end(void new WebSocketServer({ server: socket.server }));
    const server = await start({ http2: true, onRequest: nodeHandler(listener) });
    await (await clientFor(protocol, server)).ask();
    expect((await ask(server)).status).toBe(accepted);
  });

  it("has Node's address() where a request shows the server", async () => {
    const listener = ({ socket }, response) => response.end(JSON.stringify(socket.server.address()));
    const server = await start({ http2: true, onRequest: nodeHandler(listener) });
    const { body } = await (await clientFor(protocol, server)).ask();
    expect(JSON.parse(body)).toEqual({ address: '127.0.0.1', family: 'IPv4', port: server.address.port });
  });

  it('outlives the time limits and the grace of an idle client, until the deadline of close', async () => {
    const entries = [];
    const limits = { headersTimeoutMs: 200, bodyTimeoutMs: 50, sendTimeoutMs: 50 };
    const server = await startEcho({ ...limits, onAccess: (entry) => entries.push(entry) });
    const [polite, stubborn] = [await open(server), await open(server)];
    const onClose = vi.fn();
    server.on('close', onClose).close(onClose);
    // Nothing happens that could be awaited.
    await sleep(700);
    expect(String(await echo(polite, 'still here'))).toBe('still here');
    polite.close();
    await expect.poll(() => entries).toMatchObject([{ status: accepted, error: undefined }]);
    expect(onClose).not.toHaveBeenCalled();

    const [[code]] = await Promise.all([once(stubborn, 'close'), server.close({ timeoutMs: 0 })]);
    expect([code, onClose.mock.calls]).toEqual([1006, [[], []]]);
    await expect.poll(() => entries[1]?.error.code).toMatch(/^ERR_(HTTP3|QUIC)_CLOSED$/);
  });
});

describe('upgrades', () => {
  it('are offered only while something listens', async () => {
    const server = await startPlain();
    const offers = async () => [
      (await askers['http/1.1'](server, '/', VERSION)).status,
      (await http2Session(server)).remoteSettings.enableConnectProtocol,
      await askers.h3(server, '/', VERSION).then(
        ({ status }) => status,
        ({ code }) => code,
      ),
    ];
    const none = [200, false, 'ERR_HTTP3_RESET'];
    expect(await offers()).toEqual(none);
    const wss = new WebSocketServer({ server });
    expect(await offers()).toEqual([101, true, 200]);
    const earlier = await http2Session(server);
    wss.close();
    expect(await offers()).toEqual(none);
    const late = earlier.request({ ':method': 'CONNECT', ':protocol': 'websocket', ':path': '/' });
    expect((await once(late, 'response'))[0][':status']).toBe(501);
  });

  it('share a connection with WebTransport', async () => {
    const server = await startPlain({ webTransport: () => new Response(null, { status: 403 }) });
    new WebSocketServer({ server });
    expect((await askers.h3(server, '/', VERSION)).status).toBe(200);
  });

  it('pass on the bytes behind the header, and drain, on a connection that has served a request', async () => {
    const server = await startPlain();
    const client = connectTls({ ...server.address, host: '127.0.0.1', family: 4, ca });
    client.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    await once(client, 'data');
    client.write('GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\nearly');
    const [, socket, head] = await once(server, 'upgrade');
    const closed = server.close();
    expect([String(head), socket.writable, socket.timeout]).toEqual(['early', true, 0]);
    client.destroy();
    await closed;
  });

  // Node 26 gives the listener of such a request a stream of its own, which repeats the connection's errors.
  it('can be cut off while their body is incomplete', async () => {
    const server = await startPlain();
    const client = connectTls({ ...server.address, host: '127.0.0.1', family: 4, ca }).on('error', () => {});
    client.write(
      'PUT / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: a\r\ncontent-length: 9\r\n\r\nabc',
    );
    const [, socket] = await once(server, 'upgrade');
    await server.close({ timeoutMs: 0 });
    await expect.poll(() => socket.destroyed).toBe(true);
  });

  it('are given up after a minute if no listener answers', async () => {
    const server = await startPlain();
    const sockets = [];
    server.on('upgrade', ({ url }, socket) => sockets.push(socket) && url === '/' && socket.write(SWITCHING));
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    (await askers['http/1.1'](server, '/')).socket.on('error', () => {});
    askers['http/1.1'](server, '/ignored').catch(() => {});
    await once(server, 'upgrade');
    vi.advanceTimersByTime(60_000);
    vi.useRealTimers();
    expect(sockets.map(({ destroyed }) => destroyed)).toEqual([false, true]);
  });

  it('draw a warning on a server with no TCP port', async () => {
    const server = await start({ fetch: plain });
    new WebSocketServer({ server });
    expect((await once(process, 'warning'))[0].code).toBe('RINGSTACK_UPGRADE_WITHOUT_TCP');
  });

  it('leave a server that can be spread and destructured', async () => {
    const server = await startPlain();
    const { cert, stats, close, listen } = { ...server };
    expect([cert, stats()]).toEqual([server.cert, server.stats()]);
    expect(listen).toThrow(/listens from the start/);
    expect(server.listening).toBe(true);
    await close();
    expect(server.listening).toBe(false);
  });
});

describe.each(
  Object.entries({
    fetch: { fetch: async (request) => new Response(`got ${await request.text()}`) },
    'a stream handler': {
      onRequest(stream) {
        stream.write(Buffer.from('got '));
        stream.onData = (bytes, from, to) => stream.write(Buffer.from(bytes.subarray(from, to)));
        stream.onEnd = () => stream.end();
      },
    },
    nodeHandler: {
      onRequest: nodeHandler(async (request, response) => response.end(`got ${await text(request)}`)),
    },
  }),
)('the request event beside %s', (_, handler) => {
  async function expectHandler(client) {
    expect((await client.ask()).body).toBe('got ');
    expect((await client.ask({ body: 'x'.repeat(100_000) })).body).toBe(`got ${'x'.repeat(100_000)}`);
  }

  it.each(PROTOCOLS)(
    'gives Socket.IO its own requests over %s, and the handler the rest',
    async (protocol) => {
      const server = await start({ http2: true, ...handler });
      const io = new SocketIo(server);
      const client = await clientFor(protocol, server);
      await expectHandler(client);
      expect((await client.ask({ path: '/socket.io/socket.io.min.js' })).body).toMatch(/Socket\.IO v4/);
      const poll = '/socket.io/?EIO=4&transport=polling';
      const path = `${poll}&sid=${JSON.parse((await client.ask({ path: poll })).body.slice(1)).sid}`;
      const waiting = client.ask({ path });
      expect((await client.ask({ path, body: '40' })).body).toBe('ok');
      expect((await waiting).body).toMatch(/^40\{"sid"/);
      io.engine.close();
      expect(server.errors).toEqual([]);
    },
  );

  it.each(PROTOCOLS)(
    'keeps the body over %s for a listener that passes the request on later',
    async (protocol) => {
      const server = await start({ http2: true, ...handler });
      const [original] = server.listeners('request');
      server.removeAllListeners('request').on('request', (...args) => setTimeout(original, 5, ...args));
      await expectHandler(await clientFor(protocol, server));
      expect(server.errors).toEqual([]);
    },
  );
});

it.each(PROTOCOLS)(
  'loses one request over %s to a listener that rejects while it reads',
  async (protocol) => {
    const server = await startPlain();
    server.removeAllListeners('request').on('request', async (request) => {
      for await (const chunk of request) JSON.parse(chunk);
    });
    const client = await clientFor(protocol, server);
    const answer = await client.ask({ body: 'x'.repeat(100_000) }).catch((error) => ({ error }));
    expect(answer.status).toBeUndefined();
    expect(server.errors).toMatchObject([{ name: 'SyntaxError' }]);
  },
);

it("takes Socket.IO's client from polling to a WebSocket, and is closed by io.close", async () => {
  const server = await startPlain();
  const io = new SocketIo(server);
  io.on('connection', (socket) => socket.on('double', (n, answer) => answer(2 * n)));
  const client = connectIo(server.url, { ca, reconnection: false });
  await new Promise((resolve) => client.io.engine.once('upgrade', resolve));
  expect(await client.emitWithAck('double', 21)).toBe(42);
  await io.close();
  expect([server.listening, server.errors]).toEqual([false, []]);
});
