import { describe, expect, it } from 'vitest';
import { H3Code } from '../../../src/http3/errors.ts';
import {
  bytes,
  CANCEL_PUSH,
  CONTROL,
  DATA,
  DECODER,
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
  POST,
  PUSH,
  PUSH_PROMISE,
  rawClient,
  rawServer,
  SETTINGS,
} from '../peer.ts';

function expectClosed(peer, name) {
  expect(peer.closedWith).toBe(name);
  expect(peer.sessionError).toMatchObject({ code: 'ERR_HTTP3_PROTOCOL', errorCode: H3Code[name] });
}

/** One good exchange, in whichever role the peer has. */
function expectWorking(peer) {
  if (peer.ask) {
    const { raw, seen } = peer.ask();
    raw.end(headers(OK), frame(DATA, 'fine'));
    expect([seen.text, seen.ended]).toEqual(['fine', true]);
  } else {
    expect(peer.open().end(headers(POST), frame(DATA, 'fine')).text).toBe('fine');
  }
  expect(peer.closedWith).toBeUndefined();
}

describe.each([
  ['server', rawClient],
  ['client', rawServer],
])('the %s', (_, connect) => {
  it('opens its control stream with its limits, and leaves its critical streams open', () => {
    const peer = connect({ maxHeaderSize: 1000 });
    peer.control();
    expectWorking(peer);
    const [control, decoder] = [CONTROL, DECODER].map((type) => peer.streamOfType(type));
    const settings = ['01 5000', '06 43e8', '07 4064', '40fa 00'].join('').replaceAll(' ', '');
    expect(control.received.toString('hex')).toBe(`00040c${settings}`);
    expect([control.ended, control.reset, decoder.ended, decoder.reset]).toEqual([
      false,
      undefined,
      false,
      undefined,
    ]);
  });

  it.each([
    ['another frame', 'H3_MISSING_SETTINGS', frame(GOAWAY, 0)],
    ['an unknown frame', 'H3_MISSING_SETTINGS', frame(grease())],
    ['a repeated setting', 'H3_SETTINGS_ERROR', frame(SETTINGS, 6, 1, 6n, 1)],
    ...[2, 3, 4, 5].map((id) => [`HTTP/2's setting ${id}`, 'H3_SETTINGS_ERROR', frame(SETTINGS, id, 1)]),
    ['a setting with no value', 'H3_FRAME_ERROR', frame(SETTINGS, 6)],
    ['a value cut short', 'H3_FRAME_ERROR', frame(SETTINGS, 6, [0x40])],
    ['the promise of 16,385 bytes of settings', 'H3_EXCESSIVE_LOAD', bytes(SETTINGS, 16_385)],
  ])('refuses a control stream that opens with %s: %s', (_, name, opening) => {
    const peer = connect();
    peer.unidirectional(CONTROL, opening);
    expectClosed(peer, name);
  });

  it.each([
    ...[DATA, HEADERS, SETTINGS, PUSH_PROMISE, 2, 6, 8, 9].map((type) => [
      `type ${type}`,
      'H3_FRAME_UNEXPECTED',
      frame(type),
    ]),
    ['an empty GOAWAY', 'H3_FRAME_ERROR', frame(GOAWAY)],
    ['a GOAWAY with a byte to spare', 'H3_FRAME_ERROR', frame(GOAWAY, 0, 0)],
    ['the promise of a long GOAWAY', 'H3_FRAME_ERROR', bytes(GOAWAY, 9)],
    ['CANCEL_PUSH', 'H3_ID_ERROR', frame(CANCEL_PUSH, 0)],
    ['a GOAWAY above the last', 'H3_ID_ERROR', bytes(frame(GOAWAY, 4), frame(GOAWAY, 8))],
  ])('refuses, on the control stream, %s: %s', (_, name, data) => {
    const peer = connect();
    peer.ask?.();
    peer.control().send(data);
    expectClosed(peer, name);
  });

  describe.each([
    ['control', bytes(CONTROL, frame(SETTINGS))],
    ['encoder', bytes(ENCODER)],
    ['decoder', bytes(DECODER)],
  ])("on the peer's %s stream", (_, opening) => {
    it.each([
      ['an end', 'H3_CLOSED_CRITICAL_STREAM', (stream) => stream.quic.end()],
      ['a reset', 'H3_CLOSED_CRITICAL_STREAM', (stream) => stream.quic.reset(H3Code.H3_NO_ERROR)],
      ['a twin', 'H3_STREAM_CREATION_ERROR', (_, peer) => peer.unidirectional(opening)],
    ])('refuses %s: %s', (_, name, act) => {
      const peer = connect();
      act(peer.unidirectional(opening), peer);
      peer.settle();
      expectClosed(peer, name);
    });
  });

  it.each([CONTROL, DECODER])('refuses STOP_SENDING on its own stream of type %i', (type) => {
    const peer = connect();
    peer.streamOfType(type).quic.stopSending(H3Code.H3_NO_ERROR);
    peer.settle();
    expectClosed(peer, 'H3_CLOSED_CRITICAL_STREAM');
  });

  it.each([
    ['a table above its limit', 'QPACK_ENCODER_STREAM_ERROR', bytes(ENCODER, [0x3f, 0xe2, 0x1f])],
    [
      'the promise of a name that no table holds',
      'QPACK_ENCODER_STREAM_ERROR',
      bytes(ENCODER, [0x5f, 0xff, 0xff, 0x01]),
    ],
    ['an acknowledgment of nothing', 'QPACK_DECODER_STREAM_ERROR', bytes(DECODER, [0x80])],
  ])('refuses %s: %s', (_, name, data) => {
    const peer = connect();
    peer.unidirectional(data);
    expectClosed(peer, name);
  });

  it('skips unknown settings and frames, even those above 2^53 that round to one number', () => {
    const peer = connect();
    expect(Number(grease(0))).toBe(Number(grease(1)));
    peer
      .control(grease(0), grease(2), grease(1), 1, 0x33, 1)
      .send(frame(grease(), 'x'.repeat(100_000)), frame(0x21));
    expectWorking(peer);
  });

  it('stops streams of unknown types, and tolerates those that end before their type', () => {
    const peer = connect({
      server: { maxUnidirectionalStreams: 3 },
      client: { maxUnidirectionalStreams: 3 },
    });
    for (const type of [4, 0x21, grease(), 2n ** 32n]) {
      expect(peer.unidirectional(type, 'anything').stopped).toBe('H3_STREAM_CREATION_ERROR');
      peer.open({ unidirectional: true }).end();
      peer.unidirectional([0xc0]).quic.reset(0);
    }
    expectWorking(peer);
  });

  it.each([
    [H3Code.H3_NO_ERROR, undefined],
    [0x21, undefined],
    [H3Code.H3_INTERNAL_ERROR, 'ERR_QUIC_APPLICATION'],
  ])('reports a close with code %i as %s', (code, reported) => {
    const peer = connect();
    peer.connection.close(code);
    peer.settle();
    expect([peer.session.connection.closed, peer.sessionError?.code]).toEqual([true, reported]);
  });
});

