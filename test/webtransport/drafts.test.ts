/** What the drafts after 02 add: their negotiation, flow control and reliable resets. */
import { describe, expect, it } from 'vitest';
import { readVarint, varintLengthAt } from '../../src/quic/wire/varint.ts';
import { WebTransportError } from '../../src/webtransport/index.ts';
import { CapsuleReader } from '../../src/webtransport/wire.ts';
import { bytes, DATA, frame, headers } from '../http3/peer.ts';
import { CONNECT, setUp } from './raw-client.ts';
import { next, pair, send, start, text } from './support.ts';

const LATER = [0x33, 1, 0x14e9cd29, 1];
const CURRENT = [0x33, 1, 0x2c7cf000, 1];
const CONNECT_H3 = CONNECT.with(-1, 'webtransport-h3');
const [MAX_DATA, MAX_BIDI, DATA_BLOCKED, BIDI_BLOCKED] = [0x190b4d3d, 0x190b4d3f, 0x190b4d41, 0x190b4d43];
const FLOW_CONTROL_ERROR = 0x045d4487;
const client = { reliableReset: true };
const limit = (type, value) => frame(DATA, frame(type, value));

/** The newest value of each limit that the server has sent in a capsule. */
function limitsOf({ received }) {
  const limits = {};
  const capsules = new CapsuleReader({ onLimit: (name, value) => (limits[name] = Number(value)) });
  for (let at = 0, end; at < received.length; at = end) {
    const start = at + 1 + varintLengthAt(received[at + 1]);
    end = start + readVarint(received, at + 1);
    if (received[at] === DATA) capsules.read(received, start, end);
  }
  return limits;
}

/** An open session of the current draft, with flow control. */
async function current(server) {
  const ends = setUp({ settings: [...CURRENT, 0x2b61, 1000, 0x2b65, 10], server, client });
  return { ...ends, request: await ends.connect(CONNECT_H3), session: ends.sessions[0] };
}

describe('a request for webtransport-h3', () => {
  it.each([
    ['all that the draft asks', CURRENT, client, 200],
    ['the settings of draft 14', LATER, {}, 200],
    ['no RESET_STREAM_AT', [...CURRENT, 0x14e9cd29, 1], {}, 'H3_MESSAGE_ERROR'],
    ['no HTTP datagrams', CURRENT.slice(2), client, 'H3_MESSAGE_ERROR'],
    ['no draft', [0x33, 1], client, 'H3_MESSAGE_ERROR'],
  ])('from a client with %s', async (_, settings, client, outcome) => {
    const request = await setUp({ settings, client }).connect(CONNECT_H3);
    expect(request.status ?? request.reset).toBe(outcome);
  });

  it('is alone without flow control, whose capsules then mean nothing', async () => {
    const { connect } = setUp({ settings: CURRENT, client });
    const first = await connect(CONNECT_H3, limit(MAX_DATA, 5), limit(MAX_DATA, 4), limit(MAX_BIDI, ''));
    expect([first.status, first.reset]).toEqual([200, undefined]);
    expect((await connect(CONNECT_H3)).reset).toBe('H3_REQUEST_REJECTED');
  });

  it('has its capsules read, in order, once it is accepted', async () => {
    const { connect, sessions } = await current();
    const request = await connect(CONNECT_H3, limit(MAX_DATA, 2000), limit(MAX_DATA, 1500));
    expect(request.reset).toBe(FLOW_CONTROL_ERROR);
    await connect(CONNECT_H3, frame(DATA, frame(0x2843, [0, 0, 0, 7], 'bye')));
    expect(await sessions.at(-1).closed).toEqual({ closeCode: 7, reason: 'bye' });
  });
});

