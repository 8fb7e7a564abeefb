import { describe, expect, it } from 'vitest';
import { H3Code } from '../../../src/http3/errors.ts';
import { fetchHandler } from '../../../src/http/index.ts';
import {
  bytes,
  CANCEL_PUSH,
  CONTROL,
  DATA,
  DECODER,
  echo,
  ENCODER,
  frame,
  GET,
  GOAWAY,
  grease,
  HEADERS,
  headers,
  headersNeedingEntry,
  insertion,
  MAX_PUSH_ID,
  OK,
  pass,
  POST,
  PUSH_PROMISE,
  rawClient,
  rawServer,
  realPair,
  SETTINGS,
} from '../peer.ts';
import { deferred, record } from '../support.ts';

const UNKNOWN = bytes(frame(grease(), 'skip me'), frame(0x21), frame(2n ** 32n, 'not DATA'));
const length = (value) => ['content-length', String(value)];
const feedback = (peer) => [...peer.streamOfType(DECODER).received.subarray(1)];

describe.each([
  ['request', POST, rawClient, (peer) => peer.open()],
  ['response', OK, rawServer, (peer) => peer.ask().raw],
])('a %s closes the connection', (_, head, connect, open) => {
  const [opening, trailers] = [headers(head), headers('a', 'b')];
  it.each([
    ['DATA before HEADERS', 'H3_FRAME_UNEXPECTED', [frame(DATA)]],
    ['DATA after trailers', 'H3_FRAME_UNEXPECTED', [opening, trailers, frame(DATA, 'x')]],
    ['trailers twice', 'H3_FRAME_UNEXPECTED', [opening, trailers, trailers]],
    ...[CANCEL_PUSH, SETTINGS, GOAWAY, MAX_PUSH_ID, 2, 6, 8, 9].map((type) => [
      `a frame of type ${type}`,
      'H3_FRAME_UNEXPECTED',
      [opening, frame(type, 0)],
    ]),
    ['its end inside a type', 'H3_FRAME_ERROR', [opening, [0x40]]],
    ['its end before a length', 'H3_FRAME_ERROR', [opening, DATA]],
    ['its end inside DATA', 'H3_FRAME_ERROR', [opening, DATA, 5, 'four']],
    ['its end inside DATA of 2^32 + 4 bytes', 'H3_FRAME_ERROR', [opening, DATA, 2 ** 32 + 4, 'four']],
    ['its end inside an unknown frame', 'H3_FRAME_ERROR', [opening, grease(), grease(), 'x']],
    ['an empty HEADERS', 'QPACK_DECOMPRESSION_FAILED', [frame(HEADERS)]],
    ['an index past the static table', 'QPACK_DECOMPRESSION_FAILED', [frame(HEADERS, [0, 0, 0xff, 36])]],
  ])('with %s: %s', (_, name, parts) => {
    const peer = connect();
    open(peer).end(...parts);
    expect(peer.closedWith).toBe(name);
  });
});

