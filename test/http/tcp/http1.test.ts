/** What only HTTP/1.1 can say, written by hand on a TLS socket. */
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { connect } from 'node:tls';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ca, deferred, start } from '../../http3/support.ts';

const CLOSE = 'connection: close\r\n\r\n';

async function send(options, request) {
  const server = await start({ http2: true, ...options });
  const socket = connect({ host: '127.0.0.1', port: server.address.port, ca });
  onTestFinished(() => void socket.destroy());
  socket.on('error', () => {}).write(request);
  return socket;
}

describe('HTTP/1.1', () => {
  const fetch = async (request) =>
    new Response(`<${request.url} ${JSON.stringify([...request.headers])} ${await request.text()}>`);

  it('keeps the connection after 100 Continue', async () => {
    const upload = 'POST /a HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 1\r\n\r\nx';
    const socket = await send({ fetch }, `${upload}GET /b HTTP/1.1\r\nhost: a\r\n${CLOSE}`);
    expect(await text(socket)).toMatch(/^HTTP\/1.1 100.*keep-alive.*<https:\/\/a\/a .*<https:\/\/a\/b /s);
  });

  it.each([
    [
      'an absolute target',
      `GET https://a?b HTTP/1.1\r\nhost: c\r\n${CLOSE}`,
      '<https://a/?b [["host","a"]] >',
    ],
    [
      'HTTP/1.0 with no host',
      'GET / HTTP/1.0\r\nexpect: 100-continue\r\n\r\n',
      /^HTTP\/1.1 200.*<https:\/\/127.0.0.1:\d+\/ /s,
    ],
    [
      'an offer to upgrade',
      `GET / HTTP/1.1\r\nhost: a\r\nupgrade: b\r\nconnection: upgrade\r\n${CLOSE}`,
      '<https://a/ [["host","a"]] >',
    ],
    [
      'a body beside an offer to upgrade',
      `PUT / HTTP/1.1\r\nhost: a\r\nupgrade: b\r\nconnection: upgrade\r\ncontent-length: 2\r\n${CLOSE}xy`,
      ' xy>',
    ],
    ['no host', `GET / HTTP/1.1\r\n${CLOSE}`, '400 Bad Request\n'],
    ['two hosts', `GET / HTTP/1.1\r\nhost: a\r\nhost: b\r\n${CLOSE}`, '400 Bad Request\n'],
    ['CONNECT', 'CONNECT a:1 HTTP/1.1\r\nhost: a:1\r\n\r\n', '501 Not Implemented\n'],
    [
      'a transfer coding',
      `POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked\r\n${CLOSE}0\r\n\r\n`,
      '501 Not Implemented\n',
    ],
  ])('answers %s', async (_, request, response) => {
    expect(await text(await send({ fetch }, request))).toMatch(response);
  });

  it('sends announced trailers in chunks, even if the length is known', async () => {
    const onRequest = (stream) => {
      stream.respond(200, { 'content-length': 1, trailer: 'a' });
      stream.write(Buffer.from('x'));
      stream.end({ a: 'b' });
    };
    const requests = `HEAD / HTTP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\nhost: a\r\n${CLOSE}`;
    expect(await text(await send({ onRequest }, requests))).toMatch(
      /length: 1\r\n.*\r\n1\r\nx\r\n0\r\na: b\r\n\r\n$/s,
    );
  });

  it('hangs up only after an upload that outlasts the response', async () => {
    const body = deferred();
    const fetch = (request) => (body.resolve(request.text()), new Response(null, { status: 204 }));
    const socket = await send({ fetch }, `POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n${CLOSE}a`);
    await once(socket, 'data');
    socket.write('b');
    await once(socket, 'end');
    expect(await body.promise).toBe('ab');
  });

  it('bounds a pipeline, and tells all of it when the client leaves', async () => {
    const signals = [];
    const fetch = ({ signal }) => new Promise(() => signals.push(signal));
    const socket = await send({ fetch }, 'GET / HTTP/1.1\r\nhost: a\r\n\r\n'.repeat(110));
    await vi.waitUntil(() => signals.length >= 100, 20_000);
    socket.destroy();
    await vi.waitUntil(() => signals.every(({ aborted }) => aborted), 20_000);
    expect(signals).toHaveLength(100);
  });
});
