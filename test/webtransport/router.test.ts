/** The server against a client whose every byte the test writes. */
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { bytes, DATA, frame, GET, headers, rawClient } from '../http3/peer.ts';
import { CONNECT, SETTINGS, setUp } from './raw-client.ts';
import { next, text } from './support.ts';

const [REJECTED, GONE] = [0x3994bd84, 0x170d7b68];

describe('a WebTransport server', () => {
  it('waits for the client’s SETTINGS, and refuses one that lacks WebTransport', async () => {
    for (const [settings, status] of [
      [SETTINGS, 200],
      [[], 400],
    ]) {
      const { peer, connect, settle } = setUp({ settings: null });
      const request = await connect();
      expect(request.status).toBeUndefined();
      peer.control(...settings);
      await settle();
      expect(request.status).toBe(status);
    }
  });

  it('serves requests beside sessions, and no other kind of CONNECT', async () => {
    const { peer, connect } = setUp();
    expect(peer.open().send([0x40]).end(headers(GET).with(0, 1)).status).toBe(200);
    expect((await connect(CONNECT.with(-1, 'websocket'))).status).toBe(501);
    expect((await connect(CONNECT.with(1, 'GET'))).reset).toBe('H3_MESSAGE_ERROR');
    expect(rawClient().open().send(headers(CONNECT)).reset).toBe('H3_MESSAGE_ERROR');
  });

  it('limits sessions, and keeps them apart', async () => {
    const { peer, connect, sessions, settle } = setUp({ maxWebTransportSessions: 2 });
    const requests = [await connect(), await connect(), await connect()];
    expect(requests.map(({ status }) => status)).toEqual([200, 200, 429]);
    const [doomed, kept] = [peer.open().send(0x41, 0, 'a'), peer.open().send(0x41, 4, 'b')];
    requests[0].end();
    await settle();
    expect(await sessions[0].closed).toEqual({ closeCode: 0, reason: '' });
    expect([requests[0].ended, doomed.reset, doomed.stopped, kept.reset]).toEqual([
      true,
      GONE,
      GONE,
      undefined,
    ]);
    expect(peer.open().send(0x41, 0).reset).toBe(GONE);
    kept.end('c');
    expect(await text((await next(sessions[1].incomingBidirectionalStreams)).readable)).toBe('bc');
    expect((await connect()).status).toBe(200);
  });

  it('keeps 32 streams and 64 datagrams that come before their session', async () => {
    const { peer, connect, sessions } = setUp();
    const streams = Array.from({ length: 33 }, (_, n) => peer.unidirectional(0x54, 0, `${n}`));
    for (let n = 0; n < 70; n++) peer.connection.sendDatagram(Uint8Array.of(0, n));
    streams[0].end();
    await connect();
    expect(streams.map(({ stopped }) => stopped)).toEqual([...Array(32), REJECTED]);
    expect(await text(await next(sessions[0].incomingUnidirectionalStreams))).toBe('0');
    expect(await next(sessions[0].datagrams.readable)).toEqual(Uint8Array.of(6));
  });

  it('gives up on a stream whose session or header never comes', () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    const { peer } = setUp();
    const streams = [peer.open().send(0x41, 400), peer.open().send(0x41)];
    vi.advanceTimersByTime(10_000);
    peer.settle();
    expect(streams.map(({ reset }) => reset)).toEqual([REJECTED, 'H3_REQUEST_INCOMPLETE']);
  });

  it('keeps at most 100 streams that were reset before anybody took them', async () => {
    const { peer, connect, sessions } = setUp();
    const request = await connect();
    for (let n = 0; n < 150; n++) peer.unidirectional(0x54, 0).quic.reset(0);
    request.end();
    let count = 0;
    for await (const readable of sessions[0].incomingUnidirectionalStreams) {
      await expect(text(readable)).rejects.toMatchObject({ source: 'stream', streamErrorCode: null });
      count++;
    }
    expect(count).toBe(100);
  });

  it('acknowledges the end of the last session before it closes the connection', async () => {
    const { peer, connect } = setUp();
    const request = await connect();
    peer.session.close();
    peer.settle();
    request.end();
    expect(peer.closedWith).toBeUndefined();
    await expect.poll(() => (peer.settle(), peer.closedWith)).toBe('H3_NO_ERROR');
  });

  it('does not wait for a client to acknowledge the end of a session that it closed', async () => {
    const { peer, connect, sessions } = setUp();
    const request = await connect();
    let wasIdle;
    const { receiver } = peer.session.connection.streams.receiving(0);
    const deliver = receiver.deliver.bind(receiver);
    receiver.deliver = () => (deliver(), (wasIdle ??= peer.session.idle));
    request.end();
    await sessions[0].closed;
    expect(wasIdle).toBe(true);
  });

  it('drops a datagram capsule that crosses its own close', async () => {
    const { peer, connect, sessions, settle } = setUp();
    const request = await connect();
    const read = sessions[0].datagrams.readable.getReader().read();
    await settle();
    sessions[0].close();
    request.send(frame(DATA, frame(0, 'late')));
    expect([(await read).done, request.reset, peer.faults]).toEqual([true, undefined, []]);
  });

  it.each([['x'], [[0, 0, 0, 0, 0xff]]])(
    'fails only the session for the closing capsule %j',
    async (value) => {
      const { peer, connect, sessions } = setUp();
      const request = (await connect()).send(frame(DATA, frame(0x2843, value)));
      await expect(sessions[0].closed).rejects.toThrow(/capsule/);
      expect([request.reset, peer.closedWith, peer.faults]).toEqual(['H3_MESSAGE_ERROR', undefined, []]);
    },
  );

  it.each([
    ['H3_ID_ERROR', (peer) => peer.unidirectional(0x54, 2)],
    ['H3_DATAGRAM_ERROR', (peer) => peer.connection.sendDatagram(bytes([0x40]))],
    ['H3_SETTINGS_ERROR', (peer) => peer.control(0x33, 2)],
    ['H3_SETTINGS_ERROR', (peer) => peer.control(0x2c7cf000, 2)],
    ['H3_FRAME_ERROR', (peer) => peer.control().send(0x41, 0)],
    ['H3_FRAME_ERROR', (peer) => peer.open().send(headers(GET), 0x41, 0)],
  ])('closes the connection with %s', (code, offend) => {
    const { peer } = setUp({ settings: null });
    offend(peer);
    peer.settle();
    expect(peer.closedWith).toBe(code);
  });
});
