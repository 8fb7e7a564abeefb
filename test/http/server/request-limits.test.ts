import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'node:tls';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { nodeHandler, serve } from '../../../src/http/index.ts';
import { clientFor, PROTOCOLS } from '../clients.ts';
import { DATA, echo, frame, GET, headers, pass, POST, rawClient } from '../../http3/peer.ts';
import { ca, deferred, endless, start } from '../../http3/support.ts';

const LIMIT_MS = 100;
const LARGE = Buffer.alloc(40 << 20);
const READERS = {
  stream: (told) => ({
    onRequest: (stream) => {
      stream.onClose = (error) => error && told(error.code);
      echo(stream);
    },
  }),
  fetch: (told) => ({
    fetch: async (request) =>
      new Response(await request.text().catch((error) => (told(error.code), 'too late'))),
  }),
  node: (told) => ({
    onRequest: nodeHandler((req, res) => {
      const chunks = [];
      req.on('data', (chunk) => chunks.push(chunk)).on('end', () => res.end(Buffer.concat(chunks)));
      req.on('error', (error) => (told(error.code), res.end('too late')));
    }),
  }),
};

describe.each(PROTOCOLS)('on %s', (protocol) => {
  async function setUp(options) {
    const server = await start({ http2: true, ...options });
    return { errors: server.errors, ...(await clientFor(protocol, server)) };
  }

  describe.each(Object.keys(READERS))('a %s handler', (kind) => {
    it('is told of a stalled body, which gets 408', async () => {
      const told = deferred();
      const { open, errors } = await setUp({ bodyTimeoutMs: LIMIT_MS, ...READERS[kind](told.resolve) });
      const request = open({ headers: { 'content-length': 9 } });
      request.write(Buffer.from('part'));
      expect(await request.done).toMatchObject({ status: 408, body: '408 Request Timeout\n' });
      expect(await told.promise).toBe(kind === 'node' ? 'ECONNRESET' : 'ERR_HTTP3_TIMEOUT');
      expect(errors).toEqual([]);
    });

    it('gets a body of maxBodySize, and a byte more gets 413', async () => {
      const told = [];
      const { ask, errors } = await setUp({
        maxBodySize: 300_000,
        ...READERS[kind]((code) => told.push(code)),
      });
      const body = 'x'.repeat(300_001);
      expect((await ask({ body: body.slice(1) })).body).toHaveLength(300_000);
      const announced = { 'content-length': body.length, expect: '100-continue' };
      expect(await ask({ body, headers: announced })).toMatchObject({ status: 413, informational: [] });
      expect(told).toEqual([]);
      expect((await ask({ body })).status).toBe(413);
      expect((await ask({ body: 'next' })).body).toBe('next');
      if (kind !== 'node') expect(told).toEqual(['ERR_HTTP3_BODY_TOO_LARGE']);
      expect(errors).toEqual([]);
    });
  });

  it('a response that has begun fails when the body breaks a limit', async () => {
    const onRequest = (stream) => (stream.respond(200), echo(stream));
    const { ask, open } = await setUp({ maxBodySize: 3, bodyTimeoutMs: LIMIT_MS, onRequest });
    expect(await ask({ body: 'four' })).toBe('failed');
    expect(await open().done).toBe('failed');
  });

  it('a long poll, and an upload that its handler leaves unread, outlast the limits', async () => {
    const { ask } = await setUp({
      headersTimeoutMs: 5 * LIMIT_MS,
      bodyTimeoutMs: 5 * LIMIT_MS,
      async fetch(request) {
        await sleep(8 * LIMIT_MS);
        return new Response(String((await request.arrayBuffer()).byteLength));
      },
    });
    const answers = await Promise.all([ask(), ask({ body: 'x'.repeat(8 << 20) })]);
    expect(answers.map(({ body }) => body)).toEqual(['0', String(8 << 20)]);
  });

  it.each([
    ['stream', { onRequest: (stream) => (stream.write(LARGE), stream.end()) }],
    ['fetch', { fetch: () => new Response(endless().stream) }],
    ['node', { onRequest: nodeHandler((_, res) => res.end(LARGE)) }],
  ])('sendTimeoutMs cuts off the response of a %s handler that is left unread', async (_, handler) => {
    const logged = deferred();
    const { open, errors } = await setUp({ sendTimeoutMs: LIMIT_MS, onAccess: logged.resolve, ...handler });
    const request = open({ method: 'GET', bodiless: true });
    request.end();
    await request.head;
    request.pause();
    expect((await logged.promise).error).toMatchObject({ code: 'ERR_HTTP3_TIMEOUT' });
    request.resume();
    expect([await request.done, errors]).toEqual(['failed', []]);
  });

  it('sendTimeoutMs spares a response that moves, however large its chunk, and one that is quiet', async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => vi.useRealTimers());
    const released = deferred();
    const onRequest = (stream) => void stream.write(LARGE, () => released.resolve(stream));
    const { open } = await setUp({ sendTimeoutMs: 1000, onRequest });
    let received = 0;
    // Each 2 MiB takes a sweep of 100 ms, so the chunk takes longer than the limit.
    const onData = ({ length }) => {
      if (received >> 21 !== (received += length) >> 21) vi.advanceTimersByTime(100);
    };
    const request = open({ method: 'GET', bodiless: true, onData });
    request.end();
    const stream = await released.promise;
    vi.advanceTimersByTime(5000);
    stream.end();
    expect((await request.done).body?.length).toBe(LARGE.length);
  });

  it('onAccess hears of answered, refused and abandoned requests', async () => {
    const entries = [];
    const { ask, open } = await setUp({
      maxBodySize: 1,
      onRequest: (stream) => (stream.path === '/held' ? stream.respond(202) : echo(stream)),
      onAccess: ({ path, status, bytes, error }) => entries.push([path, status, bytes, error !== undefined]),
    });
    await ask({ path: '/ok', body: 'x' });
    await ask({ path: '/large', body: 'xx', headers: { 'content-length': 2 } });
    const held = open({ path: '/held' });
    await held.head;
    held.leave();
    await expect
      .poll(() => entries.toSorted())
      .toEqual([
        ['/held', 202, 0, true],
        ['/large', 413, 22, false],
        ['/ok', 200, 1, false],
      ]);
  });
});