describe('a session of the current draft', () => {
  it.each([
    [FLOW_CONTROL_ERROR, 'a limit below its setting', limit(MAX_DATA, 999)],
    [FLOW_CONTROL_ERROR, 'a limit above 2^60', limit(MAX_BIDI, 2n ** 60n + 1n)],
    [FLOW_CONTROL_ERROR, 'being blocked above 2^60', limit(BIDI_BLOCKED, 2n ** 60n + 1n)],
    [FLOW_CONTROL_ERROR, 'WT_MAX_STREAM_DATA', frame(DATA, frame(0x190b4d3e, 4, 9))],
    [FLOW_CONTROL_ERROR, 'WT_STREAM_DATA_BLOCKED', frame(DATA, frame(0x190b4d42, 4, 9))],
    ['H3_MESSAGE_ERROR', 'two integers in a capsule', frame(DATA, frame(DATA_BLOCKED, 1, 2))],
    [undefined, 'the largest limits', bytes(limit(MAX_BIDI, 2n ** 60n - 1n), limit(MAX_BIDI, 2n ** 60n))],
  ])('gets the reset %s for %s', async (code, _, capsule) => {
    const { peer, request } = await current();
    expect([request.send(capsule).reset, peer.closedWith]).toEqual([code, undefined]);
  });

  it('allows another stream for each that is taken and closed, and no more', async () => {
    const { peer, request, session, settle } = await current({ maxUnidirectionalStreams: 4 });
    const openAndReset = () => (peer.unidirectional(0x54, 0).quic.reset(0), peer.settle());
    for (let n = 0; n < 5; n++) openAndReset();
    expect(limitsOf(request).unidirectional).toBe(5);
    for (let n = 0; n < 3; n++) await next(session.incomingUnidirectionalStreams);
    await settle();
    expect(limitsOf(request).unidirectional).toBe(7);
    for (let n = 0; n < 2; n++) openAndReset();
    expect(request.reset).toBeUndefined();
    openAndReset();
    expect(request.reset).toBe(FLOW_CONTROL_ERROR);
  });

  it('allows another stream for each that was rejected because it overtook the request', async () => {
    const server = { maxUnidirectionalStreams: 60 };
    const { peer, settle } = setUp({ settings: [...CURRENT, 0x2b61, 1000], server, client });
    const request = peer.open();
    for (let n = 0; n < 32 + 20; n++) peer.unidirectional(0x54, 0);
    request.send(headers(CONNECT_H3));
    await settle();
    expect(limitsOf(request).unidirectional).toBe(60 + 20);
  });

  it('allows more bytes for those that are read, reset or cancelled', async () => {
    const { peer, request, session, settle } = await current({ connectionWindow: 4000 });
    const streams = [1, 2, 3].map(() => peer.unidirectional(0x54, 0, 'x'.repeat(600)).send('y'.repeat(600)));
    const take = () => next(session.incomingUnidirectionalStreams);
    expect(limitsOf(request).data).toBe(4001);
    streams[0].end();
    await text(await take());
    await settle();
    expect(limitsOf(request).data).toBe(5200);
    streams[1].quic.reset(0);
    await settle();
    await take();
    await (await take()).cancel();
    await settle();
    expect(limitsOf(request).data).toBe(7600);
  });

  it('ends when unread bytes pass the limit', async () => {
    const { peer, request, session } = await current({ connectionWindow: 4000 });
    peer.unidirectional(0x54, 0, 'x'.repeat(2000));
    const last = peer.unidirectional(0x54, 0, 'x'.repeat(2001));
    expect(request.reset).toBeUndefined();
    last.send('x');
    expect(request.reset).toBe(FLOW_CONTROL_ERROR);
    await expect(session.closed).rejects.toThrow('went past its data limit');
  });

  it('gives a blocked peer more only while a read waits', async () => {
    const { request, session, settle } = await current({ connectionWindow: 4000 });
    const { readable } = await session.createBidirectionalStream();
    expect(limitsOf(request.send(limit(DATA_BLOCKED, 4001))).data).toBe(4001);
    readable
      .getReader()
      .read()
      .catch(() => {});
    await settle();
    expect(limitsOf(request).data).toBe(5001);
  });

  it('has the code of a client that stops reading as it closes', async () => {
    const { peer, request, session } = await current();
    request.quic.stopSending(0x170d7b68);
    peer.settle();
    request.end(frame(DATA, frame(0x2843, [0, 0, 0, 7], 'bye')));
    expect(await session.closed).toEqual({ closeCode: 7, reason: 'bye' });
    expect([peer.session.idle, peer.faults]).toEqual([true, []]);
  });

  it('may have more bytes of capsules than maxBodySize', async () => {
    const { connect } = setUp({ settings: [...CURRENT, 0x2b61, 1], client, maxBodySize: 1 });
    const request = (await connect(CONNECT_H3)).send(limit(MAX_DATA, 5));
    expect([request.status, request.reset, request.stopped]).toEqual([200, undefined, undefined]);
  });

  it('reads all that a reset promises, and then fails', async () => {
    const { peer, session, settle } = await current();
    const { quic } = peer.open({ unidirectional: true });
    quic.writeHeader(bytes(0x54, 0, 'kept'));
    quic.reset(0x52e4a40fa8db + 7);
    await settle();
    const reader = (await next(session.incomingUnidirectionalStreams)).getReader();
    expect(Buffer.from((await reader.read()).value).toString()).toBe('kept');
    await expect(reader.read()).rejects.toMatchObject({ streamErrorCode: 7 });
  });
});

