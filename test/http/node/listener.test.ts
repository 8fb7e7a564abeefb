/** Plain listeners. Each test also runs on Node's own server, which shows that it asks for the right thing. */
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { fetch, nodeHandler } from '../../../src/http/index.ts';
import { clientFor, PROTOCOLS } from '../clients.ts';
import { ca, deferred, settled, start } from '../../http3/support.ts';
import { clientOf } from './support.ts';

/** Resolves to the events of both objects, once both have closed. */
function eventsOf(req, res) {
  const seen = { req: [], res: [] };
  for (const name of ['aborted', 'end', 'error', 'close'])
    req.on(name, (e) => seen.req.push(e?.code ?? name));
  for (const name of ['finish', 'error', 'close']) res.on(name, () => seen.res.push(name));
  return Promise.all([req, res].map((it) => new Promise((done) => it.on('close', done)))).then(() => seen);
}

describe.each(['node', ...PROTOCOLS])('a listener on %s', (where) => {
  it('sends hints, repeated fields and trailers, and reads trailers', async () => {
    const { ask } = await clientOf(where, async (req, res) => {
      res.writeEarlyHints({ link: '</a.css>; rel=preload' });
      const body = await text(req);
      res.writeHead(201, ['Set-Cookie', 'a=1', 'set-cookie', 'b=2', 'Trailer', 'sum']);
      res.addTrailers({ sum: req.trailers.sum });
      res.end(body);
    });
    expect(await ask({ body: 'abc', trailers: { sum: 'x: 3' } })).toMatchObject({
      informational: [[103, { link: '</a.css>; rel=preload' }]],
      status: 201,
      headers: { 'set-cookie': ['a=1', 'b=2'] },
      body: 'abc',
      trailers: { sum: 'x: 3' },
    });
  });

  it.each([0, 5, 1 << 20])('finishes and closes after a body of %i bytes', async (size) => {
    let events;
    const { ask } = await clientOf(where, (req, res) => {
      events = eventsOf(req, res);
      res.end(Buffer.alloc(size));
    });
    const { headers, body } = await ask();
    expect([headers['content-length'], body.length]).toEqual([String(size), size]);
    expect(await events).toEqual({ req: ['end', 'close'], res: ['finish', 'close'] });
  });

  it('is told of an upload that is abandoned', async () => {
    const events = deferred();
    const { open } = await clientOf(where, (req, res) => {
      events.resolve(eventsOf(req.resume(), res));
      res.flushHeaders();
    });
    const request = open();
    await request.head;
    request.leave();
    expect(await events.promise).toEqual({ req: ['aborted', 'ECONNRESET', 'close'], res: ['close'] });
  });

  it('may reuse a buffer once its write has called back', async () => {
    const { ask } = await clientOf(where, async (req, res) => {
      const buffer = Buffer.alloc(100_000);
      for (const letter of 'abcd') await new Promise((done) => res.write(buffer.fill(letter), done));
      res.end(buffer.fill('e'), () => buffer.fill('!'));
    });
    expect((await ask()).body).toBe([...'abcde'].map((letter) => letter.repeat(100_000)).join(''));
  });

  it('is held back by a client that does not read', async () => {
    let made = 0;
    const { open } = await clientOf(where, (req, res) => {
      const source = new Readable({ read: () => source.push(made++ < 320 ? Buffer.alloc(1 << 16) : null) });
      source.pipe(res);
    });
    const request = open({ method: 'GET', bodiless: true });
    request.end();
    await request.head;
    request.pause();
    const stalledAt = await settled(
      () => made,
      () => sleep(2),
    );
    expect(stalledAt).toBeLessThan(300);
    request.resume();
    expect((await request.done).body.length).toBe(320 << 16);
  });

  it('holds back an upload until it reads', async () => {
    const arrived = deferred();
    const { open } = await clientOf(where, (req, res) => arrived.resolve([req, res]));
    const request = open();
    request.write(Buffer.alloc(4 << 20));
    request.end();
    const [req, res] = await arrived.promise;
    expect(
      await settled(
        () => req.readableLength,
        () => sleep(2),
      ),
    ).toBeLessThan(1 << 19);
    res.end(String((await text(req)).length));
    expect((await request.done).body).toBe(String(4 << 20));
  });

  it('fails the response by destroying it, or by a timeout that nobody hears', async () => {
    const { ask } = await clientOf(where, async (req, res) => {
      if (req.url === '/destroy') return res.write('part', () => res.destroy());
      res.setTimeout(10);
      if (req.url === '/heard') await once(res, 'timeout').then(() => res.end('late'));
    });
    expect(await ask({ path: '/destroy' })).toBe('failed');
    expect(await ask({ path: '/unheard' })).toBe('failed');
    expect((await ask({ path: '/heard' })).body).toBe('late');
  });

  it("gets Node's error for a bad field, and can still answer", async () => {
    const { ask } = await clientOf(where, (req, res) => {
      try {
        res.writeHead(200, { a: 'b\r\nc: d' });
      } catch ({ code }) {
        res.writeHead(500).end(code);
      }
    });
    expect(await ask()).toMatchObject({ status: 500, body: 'ERR_INVALID_CHAR' });
  });
});

it.each(PROTOCOLS)('a listener that throws or rejects on %s gives a 500', async (protocol) => {
  const fault = new Error('mine');
  const { ask, errors } = await clientOf(protocol, (req) => {
    if (req.url === '/') throw fault;
    return Promise.reject(fault);
  });
  for (const request of [{}, { path: '/later' }, { body: 'x' }])
    expect((await ask(request)).status).toBe(500);
  expect(errors).toEqual([fault, fault, fault]);
});