describe('an unfinished header', () => {
  async function closesAfter(alpn, opening, drip) {
    const server = await start({ http2: true, headersTimeoutMs: LIMIT_MS, onRequest: echo });
    const socket = connect({ host: '127.0.0.1', port: server.address.port, ca, ALPNProtocols: [alpn] });
    let received = '';
    socket.on('error', () => {}).on('data', (chunk) => (received += chunk.toString('latin1')));
    await once(socket, 'secureConnect');
    socket.write(opening);
    const dripping = setInterval(() => socket.write(drip), 20);
    onTestFinished(() => clearInterval(dripping));
    await new Promise((resolve) => socket.on('close', resolve));
    return received;
  }

  it('gets 408 on HTTP/1.1, however it drips', async () => {
    expect(await closesAfter('http/1.1', 'GET / HTTP/1.1\r\nslow: ', 'a')).toMatch(/^HTTP\/1.1 408/);
  });

  it('gets GOAWAY on HTTP/2', async () => {
    const [settings, longHeaders] = ['\0\0\0\x04\0\0\0\0\0', '\0\x30\0\x01\x05\0\0\0\x01\0\x01a\x7f\x7f'];
    const opening = `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${settings}${longHeaders}`;
    expect(await closesAfter('h2', opening, 'a')).toContain('\0\0\x08\x07\0\0\0\0\0');
  });
});

describe('by default, on HTTP/3', () => {
  it('a header has 60 s, however it drips', () => {
    const peer = rawClient();
    const head = headers(GET, ['slow', '~'.repeat(99)]);
    const request = peer.open();
    pass(peer, 60, (second) => request.send(head.subarray(second, second + 1)));
    expect(request.status).toBeUndefined();
    pass(peer, 1);
    expect([request.status, request.stopped, peer.handled]).toEqual([408, 'H3_NO_ERROR', []]);
  });

  it('a body may stand still for 300 s, counted from the last byte either way or from a pause', () => {
    const peer = rawClient();
    const request = peer.open().send(headers(POST));
    const [stream] = peer.handled;
    pass(peer, 300);
    request.send(frame(DATA, 'a'));
    pass(peer, 300);
    stream.write(Buffer.from('event'));
    pass(peer, 300);
    stream.pause();
    pass(peer, 999);
    stream.resume();
    pass(peer, 300);
    expect(request.reset).toBeUndefined();
    pass(peer, 1);
    expect(request.reset).toBe('H3_REQUEST_CANCELLED');
  });
});

it('sendTimeoutMs spares an HTTP/3 response that waits for its turn, but not one that lacks credit', () => {
  const onRequest = (stream) => (stream.write(LARGE.subarray(0, 8 << 20)), stream.end());
  const peer = rawClient({ onRequest, sendTimeoutMs: 3000 });
  peer.simulation.setLinks({ delayMs: 200 });
  const [unread, first, second] = [0, 1, 2].map(() => peer.open().quic);
  for (const [urgency, quic] of [unread, first, second].entries()) {
    quic.onData = () => {};
    quic.write(headers(GET, 'priority', `u=${urgency}`));
    quic.end();
  }
  unread.pause();
  const codes = [];
  peer.settle();
  for (const stream of peer.handled) stream.onClose = (error) => codes.push(error?.code);
  pass(peer, 120, () => peer.simulation.runFor(300));
  expect(codes).toEqual(['ERR_HTTP3_TIMEOUT', undefined, undefined]);
});

it.each([{ headersTimeoutMs: 0 }, { sendTimeoutMs: -1 }, { bodyTimeoutMs: NaN }, { maxBodySize: '1' }])(
  '%o is refused by name',
  (option) => expect(serve({ onRequest: echo, ...option })).rejects.toThrow(Object.keys(option)[0]),
);