describe('the server', () => {
  it('takes MAX_PUSH_ID and GOAWAY from a client, but no lower MAX_PUSH_ID', () => {
    const peer = rawClient();
    const control = peer.control().send(frame(MAX_PUSH_ID, 8), frame(MAX_PUSH_ID, 8), frame(GOAWAY, 3));
    expectWorking(peer);
    control.send(frame(MAX_PUSH_ID, 7));
    expectClosed(peer, 'H3_ID_ERROR');
  });

  it('refuses a push stream', () => {
    const peer = rawClient();
    peer.unidirectional(PUSH, 0);
    expectClosed(peer, 'H3_STREAM_CREATION_ERROR');
  });

  it('closes with GOAWAY: finishes what it has, rejects the rest, then ends in order', () => {
    const peer = rawClient();
    const pending = peer.open().send(headers(POST));
    peer.session.close();
    const late = peer.open().send(headers(GET));
    expect([...peer.streamOfType(CONTROL).received.subarray(-3)]).toEqual([GOAWAY, 1, 4]);
    expect([late.reset, late.stopped, peer.handled.length]).toEqual([
      'H3_REQUEST_REJECTED',
      'H3_REQUEST_REJECTED',
      1,
    ]);
    expect(pending.end(frame(DATA, 'last')).text).toBe('last');
    expect(peer.closedWith).toBe('H3_NO_ERROR');
  });

  it('holds 100 blocked requests, and refuses one more', () => {
    const peer = rawClient();
    const block = () => peer.open().quic.write(headersNeedingEntry(GET));
    for (let count = 0; count < 100; count++) block();
    expectWorking(peer);
    block();
    peer.settle();
    expectClosed(peer, 'QPACK_DECOMPRESSION_FAILED');
  });

  it('gives up on a client that never reads the decoder stream', () => {
    const peer = rawClient({ client: { streamWindow: 1024 } });
    peer.streamOfType(DECODER).quic.pause();
    const acknowledge = (count) => {
      for (let sent = 0; sent < count; sent++) peer.session.sendInstruction(Uint8Array.of(1), 1);
      peer.settle();
    };
    acknowledge(2048);
    acknowledge(2 ** 19);
    expect(peer.closedWith).toBeUndefined();
    peer.unidirectional(ENCODER, insertion('a', 'b'));
    expectClosed(peer, 'H3_EXCESSIVE_LOAD');
  });
});