it.each(PROTOCOLS)(
  'a head that only node:http would send gives a 500 on %s, and no throw',
  async (protocol) => {
    const closed = [];
    const { ask, errors } = await clientOf(protocol, (req, res) => {
      res.on('close', () => closed.push(req.url));
      if (req.url === '/status') res.statusCode = 101;
      else res.setHeader('content-length', 'undefined');
      setImmediate(() => res.end('body'));
    });
    for (const path of ['/status', '/length']) expect(await ask({ path })).toMatchObject({ status: 500 });
    expect(errors.map(({ message }) => message)).toEqual([
      expect.stringContaining('101'),
      expect.stringContaining('content-length'),
    ]);
    await expect.poll(() => closed).toEqual(['/status', '/length']);
  },
);

describe.each(PROTOCOLS)('over %s, the process survives', (protocol) => {
  /** Each has `fail` called later.  */
  const places = {
    data: (req, res, fail) => req.once('data', fail),
    end: (req, res, fail) => req.on('end', fail).resume(),
    timeout: (req, res, fail) => res.setTimeout(1, fail),
    'socket timeout': (req, res, fail) => res.setTimeout(1, () => {}).socket.on('timeout', fail),
    continue: (req, res, fail) => res.writeContinue(fail),
    write: (req, res, fail) => res.write('part', fail),
    drain: (req, res, fail) => res.once('drain', fail).write(Buffer.alloc(1 << 16)),
    finish: (req, res, fail) => res.on('finish', fail).end(),
    'end callback': (req, res, fail) => res.end(Buffer.alloc(1 << 16), fail),
    close: (req, res, fail) => res.on('close', fail).end(),
    'socket close': ({ socket }, res, fail) => socket.on('close', fail).destroy(),
  };

  it.each(['throws', 'rejects'])('an event listener or a callback that %s', async (how) => {
    const { ask, errors } = await clientOf(protocol, (req, res) => {
      const place = decodeURI(req.url.slice(1));
      const fail = () => {
        throw place;
      };
      if (place) places[place](req, res, how === 'throws' ? fail : async () => fail());
      else res.end('alive');
    });
    for (const place of Object.keys(places)) {
      const answer = await ask({ path: `/${encodeURI(place)}`, body: 'abc' });
      if (/^(data|end|.*timeout)$/.test(place)) expect(answer.status, place).toBe(500);
      if (/^(finish|end callback|close)$/.test(place)) expect(answer.status, place).toBe(200);
      await expect.poll(() => errors.at(-1)?.message, { interval: 1 }).toContain(place);
      expect((await ask()).body, place).toBe('alive');
    }
    expect(errors).toHaveLength(Object.keys(places).length);
  });

  it('an error event that nobody listens for', async () => {
    const { ask, errors } = await clientOf(protocol, (req, res) => res.end('body').write('more'));
    expect((await ask()).body).toBe('body');
    await expect.poll(() => errors.map(({ code }) => code)).toEqual(['ERR_STREAM_WRITE_AFTER_END']);
  });

  it('a look at the socket after its connection has gone', async () => {
    const arrived = deferred();
    const { open } = await clientOf(protocol, (req, res) => arrived.resolve(res));
    const request = open();
    request.end();
    const res = await arrived.promise;
    const { socket } = res;
    request.hangUp();
    await once(res, 'close');
    const look = () => [socket.localPort, socket.servername, socket.getCipher(), socket.getCertificate()];
    expect(look).not.toThrow();
  });

  it.each([
    ['HEAD', 200],
    ['GET', 304],
  ])('announced trailers, when %s gets a %i that has no body', async (method, status) => {
    const { ask, errors } = await clientOf(protocol, (req, res) =>
      setImmediate(() =>
        res
          .writeHead(status, { trailer: 'sum', ...(req.headers.sized && { 'content-length': 4 }) })
          .end('body'),
      ),
    );
    for (const headers of [{}, { sized: 'yes' }])
      expect([await ask({ method, headers }), errors]).toMatchObject([{ status, body: '' }, []]);
  });

  it('a content-disposition with bytes above 127, which Node would spoil', async () => {
    const value = 'attachment; filename="é"';
    const { ask } = await clientOf(protocol, (req, res) =>
      res.setHeader('content-disposition', value).end('a'),
    );
    expect((await ask()).headers['content-disposition']).toBe(value);
  });
});

it.each([
  ['0.0.0.0', '127.0.0.1'],
  ['::', '::ffff:127.0.0.1'],
])('a server on %s tells the address that the client chose', async (hostname, expected) => {
  const server = await start({
    hostname,
    onRequest: nodeHandler((req, res) => res.end(req.socket.localAddress)),
  });
  const response = await fetch(`https://127.0.0.1:${server.address.port}`, { ca });
  expect(await response.text()).toBe(expected);
});

it('leaves a repeated field as an earlier handler has set it', async () => {
  const handler = nodeHandler((req, res) => res.end(req.headers['x-forwarded-for']));
  const server = await start({
    onRequest: (stream) => handler(Object.assign(stream.headers, { 'x-forwarded-for': 'a, b' }) && stream),
  });
  const { ask } = await clientFor('h3', server);
  expect((await ask({ headers: { 'x-forwarded-for': ['c', 'd'] } })).body).toBe('a, b');
});

it.each(['h3', 'h2'])('sends trailers after a body of stated length over %s', async (protocol) => {
  const { ask } = await clientOf(protocol, (req, res) => (res.addTrailers({ sum: 1 }), res.end('a')));
  expect(await ask()).toMatchObject({ headers: { 'content-length': '1' }, trailers: { sum: '1' } });
});

it('nodeHandler says what it takes', () => {
  expect(() => nodeHandler({})).toThrow(/app\.callback\(\)/);
});
