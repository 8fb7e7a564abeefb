/** draft-ietf-quic-reliable-stream-reset */
import { describe, expect, it } from 'vitest';
import { TransportCode } from '../../../src/quic/errors.ts';
import { RESET_STREAM, RESET_STREAM_AT } from '../../../src/quic/wire/frames.ts';
import { simulatedPair } from '../../support/simulation.ts';
import { frame, patternAt, receive, sendRaw, watchClose } from '../traffic.ts';

const data = (offset, length) => [...frame(0x0e, 2, offset, length), ...patternAt(offset, length)];
const resetAt = (reliableSize, finalSize = 20, code = 7) =>
  frame(RESET_STREAM_AT, 2, code, finalSize, reliableSize);

function setUp(server, link) {
  const pair = simulatedPair({ server: { reliableReset: true, ...server }, link });
  const seen = [];
  pair.server.onStream = (stream) => seen.push(Object.assign(receive(stream), { stream }));
  const inject = (...frames) => (sendRaw(pair.client, frames.flat()), pair.simulation.runFor(100));
  return { ...pair, seen, inject, end: watchClose(pair.client) };
}

describe('RESET_STREAM_AT', () => {
  it('is reported after the reliable bytes, which may come later and wait for a reader', () => {
    const { seen, inject } = setUp();
    inject(resetAt(10), data(5, 5));
    seen[0].stream.pause();
    inject(data(0, 5));
    expect(seen[0]).toMatchObject({ bytes: 0, reset: undefined });
    seen[0].stream.resume();
    expect(seen[0]).toMatchObject({ bytes: 10, reset: 7, ended: false, closed: true });
  });

  it.each([
    ['lowered', [resetAt(10), resetAt(5)]],
    ['not raised', [resetAt(5), resetAt(10)]],
    ['dropped by RESET_STREAM', [resetAt(10), frame(RESET_STREAM, 2, 7, 20)]],
  ])('has its reliable size %s', (_, resets) => {
    const { seen, inject } = setUp();
    inject(...resets, data(0, 5));
    expect(seen[0]).toMatchObject({ reset: 7, closed: true });
  });

  it.each([
    ['FRAME_ENCODING_ERROR', 'a reliable size above the final size', [resetAt(21)]],
    ['FRAME_ENCODING_ERROR', 'a server that did not offer it', [resetAt(1)], { reliableReset: undefined }],
    ['FLOW_CONTROL_ERROR', 'a final size past the window', [resetAt(1, 2 ** 30)]],
    ['FINAL_SIZE_ERROR', 'another final size', [resetAt(1), resetAt(1, 21)]],
    ['STREAM_STATE_ERROR', 'another code', [resetAt(1), resetAt(1, 20, 8)]],
  ])('is a %s with %s', (name, _, frames, server) => {
    const { inject, end } = setUp(server);
    inject(...frames);
    expect(end.error).toMatchObject({ errorCode: TransportCode[name], remote: true });
  });

  it('delivers every header, under loss and when credit or streams are short', () => {
    const limits = { maxUnidirectionalStreams: 5, connectionWindow: 7, streamWindow: 3 };
    const { simulation, client, seen, end } = setUp(limits, { loss: 0.1 });
    let closed = 0;
    for (let n = 0; n < 60; n++) {
      const stream = client.openStream({ unidirectional: true });
      stream.onClose = () => closed++;
      stream.writeHeader(patternAt(0, 4));
      stream.write(patternAt(4, 1000));
      if (n % 2) stream.end();
      if (n % 3) simulation.runFor(n);
      stream.reset(n);
    }
    simulation.runUntil(() => closed === 60 || end.closed);
    expect(seen.map(({ bytes, reset }) => bytes >= 4 && reset)).toEqual([...Array(60).keys()]);
    expect(client.streams.scheduler.unacknowledged).toBe(0);
  });

  it('is not sent to a peer that did not offer it', () => {
    const { simulation, client, seen } = setUp({ reliableReset: undefined });
    const stream = client.openStream();
    stream.writeHeader(patternAt(0, 4));
    stream.reset(7);
    simulation.runFor(100);
    expect(seen[0]).toMatchObject({ bytes: 0, reset: 7 });
  });
});