describe('the client', () => {
  it.each([
    ['a bidirectional stream', 'H3_STREAM_CREATION_ERROR', (peer) => peer.open().send(0)],
    ['a push stream', 'H3_ID_ERROR', (peer) => peer.unidirectional(PUSH, 0)],
    ['PUSH_PROMISE', 'H3_ID_ERROR', (_, raw) => raw.send(frame(PUSH_PROMISE, 0, [0, 0]))],
    ['MAX_PUSH_ID', 'H3_FRAME_UNEXPECTED', (peer) => peer.control().send(frame(MAX_PUSH_ID, 0))],
    ['a GOAWAY for no request stream', 'H3_ID_ERROR', (peer) => peer.control().send(frame(GOAWAY, 2))],
    ['the same above 2^53', 'H3_ID_ERROR', (peer) => peer.control().send(frame(GOAWAY, 2n ** 62n - 1n))],
  ])('refuses %s, and fails its requests with the reason', (_, name, act) => {
    const peer = rawServer();
    const { raw, seen } = peer.ask();
    act(peer, raw);
    expectClosed(peer, name);
    expect(seen.error).toBe(peer.sessionError);
  });

  it('follows two GOAWAYs: starts nothing, rejects what lies past the second, and finishes the rest', () => {
    const peer = rawServer();
    const [first, second] = [peer.ask(), peer.ask()];
    const control = peer.control().send(frame(GOAWAY, 2n ** 62n - 4n));
    expect(() => peer.ask()).toThrow(expect.objectContaining({ code: 'ERR_HTTP3_REJECTED' }));
    expect(second.seen.closed).toBeUndefined();
    control.send(frame(GOAWAY, 4));
    expect(second.seen.error.code).toBe('ERR_HTTP3_REJECTED');
    first.raw.end(headers(OK));
    expect(first.seen).toMatchObject({ status: 200, ended: true, error: undefined });
    expect(peer.closedWith).toBe('H3_NO_ERROR');
  });

  it("sends no header section above the server's limit, and the connection goes on", () => {
    const peer = rawServer();
    peer.control(6, 300);
    expect(() => peer.session.request({ path: '/', headers: { big: 'x'.repeat(300) } })).toThrow(
      expect.objectContaining({ code: 'ERR_HTTP3_HEADERS_TOO_LARGE' }),
    );
    expectWorking(peer);
  });
});
