import { describe, expect, it } from 'vitest';
import { bytes, frame, GET, headers, rawClient, rawServer } from '../peer.ts';

const PRIORITY_UPDATE = 0xf0700;
const SIZE = 200_000;
const update = (id, value) => frame(PRIORITY_UPDATE, id, value);

/** Answers all requests at one moment. Returns whose bytes arrived, in runs, such as `0 1 0`. */
function order(priorities, { before, after, responses = [] } = {}) {
  const peer = rawClient({ onRequest() {} });
  const control = peer.control();
  if (before) control.send(before);
  const runs = [];
  for (const [index, priority] of priorities.entries()) {
    const { quic } = peer.open().end(headers(GET, priority === undefined ? [] : ['priority', priority]));
    quic.onData = () => runs.at(-1) === index || runs.push(index);
  }
  if (after) control.send(after);
  for (const [index, stream] of [...peer.handled.entries()].reverse()) {
    stream.respond(200, { priority: responses[index] });
    stream.write(Buffer.alloc(SIZE));
    stream.end();
  }
  peer.simulation.runFor(5000);
  expect(peer.session.idle).toBe(true);
  return runs.join(' ');
}

describe('responses', () => {
  it('go in order of urgency', () => expect(order(['u=5', 'u=0', undefined, 'u=7, i'])).toBe('1 2 0 3'));
  it('go in order of request if not incremental', () => expect(order(['u=2', 'u=2', 'u=2'])).toBe('0 1 2'));
  it('take turns if incremental', () => expect(order(['i', 'i', 'u=4'])).toMatch(/^(1 0 ){5,}2$/));
  it('take turns with no valid priority', () => expect(order([undefined, 'U=0'])).toMatch(/^(1 0 ?){5,}$/));

  it('of one kind do not starve the other', () => {
    expect(order(['u=3', 'u=3', 'i'])).toMatch(/^(2 )?(0 2 ){3,}(0 )?1/);
  });

  it("take the handler's parameters over the client's", () => {
    expect(order(['u=1', 'u=2', 'u=3'], { responses: ['i', undefined, 'u=0'] })).toBe('2 0 1');
  });
});

describe('PRIORITY_UPDATE', () => {
  it('replaces the header', () => expect(order(['u=1', 'u=2'], { after: update(0, '') })).toBe('1 0'));
  it('is ignored if it cannot be parsed', () =>
    expect(order(['u=1', 'u=2'], { after: update(0, '!') })).toBe('0 1'));

  it.each([
    [255, '1 0'],
    [256, '0 1'],
  ])('that comes before its request is kept among the last 256: %i follow', (count, expected) => {
    const others = Array.from({ length: count }, (_, index) => update(8 + 4 * index, 'i'));
    expect(order(['u=1', 'u=2'], { before: bytes(update(4, 'u=0'), ...others) })).toBe(expected);
  });

  it.each([
    ['names no request', update(2, 'i'), 'H3_ID_ERROR'],
    ['names a push', frame(PRIORITY_UPDATE + 1, 0, 'i'), 'H3_ID_ERROR'],
    ['is empty', frame(PRIORITY_UPDATE), 'H3_FRAME_ERROR'],
    ['cuts its ID short', frame(PRIORITY_UPDATE, [0x40]), 'H3_FRAME_ERROR'],
    ['is too long', update(0, 'a'.repeat(1032)), 'H3_EXCESSIVE_LOAD'],
  ])('closes the connection if it %s', (_, sent, code) => {
    const peer = rawClient();
    peer.control().send(sent);
    expect(peer.closedWith).toBe(code);
  });

  it('is unexpected on a request stream, and from a server', () => {
    const [client, server] = [rawClient(), rawServer()];
    client.open().send(update(0, 'i'));
    server.control().send(update(0, 'i'));
    expect([client.closedWith, server.closedWith]).toEqual(['H3_FRAME_UNEXPECTED', 'H3_FRAME_UNEXPECTED']);
  });
});
