/**
 * Every documented member of IncomingMessage, ServerResponse and their socket, in Node 20 to 26. Each scene runs on
 * node:https and on our three protocols, and what the listener and the client see must be the same. A member that
 * the running Node lacks must be lacking here too.
 */
import { once } from 'node:events';
import { IncomingMessage, OutgoingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { finished, pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { TLSSocket } from 'node:tls';
import { describe, expect, it } from 'vitest';
import { deferred } from '../../http3/support.ts';
import { sha256 } from '../../support/programs.ts';
import { PROTOCOLS } from '../clients.ts';
import { clientOf } from './support.ts';

/** Both sides of Node's and our high-water marks, the size that is not copied, an upload's chunk and a piece. */
const SIZES = [
  0,
  1,
  ...[16, 32, 64, 128, 256].flatMap((kib) => [kib * 1024 - 1, kib * 1024]),
  256 * 1024 + 1,
];
const PATTERN = Buffer.from(Array.from({ length: Math.max(...SIZES) }, (_, at) => at % 251));
const bytes = (size) => PATTERN.subarray(0, size);
const POST = { body: 'abc', headers: { 'content-length': 3 } };
const tested = { req: new Set(), res: new Set(), socket: new Set() };

/** The result of `step`, or the code of what it throws. */
function attempt(step) {
  try {
    return step();
  } catch (error) {
    return `throws ${error.code ?? error.name}`;
  }
}

/** Resolves to the events of `emitter`, once it has closed. */
function events(emitter, names) {
  const seen = [];
  for (const name of names)
    emitter.on(name, (value) => seen.push(value?.code ? `${name} ${value.code}` : name));
  return new Promise((resolve) => emitter.on('close', () => resolve(seen)));
}
const reqEvents = (req) => events(req, ['aborted', 'end', 'error', 'close']);
const resEvents = (res) => events(res, ['finish', 'error', 'close']);
const pick = (object, names) => Object.fromEntries(names.split(' ').map((name) => [name, object[name]]));

/** Runs `listener` once for each of `values`. `drive` makes the request, or is its description. */
async function play(where, listener, drive, values) {
  let outcome, value;
  const client = await clientOf(where, (req, res) => {
    outcome.resolve((async () => listener(req, res, value))().finally(() => res.destroyed || res.end()));
  });
  const results = [];
  for (value of values) {
    outcome = deferred();
    const request = typeof drive === 'function' ? drive(client, value) : client.ask(drive);
    const [seen, answer] = await Promise.all([outcome.promise, request]);
    if (answer?.body?.length > 99) answer.body = sha256(answer.body);
    results.push({ value: String(value), seen, answer });
  }
  return { results, errors: client.errors };
}

/** `members` reads like `req: url method; res: end`. */
function scene(members, what, listener, { drive = {}, values = [0], on = PROTOCOLS } = {}) {
  for (const [, owner, names] of members.matchAll(/(\w+): ([^;]+)/g))
    for (const name of names.split(' ')) tested[owner].add(name);
  it(`${members} (${what})`, async () => {
    const expected = await play('node', listener, drive, values);
    for (const protocol of on)
      expect(await play(protocol, listener, drive, values), protocol).toEqual(expected);
  });
}

const upload =
  (withLength) =>
  ({ ask }, size) =>
    ask({ body: bytes(size).toString('latin1'), headers: withLength ? { 'content-length': size } : {} });

/** Opens a request, waits for the response's header, and leaves. */
async function leaveEarly({ open }, isUploaded) {
  const request = open();
  request.write(Buffer.from('abc'));
  if (isUploaded) request.end();
  await request.head;
  request.leave();
}

describe('IncomingMessage', () => {
  scene(
    'req: method url statusCode statusMessage httpVersionMajor httpVersionMinor socket connection',
    'the request line',
    (req, res) => [
      pick(req, 'method url statusCode statusMessage httpVersionMajor httpVersionMinor'),
      [req instanceof IncomingMessage, req.connection === req.socket, req.socket === res.socket],
    ],
    { drive: { method: 'DELETE', path: '/a%20b?c=d' } },
  );
  scene('req: httpVersion', 'of HTTP/1.1', (req) => req.httpVersion, { on: ['http/1.1'] });

  const repeated = {
    'x-a': ['1, 2', '3'],
    'set-cookie': ['a', 'b'],
    server: ['first', 'second'],
    'x-b': 'é',
    cookie: 'c=1; d=2',
  };
  const names = Object.keys(repeated).join(' ');
  scene(
    'req: headers headersDistinct rawHeaders',
    'repeated fields',
    ({ headers, headersDistinct, rawHeaders }) => [
      pick(headers, names),
      pick(headersDistinct, names),
      rawHeaders.filter((_, at) => rawHeaders[at & ~1] in repeated),
    ],
    { drive: { headers: repeated } },
  );
  scene(
    'req: trailers trailersDistinct rawTrailers complete',
    'after the body',
    async (req) => (await buffer(req), pick(req, 'trailers trailersDistinct rawTrailers complete')),
    { drive: { body: 'abc', trailers: { sum: '3' } } },
  );

  for (const withLength of [true, false]) {
    scene(
      'req: complete aborted; socket: bytesRead',
      `an upload ${withLength ? 'with' : 'without'} a length`,
      async (req, res, size) => {
        const seen = reqEvents(req);
        const hash = sha256(await buffer(req));
        return [hash, await seen, pick(req, 'complete aborted destroyed'), req.client.bytesRead >= size];
      },
      { drive: upload(withLength), values: SIZES },
    );
  }
  scene('req: complete', 'an upload that nobody reads', (req, res) => (res.end('no'), reqEvents(req)), {
    drive: upload(true),
    values: [0, 1, 1 << 16],
  });
  scene(
    'req: destroy',
    'before and after its end',
    async (req, res, when) => {
      const seen = Promise.all([reqEvents(req), resEvents(res)]);
      if (when === 'after') await buffer(req);
      req.destroy(when === 'with an error' ? Object.assign(new Error(), { code: 'MINE' }) : undefined);
      if (when === 'after') res.end('fine');
      return seen;
    },
    { drive: POST, values: ['before', 'with an error', 'after'] },
  );
  scene(
    'req: signal aborted',
    'when the client leaves',
    async (req, res, isUploaded) => {
      const { signal, socket } = req;
      const seen = Promise.all([reqEvents(req), resEvents(res), events(socket, [])]);
      await once(req, isUploaded ? 'readable' : 'data');
      if (isUploaded) await finished(req.resume());
      res.flushHeaders();
      return [
        await seen,
        signal?.aborted,
        pick(req, 'aborted complete'),
        pick(res, 'writableEnded destroyed'),
      ];
    },
    { drive: leaveEarly, values: [false, true] },
  );

  let earlier;
  scene(
    'req: signal',
    'after a whole response',
    async (req, res, size) => {
      const wasAborted = size > 0 && earlier.map((read) => read()?.aborted);
      const { signal } = size % 2 ? req : {};
      earlier = [() => signal, () => req.signal];
      res.end(bytes(size));
      await once(res, 'close');
      return wasAborted;
    },
    { values: SIZES },
  );
  scene(
    'req: setTimeout',
    'while the body stands still',
    async (req) => {
      const socket = await new Promise((resolve) => req.setTimeout(5, resolve));
      return [socket === req.socket, req.setTimeout(0) === req];
    },
    {
      drive: ({ open }) => {
        const request = open();
        request.write(Buffer.from('a'));
        return request.done;
      },
    },
  );
});

describe('ServerResponse', () => {
  const values = [
    ...[
      new URL('https://example.com/next'),
      new Date(0),
      Buffer.from('text'),
      7,
      7n,
      true,
      null,
      {},
      Symbol.iterator,
    ],
    ...[
      ['a', 1, new URL('https://example.com')],
      [],
      [['a', 'b']],
      new Set('ab'),
      { toString: () => 'mine' },
    ],
    ...['', ' padded\t', 'a: b', undefined, 'a\r\nb: c', '\0', '€'],
  ].map((value) => ({ value, toString: () => String(value) }));
  const setters = {
    setHeader: (res, value) => res.setHeader('x-a', value),
    appendHeader: (res, value) => res.setHeader('x-a', 'first').appendHeader('x-a', value),
    setHeaders: (res, value) => res.setHeaders(new Map([['x-a', value]])),
    writeHead: (res, value) => res.writeHead(200, { 'X-A': value }),
    addTrailers: (res, value) => res.writeHead(200).addTrailers({ 'x-a': value }),
  };
  for (const [name, set] of Object.entries(setters)) {
    scene(
      `res: ${name}`,
      'values of every type',
      (req, res, { value }) => attempt(() => void set(res, value)),
      { values },
    );
  }

  scene(
    'res: setHeader',
    'fields that Node treats specially',
    (req, res, set) => attempt(() => void set(res)),
    {
      values: [
        (res) => res.setHeader('cookie', ['a=1', 'b=2']).setHeader('set-cookie', ['a=1', 'b=2']),
        (res) =>
          res.setHeader('x-a', 'é').setHeader('content-disposition', 'inline; filename=a').end(bytes(1)),
        (res) => res.setHeader('date', 'today').setHeader('connection', 'close'),
        (res) => res.setHeader('transfer-encoding', 'chunked').end('body'),
        (res) => res.setHeader('__proto__', 'a').setHeader('constructor', 'b'),
        (res) => res.setHeader('bad name', 'a'),
      ],
    },
  );
  scene(
    'res: getHeader getHeaders getHeaderNames getRawHeaderNames hasHeader removeHeader headersSent',
    'before and after writeHead',
    (req, res) => {
      res.setHeader('X-A', 1).setHeader('x-b', ['2']).setHeader('x-c', '3').removeHeader('X-C');
      const read = () => [
        res.getHeader('x-a'),
        structuredClone(res.getHeaders()),
        res.getHeaderNames(),
        res.getRawHeaderNames(),
        res.hasHeader('x-c'),
        res.headersSent,
      ];
      const seen = [read(), res.writeHead(200, { 'x-d': 4 }) === res, read()];
      res.getHeader('x-b').push('too late');
      return [seen, attempt(() => res.setHeader('x-e', 5)), attempt(() => res.removeHeader('x-a'))];
    },
  );
  scene(
    'res: sendDate removeHeader',
    'the fields that Node adds',
    (req, res, change) => (change(res), void res.end('body')),
    {
      values: [
        (res) => (res.sendDate = false),
        (res) => res.removeHeader('date'),
        (res) => res.removeHeader('content-length'),
      ],
    },
  );
  scene(
    'res: writeHead writeHeader statusCode statusMessage',
    'every form',
    (req, res, args) => [
      attempt(() => void res.writeHead(...args)),
      pick(res, 'statusCode statusMessage'),
      typeof res.writeHeader,
      attempt(() => void res.writeHead(200)),
    ],
    {
      values: [
        [201],
        ['404', 'Gone'],
        [599],
        [99],
        [1000],
        [200, 'Fine', ['a', 1, 'A', 2]],
        [
          200,
          [
            ['a', 1],
            ['b', [2, 3]],
          ],
        ],
        [200, ['a']],
      ],
    },
  );
  it('differs on purpose: a `trailer` header may go with a content-length', async () => {
    const listener = (req, res) => {
      const seen = attempt(() => void res.writeHead(200, { trailer: 'sum', 'content-length': 1 }));
      if (seen) return (res.destroy(), seen);
      res.addTrailers({ sum: 1 });
      res.end('a');
    };
    const resultOn = async (where) => (await play(where, listener, {}, [0])).results[0];
    expect((await resultOn('node')).seen).toBe('throws ERR_HTTP_TRAILER_INVALID');
    for (const protocol of PROTOCOLS) {
      const { answer } = await resultOn(protocol);
      expect(answer, protocol).toMatchObject({ status: 200, body: 'a', trailers: { sum: '1' } });
      // HTTP/1.1 has trailers only after chunks.
      expect(answer.headers['content-length']).toBe(protocol === 'http/1.1' ? undefined : '1');
    }
  });
  for (const method of ['GET', 'HEAD']) {
    scene(
      'res: flushHeaders statusCode',
      `a late end to ${method}, with or without a body`,
      async (req, res, status) => {
        if (req.url === '/ping') return void pinged.resolve();
        const seen = resEvents(res);
        res.statusCode = status;
        if (status === 200) res.setHeader('content-length', 4);
        res.flushHeaders();
        await (pinged = deferred()).promise;
        res.end('body');
        return seen;
      },
      {
        drive: async ({ open, ask }) => {
          const request = open({ method, bodiless: true });
          request.end();
          await request.head;
          await ask({ path: '/ping' });
          return request.done;
        },
        values: [200, 204, 304],
      },
    );
  }
  let pinged;

  scene(
    'res: writeContinue writeProcessing writeEarlyHints writeInformation',
    'and their callbacks',
    (req, res, send) =>
      new Promise((resolve) => send(res, () => resolve('called'))).catch(({ code, name }) => code ?? name),
    {
      values: [
        (res, done) => res.writeContinue(done),
        (res, done) => res.writeProcessing(done),
        (res, done) =>
          res.writeEarlyHints(
            { link: ['</a>; rel=preload', '</b>; rel=preload'], 'x-a': new URL('https://a.example') },
            done,
          ),
        (res, done) => res.writeEarlyHints({ link: 'bad' }, done),
        (res, done) => res.writeInformation(110, { 'x-a': 1 }, done),
      ],
    },
  );
  scene(
    'res: strictContentLength',
    'too long, too short and right',
    (req, res, body) => {
      res.strictContentLength = true;
      res.writeHead(200, { 'content-length': 3 });
      const result = attempt(() => void res.end(body));
      if (result) res.destroy();
      return result;
    },
    { values: ['abcd', 'ab', 'abc'] },
  );

  const STATE =
    'writableEnded writableFinished finished destroyed closed errored headersSent writableObjectMode writableCorked writableLength writableNeedDrain';
  const senders = {
    end: (res, body) => res.end(body),
    'write, then end': (res, body) => (res.write(body), res.end()),
    'write, and end when it calls back': (res, body) => res.write(body, () => res.end(body)),
    'write, and end a turn later': (res, body) => (
      res.write(body),
      res.write(body),
      setImmediate(() => res.end(body))
    ),
    'cork and uncork': (res, body) => (
      res.cork(),
      res.write(body),
      res.write('é', 'latin1'),
      res.uncork(),
      res.end('ff', 'hex')
    ),
    pipeline: (res, body) => pipeline(Readable.from([body, body, body]), res),
  };
  for (const [how, send] of Object.entries(senders)) {
    scene(
      `res: write end cork uncork req socket connection ${STATE}; socket: bytesWritten`,
      how,
      async (req, res, size) => {
        const { socket } = res;
        const seen = [pick(res, STATE), res.req === req, res.connection === socket, resEvents(res)];
        res
          .setMaxListeners(20)
          .on('close', () =>
            seen.push(pick(res, STATE), res.socket, socket.destroyed, socket.bytesWritten >= size),
          );
        await send(res, bytes(size));
        await seen[3];
        return Promise.all(seen);
      },
      { values: SIZES },
    );
  }
  scene(
    'res: writableHighWaterMark writableNeedDrain writableLength',
    'write says when to wait for drain',
    async (req, res, over) => {
      res.setHeader('content-length', res.writableHighWaterMark + over).flushHeaders();
      await nextTurn();
      const seen = [res.write(bytes(res.writableHighWaterMark + over)), res.writableNeedDrain];
      seen.push(res.writableLength - res.writableHighWaterMark);
      if (res.writableNeedDrain) await once(res, 'drain');
      return [...seen, res.writableNeedDrain];
    },
    { drive: async ({ ask }) => (await ask()).status, values: [-1, 0] },
  );
  scene('res: write end pipe', 'misuse', async (req, res) => {
    const errors = events(res, ['error']);
    const seen = [
      attempt(() => res.write(7)),
      attempt(() => res.write(null)),
      attempt(() => void res.pipe(res)),
    ];
    res.end('body');
    const late = await new Promise((resolve) => res.write('late', resolve));
    return [seen, late.code, await errors];
  });

  const endings = {
    'res.destroy': (req, res) => res.destroy(),
    'req.destroy': (req) => req.destroy(),
    'socket.destroy': ({ client }) => client.destroy(),
    'socket.end': ({ client }) => client.end(),
    'socket.destroySoon': ({ client }) => client.destroySoon(),
  };
  for (const [name, stop] of Object.entries(endings)) {
    const members = name.replace('.', ': ');
    const options = { values: [0, 32 * 1024 - 1, 32 * 1024, 256 * 1024 + 1] };
    // Each closes an HTTP/1.1 connection, so the client must not use it again.
    const closing = (res) => res.setHeader('connection', 'close');
    scene(
      members,
      'straight after end, the response is delivered',
      (req, res, size) => {
        closing(res).end(bytes(size));
        stop(req, res);
        return events(res, ['error', 'close']);
      },
      options,
    );
    scene(
      members,
      'after the last byte of a stated length, it is delivered too',
      (req, res, size) => {
        closing(res)
          .writeHead(200, { 'content-length': size })
          .write(bytes(size), () => stop(req, res));
        return events(res, ['error', 'close']);
      },
      options,
    );
    scene(
      members,
      'before the end, it fails',
      (req, res, size) => {
        res.write(bytes(size), () => stop(req, res));
        return resEvents(res);
      },
      { values: [1, 1 << 16] },
    );
  }
  scene('res: destroy', 'after the end of more than the kernel would hold, it fails', (req, res) => {
    res.end(Buffer.alloc(32 << 20)).destroy();
  });
  scene(
    'res: setTimeout; socket: setTimeout timeout',
    'heard, unheard, cancelled and invalid',
    async (req, res, act) => [await act(res), req.client.timeout > 0 && !req.client.destroyed],
    {
      values: [
        (res) => new Promise((resolve) => res.setTimeout(5, (socket) => resolve(socket === res.socket))),
        (res) => resEvents(res.setTimeout(5)),
        (res) => res.socket.setTimeout(1).setTimeout(0).timeout,
        (res) => [-1, '5', NaN].map((ms) => attempt(() => void res.setTimeout(ms))),
      ],
    },
  );
});

describe('the socket', () => {
  const ADDRESSES = 'localAddress localFamily remoteAddress remoteFamily';
  scene(
    `socket: address localPort remotePort ${ADDRESSES}`,
    'also once the response is over',
    async ({ socket, headers }, res) => {
      const port = Number(headers.host.split(':')[1]);
      const read = () => [
        pick(socket, ADDRESSES),
        { ...socket.address(), port: socket.address().port === port },
        socket.localPort === port,
        socket.remotePort > 0,
      ];
      const before = read();
      await once(res.end(), 'close');
      return [before, read()];
    },
  );
  const STATE =
    'encrypted authorized authorizationError connecting pending readyState destroyed bufferSize autoSelectFamilyAttemptedAddresses';
  scene(`socket: ${STATE}`, 'open, then destroyed', async ({ socket }) => {
    const before = [pick(socket, STATE), socket instanceof TLSSocket, socket instanceof Socket];
    const closed = once(socket.destroy(), 'close');
    return [before, await closed, pick(socket, 'readyState destroyed writable')];
  });
  scene('socket: setNoDelay setKeepAlive ref unref pause resume', 'they return the socket', ({ socket }) =>
    ['setNoDelay', 'setKeepAlive', 'unref', 'ref', 'pause', 'resume'].map(
      (name) => socket[name]() === socket,
    ),
  );
  scene(
    'socket: getCipher getProtocol isSessionReused getPeerCertificate getPeerX509Certificate getEphemeralKeyInfo getTLSTicket disableRenegotiation',
    'a client without a certificate',
    ({ socket }) => {
      const { name, standardName, version } = socket.getCipher();
      const rest = [
        'getProtocol',
        'isSessionReused',
        'getPeerCertificate',
        'getPeerX509Certificate',
        'getEphemeralKeyInfo',
        'disableRenegotiation',
      ];
      return [
        /^TLS_AES_\d+_GCM/.test(name),
        name === standardName,
        version,
        socket.getPeerCertificate(true),
        !socket.getTLSTicket(),
        rest.map((name) => socket[name]()),
      ];
    },
  );
  scene(
    'socket: getCertificate getX509Certificate getFinished getPeerFinished getSharedSigalgs exportKeyingMaterial',
    'over TCP',
    ({ socket }) => [
      [
        socket.getCertificate().fingerprint,
        socket.getX509Certificate().fingerprint,
        socket.getSharedSigalgs(),
      ],
      [socket.getFinished(), socket.getPeerFinished(), socket.exportKeyingMaterial(8, 'label')].map(
        Buffer.isBuffer,
      ),
    ],
    { on: ['h2', 'http/1.1'] },
  );
  scene('socket: servername', 'the name that the client asked for', ({ socket }) => socket.servername, {
    on: ['http/1.1'],
  });

  /** What differs on purpose, as docs/frameworks.md says. */
  const NEEDS_TCP = [
    'getCertificate',
    'getX509Certificate',
    'getFinished',
    'getPeerFinished',
    'getSharedSigalgs',
  ];
  const NEEDS_OWN_CONNECTION = [
    'getSession',
    'enableTrace',
    'setMaxSendFragment',
    'renegotiate',
    'setKeyCert',
    'setTypeOfService',
    'getTypeOfService',
    'resetAndDestroy',
  ];
  const FOR_CLIENTS = ['connect', 'setServername', 'setSession'];

  it.each(PROTOCOLS)('over %s, leaves the connection alone when asked to change it', async (protocol) => {
    const { ask, errors } = await clientOf(protocol, ({ socket, url }, res) => {
      if (url === '/reset') return socket.resetAndDestroy();
      socket.enableTrace();
      socket.setKeyCert?.({});
      socket.setTypeOfService?.(8);
      const found = NEEDS_TCP.filter((name) => socket[name]());
      const exported = attempt(() => socket.exportKeyingMaterial(8, 'label').length);
      const changes = [socket.getSession(), socket.setMaxSendFragment(512), socket.renegotiate({})];
      res.end(JSON.stringify([socket.alpnProtocol, found, exported, changes.map(Boolean)]));
    });
    expect(JSON.parse((await ask()).body)).toEqual([
      protocol,
      protocol === 'h3' ? [] : NEEDS_TCP,
      protocol === 'h3' ? 'throws ERR_TLS_INVALID_STATE' : 8,
      [false, false, false],
    ]);
    expect([await ask({ path: '/reset' }), errors]).toEqual(['failed', []]);
  });

  it("has a scene for every member of this Node's classes", () => {
    const untested = (owner, classes, ...excused) =>
      classes
        .flatMap(({ prototype }) => Object.getOwnPropertyNames(prototype))
        .filter(
          (name) => !/^(_|constructor$)/.test(name) && !tested[owner].has(name) && !excused.includes(name),
        );
    expect([
      ...untested('req', [IncomingMessage]),
      ...untested('res', [ServerResponse, OutgoingMessage], 'assignSocket', 'detachSocket'),
      ...untested('socket', [Socket, TLSSocket], 'read', ...NEEDS_OWN_CONNECTION, ...FOR_CLIENTS),
    ]).toEqual([]);
  });
});