describe('the server', () => {
  it('skips unknown frames before HEADERS, within the body and just before the end, a byte at a time', () => {
    const peer = rawClient();
    const stream = peer.open();
    const body = [frame(DATA, 'ab'), UNKNOWN, frame(DATA), frame(0n, 'c')];
    for (const byte of bytes(UNKNOWN, headers(POST, length(3)), ...body, headers('a', 'b'), UNKNOWN))
      stream.send([byte]);
    expect(stream.end()).toMatchObject({ status: 200, text: 'abc', ended: true });
  });

  it('refuses PUSH_PROMISE', () => {
    const peer = rawClient();
    peer.open().send(frame(PUSH_PROMISE, 0, [0, 0]));
    expect(peer.closedWith).toBe('H3_FRAME_UNEXPECTED');
  });

  it.each([
    ['nothing', 'H3_REQUEST_INCOMPLETE', 0, [UNKNOWN]],
    ['a line break in a value', 'H3_MESSAGE_ERROR', 0, [headers(GET, 'a', 'b\r\nc: d')]],
    ['a capital in a name', 'H3_MESSAGE_ERROR', 0, [headers(GET, 'Accept', '*/*')]],
    [
      'an extended CONNECT',
      'H3_MESSAGE_ERROR',
      0,
      [headers(GET.with(1, 'CONNECT'), ':protocol', 'websocket')],
    ],
    ['a body too short', 'H3_MESSAGE_ERROR', 1, [headers(POST, length(3)), frame(DATA, 'ab')]],
    [
      'a body too long',
      'H3_MESSAGE_ERROR',
      1,
      [headers(POST, length(1)), frame(DATA, 'a'), frame(DATA, 'b')],
    ],
    ['a pseudo-header in its trailers', 'H3_MESSAGE_ERROR', 1, [headers(POST), headers(':path', '/')]],
    ['trailers above the limit', 'H3_EXCESSIVE_LOAD', 1, [headers(POST), HEADERS, 65_537]],
  ])('resets a request with %s (%s), and serves the next', (_, name, handled, parts) => {
    const peer = rawClient();
    expect(peer.open().end(...parts)).toMatchObject({ reset: name, status: undefined });
    expect([peer.handled.length, peer.faults]).toEqual([handled, []]);
    expect(peer.open().end(headers(GET)).status).toBe(200);
  });

  it('takes a header section of exactly the limit, and answers 431 to one byte more', () => {
    const peer = rawClient();
    const room = 65_536 - GET.join('').length - 5 * 32 - 'big'.length;
    expect(peer.open().end(headers(GET, 'big', 'x'.repeat(room))).status).toBe(200);
    expect(peer.open().end(headers(GET, 'big', 'x'.repeat(room + 1))).status).toBe(431);
  });

  it.each([
    ['before the bytes come', bytes(HEADERS, grease())],
    ['when a few bytes name a large entry again and again', headersNeedingEntry(GET, 20)],
  ])('answers 431 %s', (_, data) => {
    const peer = rawClient();
    const stream = peer.open().send(data);
    peer.unidirectional(ENCODER, insertion('big', 'x'.repeat(4000)));
    pass(peer, 6);
    expect(stream).toMatchObject({ status: 431, ended: true, stopped: 'H3_NO_ERROR' });
    expect([peer.handled, peer.closedWith]).toEqual([[], undefined]);
  });

  it('answers CONNECT with 501', () => {
    expect(
      rawClient()
        .open()
        .send(headers(':method', 'CONNECT', ':authority', 'a:1')).status,
    ).toBe(501);
  });

  it('holds a blocked request with its body, serves others, and goes on when the entry comes', () => {
    const peer = rawClient();
    const blocked = peer.open().end(headersNeedingEntry([...POST, 'cookie', 'a=1']), frame(DATA, 'held'));
    expect([peer.open().end(headers(GET)).status, blocked.status]).toEqual([200, undefined]);
    peer.unidirectional(ENCODER, insertion('cookie', 'b=2'));
    expect([blocked.text, peer.handled[1].headers.cookie]).toEqual(['held', 'a=1; b=2']);
    expect(feedback(peer)).toEqual([0x80]);
  });

  it('tells the encoder of a blocked request that is reset, and never runs it', () => {
    const peer = rawClient();
    peer.open().send(headersNeedingEntry(GET)).quic.reset(H3Code.H3_REQUEST_CANCELLED);
    peer.settle();
    peer.unidirectional(ENCODER, insertion('a', 'b'));
    expect([feedback(peer), peer.handled]).toEqual([[0x40, 0x01], []]);
  });

  describe.each([
    ['nobody reads it', 200, { onRequest: (stream) => stream.end() }],
    [
      'the handler refuses it',
      200,
      { onRequest: (stream) => (stream.pause(), stream.stopReading(), stream.end()) },
    ],
    ['the handler throws', 500, { onRequest: () => JSON.parse('{') }],
    ['it is too large', 413, { maxBodySize: 3 }],
    ['its header is too large', 431, { maxHeaderSize: 100 }],
  ])('drops an upload when %s', (_, status, options) => {
    function answered() {
      const entries = [];
      const peer = rawClient({ ...options, onAccess: (entry) => entries.push([entry.status, entry.error]) });
      const stream = peer.open().send(headers(POST), frame(DATA, 'unwanted'));
      expect(stream).toMatchObject({ status, ended: true, stopped: undefined });
      expect(entries).toEqual([[status, undefined]]);
      return { peer, stream, entries };
    }

    it('to its end', () => {
      const { peer, stream, entries } = answered();
      stream.end(frame(DATA, Buffer.alloc(300_000)));
      expect([stream.stopped, peer.session.idle, entries.length]).toEqual([undefined, true, 1]);
    });

    it.each([
      ['stands still for 5 s', 5, () => {}],
      ['has dripped for 120 s', 119, (stream) => stream.send(frame(DATA, 'a'))],
    ])('and stops one that %s', (_, seconds, eachSecond) => {
      const { peer, stream } = answered();
      pass(peer, seconds, () => eachSecond(stream));
      expect(stream.stopped).toBeUndefined();
      pass(peer, 1);
      expect([stream.stopped, peer.session.idle]).toEqual(['H3_NO_ERROR', true]);
    });
  });

  it('keeps a quiet request alive for a client that sends no PINGs, but not for one that has gone', () => {
    const peer = rawClient({ onRequest() {} });
    const [first, second] = [peer.open().end(headers(GET)), peer.open().end(headers(GET))];
    peer.simulation.runFor(300_000);
    peer.handled[0].end();
    peer.simulation.runFor(300_000);
    expect([first.status, second.status, peer.handled[1].closed]).toEqual([200, undefined, false]);
    peer.simulation.setLinks({ loss: 1 });
    peer.simulation.runFor(46_000);
    expect(peer.handled[1].closed).toBe(true);
  });

  it('tells a handler that the client has gone, though its upload lies unread', async () => {
    const started = deferred();
    const handler = (request) => (started.resolve(request), new Promise(() => {}));
    const peer = rawClient({ onRequest: fetchHandler(handler) });
    peer.open().end(headers(POST), frame(DATA, Buffer.alloc(100_000)));
    peer.connection.close(H3Code.H3_NO_ERROR);
    peer.settle();
    expect((await started.promise).signal.aborted).toBe(true);
  });

  it('sends GOAWAY to a client that leaves 1,000 handlers running, but not if they finish', async () => {
    const release = deferred();
    let work = release.promise;
    const peer = rawClient({ onRequest: () => work });
    const abandon = (count) => {
      for (let sent = 0; sent < count; sent += 111) {
        const streams = Array.from({ length: Math.min(111, count - sent) }, () => peer.open().quic);
        for (const stream of streams) stream.write(headers(GET));
        peer.settle();
        for (const stream of streams) stream.reset(H3Code.H3_REQUEST_CANCELLED);
        peer.settle();
      }
    };
    abandon(999);
    release.resolve();
    await new Promise(setImmediate);
    work = new Promise(() => {});
    const { received } = peer.streamOfType(CONTROL);
    abandon(999);
    expect(peer.streamOfType(CONTROL).received).toEqual(received);
    abandon(1);
    expect(peer.streamOfType(CONTROL).received[received.length]).toBe(GOAWAY);
  });
});

