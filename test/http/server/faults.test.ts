/** Whatever a client asks for and a handler does, it costs one request. An escaped exception fails the whole run. */
import { once } from 'node:events';
import { connect } from 'node:tls';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { fetchHandler, nodeHandler } from '../../../src/http/index.ts';
import { clientFor, PROTOCOLS } from '../clients.ts';
import { ca, deferred, start } from '../../http3/support.ts';

const BODY = Buffer.from('body');
const LONG = { link: `</${'a'.repeat(400)}>; rel=preload` };
const raise = (value) => {
  throw value;
};

const THROWN = {
  error: () => new Error('bug'),
  undefined: () => undefined,
  symbol: () => Symbol('bug'),
  bare: () => Object.create(null),
  proxy: () => new Proxy({}, new Proxy({}, { get: () => () => raise(new Error('trap')) })),
  getter: () => Object.defineProperty(new Error(), 'message', { get: () => raise(new Error('getter')) }),
};

/** None of these is a mistake that the handler could have known of, so none may throw at it. */
const ANSWERS = {
  plain: {},
  'long header': { headers: LONG },
  'early hints': { hints: LONG },
  trailers: { trailers: LONG },
  'announced trailers': { headers: { trailer: 'link' }, trailers: LONG },
  'status 204': { status: 204, headers: { 'content-length': '4' }, trailers: LONG },
  'status 999': { status: 999 },
  'too short': { headers: { 'content-length': '9' } },
  'too long': { headers: { 'content-length': '1' } },
};

const TIMES = {
  now: (step) => step(),
  promise: (step) => new Promise(setImmediate).then(step),
  thenable: (step) => ({
    then: (resolve, reject) => setImmediate(() => Promise.resolve().then(step).then(resolve, reject)),
  }),
  // Nothing of ours is above it, as in a callback of node:fs.
  timer: (step) => void setImmediate(step),
};

/** `fail` throws, or is absent. `place` says where it is called. */
const HANDLERS = {
  onRequest:
    ({ status = 200, headers, hints, trailers }, later, fail, place) =>
    (stream) => {
      const answer = () => {
        if (hints) stream.respond(103, hints);
        stream.respond(status, headers);
        if (place === 'midway') fail?.();
        stream.write(BODY, place === 'callback' ? fail : undefined);
        stream.end(trailers);
      };
      if (place === 'event' && fail) stream.onData = stream.onEnd = stream.onClose = async () => fail();
      if (place === 'first' && fail) return (setImmediate(answer), later(fail));
      return later(answer);
    },

  fetch: ({ status = 200, headers }, later, fail, place) =>
    fetchHandler(() =>
      later(() => {
        if (place === 'first') fail?.();
        if (place === 'event' && fail)
          return {
            status,
            get headers() {
              return fail();
            },
          };
        const pull = (output) => (output.enqueue(BODY), fail ? fail() : output.close());
        return new Response(status === 204 ? null : new ReadableStream({ pull }), { status, headers });
      }),
    ),

  nodeHandler: ({ status = 200, headers, hints, trailers }, later, fail, place) =>
    nodeHandler((request, response) => {
      const answer = () => {
        if (hints) response.writeEarlyHints(hints);
        response.writeHead(status, headers).write(BODY);
        if (place === 'midway') fail?.();
        if (trailers) response.addTrailers(trailers);
        response.end();
      };
      if (place === 'event' && fail) request.on('data', fail).on('end', fail);
      if (place === 'callback' && fail) response.on('finish', fail).on('close', fail);
      if (place === 'first' && fail) return (setImmediate(answer), later(fail));
      return later(answer);
    }),
};

const SETTINGS = {
  h3: [
    {},
    ...[1, 60, 100, 300].map((maxHeaderSize) => ({ maxHeaderSize })),
    { maxHeaderSize: 300, streamWindow: 1024, maxStreamWindow: 1024 },
  ],
  h2: [
    {},
    { maxHeaderListSize: 300 },
    { headerTableSize: 0 },
    { initialWindowSize: 1 },
    { maxConcurrentStreams: 0 },
  ],
  'http/1.1': [{}],
};
const REQUESTS = [
  {},
  { method: 'HEAD' },
  { body: 'upload' },
  { body: 'upload', headers: { expect: '100-continue', 'content-length': 6 } },
  { body: 'upload', trailers: { a: 'b' }, headers: { te: 'trailers' } },
];

const keyOf = (table) => fc.constantFrom(...Object.keys(table));
const scenes = fc
  .record({
    client: fc.nat(59),
    request: fc.constantFrom(...REQUESTS),
    answer: keyOf(ANSWERS),
    time: keyOf(TIMES),
    thrown: fc.option(keyOf(THROWN), { freq: 2 }),
    place: fc.constantFrom('first', 'midway', 'callback', 'event'),
  })
  // What a program throws from a timer of its own is beyond any server.
  .filter(
    ({ time, thrown, place }) => time !== 'timer' || !thrown || place === 'event' || place === 'callback',
  );