describe('a session of draft 14', () => {
  it('is alone on its connection without flow control', async () => {
    const { connect } = setUp({ settings: LATER });
    expect((await connect()).status).toBe(200);
    expect((await connect()).reset).toBe('H3_REQUEST_REJECTED');
  });

  it('gets back the credit for bytes that a reset kept from leaving', async () => {
    const { peer, connect, sessions, settle } = setUp({ settings: [...LATER, 0x2b61, 5] });
    await connect();
    const streams = [peer.open().send(0x41, 0), peer.open().send(0x41, 0)];
    const take = async () => (await next(sessions[0].incomingBidirectionalStreams)).writable.getWriter();
    const [first, second] = [await take(), await take()];
    await first.write(Buffer.from('hello'));
    first.abort();
    second.write(Buffer.from('again'));
    second.close();
    await settle();
    await settle();
    expect(streams[1].ended).toBe(true);
  });

  it('sends only what the client allows, and ends if a limit does not grow', async () => {
    const { peer, connect, sessions, settle } = setUp({ settings: [...LATER, 0x2b61, 3] });
    const request = await connect();
    const [session] = sessions;
    await expect(session.createBidirectionalStream({ waitUntilAvailable: false })).rejects.toThrow('no more');
    const opening = session.createBidirectionalStream();
    request.send(limit(MAX_BIDI, 1));
    await opening;

    const stream = peer.open().send(0x41, 0);
    const { writable } = await next(session.incomingBidirectionalStreams);
    const writer = writable.getWriter();
    writer.write(Buffer.from('hello'));
    writer.close();
    await settle();
    expect(stream.ended).toBeFalsy();
    request.send(limit(MAX_DATA, 4));
    await settle();
    expect(stream.ended).toBeFalsy();
    request.send(limit(MAX_DATA, 5));
    await settle();
    expect(stream.ended).toBe(true);

    request.send(limit(MAX_DATA, 5));
    await settle();
    expect(request.reset).toBe(0x045d4487);
    await expect(session.closed).rejects.toThrow('data limit');
  });
});

describe.each([
  ['session', 'client'],
  ['client', 'session'],
])('from our %s to our %s', (from, to) => {
  it('streams that are reset at once arrive with their codes, beyond the first limit', async () => {
    const options = { maxUnidirectionalStreams: 5 };
    const ends = await pair(options, options);
    for (let streamErrorCode = 0; streamErrorCode < 8; streamErrorCode++) {
      const writable = await ends[from].createUnidirectionalStream();
      writable.abort(new WebTransportError('', { streamErrorCode }));
      const readable = await next(ends[to].incomingUnidirectionalStreams);
      await expect(text(readable)).rejects.toMatchObject({ streamErrorCode });
    }
  });

  it('a stream that nobody reads does not starve one that is read', async () => {
    const options = { connectionWindow: 100_000 };
    const ends = await pair(options, options);
    for (const letter of 'ab')
      send(await ends[from].createUnidirectionalStream(), letter.repeat(500_000)).catch(() => {});
    await next(ends[to].incomingUnidirectionalStreams);
    expect(await text(await next(ends[to].incomingUnidirectionalStreams))).toBe('b'.repeat(500_000));
  });
});

it('tells a server that chose a protocol which was not offered', async () => {
  let accepted;
  const { dial } = await start((_, accept) => {
    accept.protocols.push('other');
    accepted = accept({ protocol: 'other' });
  });
  await expect(dial('/', { protocols: ['one'] }).ready).rejects.toThrow('not offered');
  await expect((await accepted).closed).rejects.toMatchObject({
    cause: { code: 'ERR_HTTP3_RESET', errorCode: 0x0817b3dd },
  });
});