describe('the client', () => {
  it('gives 1xx responses, the body and trailers in order, and skips unknown frames', () => {
    const { raw, seen } = rawServer().ask();
    const head = headers(OK, 'set-cookie', 'a=1', 'set-cookie', 'b=2');
    raw.end(
      UNKNOWN,
      headers(':status', '100'),
      headers(':status', '103'),
      head,
      frame(DATA, 'body'),
      headers('a', 'b'),
      UNKNOWN,
    );
    expect(seen).toMatchObject({
      informational: [100, 103],
      status: 200,
      headers: { 'set-cookie': ['a=1', 'b=2'] },
      text: 'body',
      trailers: { a: 'b' },
      ended: true,
      error: undefined,
    });
  });

  it.each([
    ['nothing', 'MALFORMED', []],
    ['only a 1xx', 'MALFORMED', [headers(':status', '103')]],
    ['no status', 'MALFORMED', [headers('a', 'b')]],
    ['a body too short', 'MALFORMED', [headers(OK, length(3)), frame(DATA, 'ab')]],
    ['a body too long', 'MALFORMED', [headers(OK, length(1)), frame(DATA, 'ab')]],
    ['a body after 204', 'MALFORMED', [headers(':status', '204'), frame(DATA, 'x')]],
    ['a second final status', 'MALFORMED', [headers(OK), headers(OK)]],
    ['a header above the limit', 'HEADERS_TOO_LARGE', [headers(OK, 'big', 'x'.repeat(65_536))]],
  ])('fails a response with %s, and keeps the connection', (_, code, parts) => {
    const peer = rawServer();
    const { raw, seen } = peer.ask();
    raw.end(...parts);
    expect([seen.error.code, seen.ended, peer.session.acceptsRequests]).toEqual([
      `ERR_HTTP3_${code}`,
      false,
      true,
    ]);
  });

  it.each([
    ['before', 'ERR_HTTP3_REJECTED', []],
    ['after', 'ERR_HTTP3_RESET', [headers(OK)]],
  ])('reports a rejection %s the response began as %s', (_, code, parts) => {
    const peer = rawServer();
    const { raw, seen } = peer.ask();
    raw.send(...parts).quic.reset(H3Code.H3_REQUEST_REJECTED);
    peer.settle();
    expect(seen.error.code).toBe(code);
  });

  it.each([
    ['an unfinished body', (raw) => raw.send(headers(OK), frame(DATA, 'some'))],
    ['a header that waits for an entry', (raw) => raw.end(headersNeedingEntry(OK))],
    ['trailers that wait for an entry', (raw) => raw.end(headers(OK), headersNeedingEntry([]))],
  ])('fails %s when the server closes in order, whether or not it was being read', (_, answer) => {
    const peer = rawServer();
    const [read, paused] = [peer.ask(), peer.ask()];
    paused.stream.pause();
    for (const { raw } of [read, paused]) answer(raw);
    peer.connection.close(H3Code.H3_NO_ERROR);
    peer.settle();
    paused.stream.resume();
    for (const { seen } of [read, paused])
      expect([seen.error?.code, seen.ended]).toEqual(['ERR_HTTP3_CLOSED', false]);
  });

  it('copies what it holds back once, however often the reader pauses', () => {
    const peer = rawServer();
    const { stream, raw } = peer.ask();
    const buffers = new Set();
    let text = '';
    stream.onData = (data, start, end) => {
      buffers.add(data.buffer);
      text += Buffer.from(data.subarray(start, end));
      stream.pause();
    };
    const words = Array.from({ length: 50 }, (_, index) => `word ${index}`);
    raw.end(headers(OK), ...words.map((word) => frame(DATA, word)));
    for (let turn = 0; turn < words.length; turn++) stream.resume();
    expect(text).toBe(words.join(''));
    // The packet, and the copy.
    expect(buffers.size).toBe(2);
  });

  it('stops an upload when the server closes, and keeps a whole response that lies unread', () => {
    const peer = rawServer();
    const { stream, raw, seen } = peer.ask({ method: 'POST', unfinished: true });
    let stopped = false;
    stream.onStopSending = () => (stopped = true);
    stream.pause();
    raw.end(headers(OK), frame(DATA, 'early'));
    peer.connection.close(H3Code.H3_NO_ERROR);
    peer.settle();
    expect(stopped).toBe(true);
    stream.resume();
    expect(seen).toMatchObject({ text: 'early', ended: true, closed: true, error: undefined });
  });

  it('outlasts the idle timeout while a handler is slow, and not afterwards', () => {
    let waiting;
    const { simulation, client } = realPair((stream) => void (waiting = stream));
    const stream = client.request({ path: '/' });
    const seen = record(stream);
    stream.end();
    simulation.runFor(300_000);
    waiting.end();
    simulation.runFor(1000);
    expect([seen.status, client.connection.closed]).toEqual([200, false]);
    simulation.runFor(31_000);
    expect(client.connection.closed).toBe(true);
  });
});