describe.each(PROTOCOLS)('on %s', (protocol) => {
  it.each(Object.keys(HANDLERS))('an odd client and an odd %s handler cost one request', async (kind) => {
    let handler;
    let logged;
    const server = await start({
      http2: true,
      onRequest: (stream) => (stream.path === '/next' ? stream.respond(204, { date: [] }) : handler(stream)),
      onAccess: (entry) => entry.path === '/' && logged.resolve(entry),
    });
    const clients = await Promise.all(SETTINGS[protocol].map((each) => clientFor(protocol, server, each)));

    for (const scene of fc.sample(scenes, { seed: 9114, numRuns: 60 })) {
      const { client, request, answer, time, thrown, place } = scene;
      const { ask } = clients[client % clients.length];
      const { maxHeaderListSize, maxHeaderSize = maxHeaderListSize } =
        SETTINGS[protocol][client % clients.length];
      const label = JSON.stringify(scene);
      let hasThrown = false;
      const fail = thrown ? () => ((hasThrown = true), raise(THROWN[thrown]())) : undefined;
      const later = TIMES[kind === 'fetch' && time === 'timer' ? 'promise' : time];
      handler = HANDLERS[kind](ANSWERS[answer], later, fail, place);
      logged = deferred();

      const response = await ask(request);
      const entry = await logged.promise;
      let next = await ask({ path: '/next' });
      // HTTP/1.1 can only end a request by closing its connection, which the client may have just taken again.
      if (protocol === 'http/1.1' && next === 'failed' && hasThrown) next = await ask({ path: '/next' });
      const errors = server.errors.splice(0);
      expect(
        errors.every((error) => error instanceof Error),
        label,
      ).toBe(true);
      if (!maxHeaderSize || maxHeaderSize > 1) expect(next.status, label).toBe(204);
      const isServersFault = entry.status === 500 || (entry.error && entry.error.code !== 'ERR_HTTP3_RESET');
      if (isServersFault || (hasThrown && kind !== 'fetch')) expect(errors, label).not.toEqual([]);
      if (answer === 'plain' && !hasThrown && !maxHeaderSize)
        expect([response.status, errors], label).toEqual([200, []]);
    }
    if (protocol === 'h3') expect(server.stats()).toMatchObject({ connections: clients.length });
  });

  it.each(Object.keys(THROWN))(
    'onError and onAccess may throw or reject with anything: %s',
    async (thrown) => {
      const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
      onTestFinished(() => warn.mockRestore());
      const fail = () => raise(THROWN[thrown]());
      let calls = 0;
      const failEitherWay = () => (calls++ % 3 ? fail() : Promise.resolve().then(fail));
      const server = await start({
        http2: true,
        onRequest: fail,
        onError: failEitherWay,
        onAccess: failEitherWay,
      });
      const { ask } = await clientFor(protocol, server);
      for (let count = 0; count < 4; count++) expect((await ask()).status).toBe(500);
      await expect
        .poll(() => warn.mock.calls.filter(([{ message }]) => /^onError failed/.test(message)).length)
        .toBe(8);
    },
  );
});

describe("Node's own servers", () => {
  async function socketTo(server, alpn) {
    const socket = connect({ host: '127.0.0.1', port: server.address.port, ca, ALPNProtocols: [alpn] });
    onTestFinished(() => void socket.destroy());
    await once(socket.on('error', () => {}).resume(), 'secureConnect');
    return socket;
  }

  const GET = 'GET / HTTP/1.1\r\nhost: a\r\n';
  const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0';
  const h2Get = (flags) => `\0\0\x06\x01${flags}\0\0\0\x01\x82\x87\x84\x01\x01a`;

  it.each([
    ['http/1.1', 'CONNECT behind a response', `${GET}\r\nCONNECT a:1 HTTP/1.1\r\n\r\n`],
    [
      'http/1.1',
      'an upgrade behind a response',
      `${GET}\r\n${GET}connection: upgrade\r\nupgrade: a\r\n\r\nxx`,
    ],
    ['http/1.1', 'a bad chunk', `${GET}transfer-encoding: chunked\r\n\r\nzz\r\n`],
    ['http/1.1', 'a field named __proto__', `${GET}__proto__: a\r\n__proto__: b\r\n\r\n`],
    ['http/1.1', 'HTTP/1.0', 'GET / HTTP/1.0\r\nconnection: keep-alive\r\nte: chunked\r\n\r\n'],
    ['http/1.1', 'HTTP/0.9', 'GET /\r\n\r\n'],
    ['http/1.1', "HTTP/2's preface", PREFACE],
    ['h2', 'HTTP/1.1', `${GET}\r\n`],
    ['h2', 'bad HPACK', `${PREFACE}\0\0\x03\x01\x05\0\0\0\x01\xff\xff\xff`],
    ['h2', 'a reset with the header', `${PREFACE}${h2Get('\x04')}\0\0\x04\x03\0\0\0\0\x01\0\0\0\x02`],
    ['h2', 'a GOAWAY with the header', `${PREFACE}${h2Get('\x05')}\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\x01`],
    ['h2', 'a window that overflows', `${PREFACE}${h2Get('\x05')}\0\0\x04\x08\0\0\0\0\0\x7f\xff\xff\xff`],
  ])('survive on %s: %s', async (alpn, _, text) => {
    let open = 0;
    const answer = HANDLERS.onRequest({ ...ANSWERS['announced trailers'], hints: LONG }, TIMES.timer);
    const onRequest = (stream) => (open++, (stream.onClose = () => open--), answer(stream));
    const server = await start({ http2: true, onRequest });
    const socket = await socketTo(server, alpn);
    socket.end(Buffer.from(text, 'latin1'));
    await new Promise((resolve) => socket.on('close', resolve));
    expect((await (await clientFor(alpn, server)).ask()).body).toBe('body');
    await expect.poll(() => open).toBe(0);
    expect(server.errors).toEqual([]);
  });

  it('survive a keyLog that throws', async () => {
    const server = await start({
      http2: true,
      fetch: () => new Response(),
      keyLog: () => raise(new Error('full')),
    });
    expect((await (await clientFor('h2', server)).ask()).status).toBe(200);
    expect(server.errors[0].message).toBe('full');
  });
});
