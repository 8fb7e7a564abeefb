import { once } from 'node:events';
import { connect } from 'node:http2';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ca, deferred, start } from '../../http3/support.ts';

async function sessionWith(options) {
  const session = connect((await start({ http2: true, ...options })).url, { ca });
  onTestFinished(() => session.destroy());
  return session;
}

describe('HTTP/2', () => {
  it('refuses CONNECT', async () => {
    const session = await sessionWith({ onRequest() {} });
    const [headers] = await once(session.request({ ':method': 'CONNECT', ':authority': 'a:1' }), 'response');
    expect(headers[':status']).toBe(501);
  });

  it.each([2, 9])('fails a body of 4 bytes whose content-length is %i', async (length) => {
    const reading = deferred();
    const session = await sessionWith({
      fetch: (request) => new Promise(() => request.text().then(reading.resolve, reading.resolve)),
    });
    session
      .request({ ':method': 'POST', 'content-length': length })
      .on('error', () => {})
      .end('part');
    expect(await reading.promise).toMatchObject({ code: 'ERR_HTTP3_RESET' });
  });

  it('sends GOAWAY to a client that leaves too many handlers running', async () => {
    let handlers = 0;
    const session = await sessionWith({
      onRequest: (stream) => (handlers++, stream.end(), new Promise(() => {})),
    });
    const goaway = once(session, 'goaway');
    for (let round = 0; round < 22; round++)
      await Promise.all(Array.from({ length: 50 }, () => once(session.request().resume(), 'close')));
    await goaway;
    expect(handlers).toBe(1100);
  });
});