describe('thousands of requests that end early', () => {
  const chunk = new Uint8Array(3000);
  const handlers = {
    '/echo': echo,
    '/unread': (stream) => (stream.pause(), void stream.write(chunk)),
    '/abort': (stream) => (stream.pause(), stream.abort()),
    '/early': (stream) => stream.end(),
    '/stop': (stream) => (stream.stopReading(), stream.end()),
    '/throw': (stream) => {
      stream.pause();
      throw new Error('expected');
    },
  };

  it('return every stream and every byte of credit, with packets being lost', () => {
    const small = { maxStreams: 20, streamWindow: 4096, maxStreamWindow: 4096, connectionWindow: 100_000 };
    const { simulation, client, server } = realPair((stream) => handlers[stream.path](stream), {
      server: small,
      client: small,
    });
    simulation.setLinks({ loss: 0.02 });
    const paths = Object.keys(handlers);
    for (let round = 0; round < 200; round++) {
      const streams = Array.from({ length: 18 }, (_, index) =>
        client.request({ method: 'POST', path: paths[index % paths.length] }),
      );
      for (const [index, stream] of streams.entries()) {
        stream.write(chunk);
        if (index >= 6) stream.end();
        if (index >= 12) stream.pause();
      }
      if (round % 5 > 0) simulation.runFor([1, 6, 11, 50][(round % 5) - 1]);
      for (const stream of streams) stream.abort();
      simulation.runFor(200);
    }
    simulation.runFor(5000);
    expect(server.idle).toBe(true);

    // All twenty at once, and unread, need every stream and most of the connection's window.
    let full = 0;
    handlers['/hold'] = (stream) => (stream.pause(), void held.push(stream));
    const held = [];
    for (let count = 0; count < 20; count++)
      client.request({ method: 'POST', path: '/hold' }).write(chunk, () => full++);
    simulation.runFor(10_000);
    expect([held.length, full]).toEqual([20, 20]);
  });
});
