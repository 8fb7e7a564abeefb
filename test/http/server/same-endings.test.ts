/** However a request ends, on whichever protocol, everyone who waits for it is told once. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { clientFor, PROTOCOLS } from '../clients.ts';
import { deferred, endless, settled, start } from '../../http3/support.ts';

const MIB = 1 << 20;
const part = Buffer.from('part');
const lengthOf = (request) =>
  request.arrayBuffer().then(
    (body) => body.byteLength,
    (error) => error.code,
  );

describe.each(PROTOCOLS)('over %s', (protocol) => {
  async function pair(options) {
    const server = await start({ http2: true, ...options });
    return { server, ...(await clientFor(protocol, server)) };
  }

  /** The server's end of one request, and a record of its callbacks. */
  async function opened(prepare, head, body = part) {
    const [arrived, closed] = [deferred(), deferred()];
    const calls = [];
    const onRequest = (stream) => {
      stream.onClose = (error) => closed.resolve(calls.push(error?.code ?? 'closed'));
      prepare(stream, calls);
      arrived.resolve(stream);
    };
    const { server, open } = await pair({ onRequest });
    const request = open(head);
    request.write(body);
    return { server, request, calls, stream: await arrived.promise, closed: closed.promise };
  }

  async function answeredEarly(read) {
    const reading = deferred();
    const fetch = (request) => (
      reading.resolve({ length: read(request), request }),
      new Response('accepted')
    );
    const upload = (await pair({ fetch })).open();
    upload.write(part);
    await upload.done;
    return { upload, ...(await reading.promise) };
  }

  it('an upload goes on after the response', async () => {
    const { upload, length, request } = await answeredEarly(lengthOf);
    upload.write(Buffer.alloc(MIB));
    upload.end();
    expect([await length, request.signal.aborted]).toEqual([MIB + 4, false]);
  });

  it('an upload that is cut after the response is not taken for whole', async () => {
    const { upload, length, request } = await answeredEarly(lengthOf);
    upload.leave();
    expect([await length, request.signal.aborted]).toEqual(['ERR_HTTP3_RESET', true]);
  });

  it('a reader that starts after the response fails, and gets no empty body', async () => {
    const { request } = await answeredEarly(() => {});
    expect(() => request.body.getReader()).toThrow('locked');
  });

  it('an upload that its reader has left is dropped some time after the response', async () => {
    vi.useFakeTimers({
      toFake: ['setTimeout', 'clearTimeout'],
      shouldAdvanceTime: true,
      advanceTimeDelta: 1,
    });
    onTestFinished(() => vi.useRealTimers());
    const { length: chunks, upload } = await answeredEarly(({ body }) => body.getReader());
    const outcome = chunks.closed.catch((error) => error.code);
    vi.advanceTimersByTime(5000);
    expect(await outcome).toBe('ERR_HTTP3_ABORTED');
    upload.leave();
  });

  it('a client that waits for 100 Continue gets it', async () => {
    const { open } = await pair({ fetch: async (request) => new Response(await request.text()) });
    const request = open({ headers: { expect: '100-continue' } });
    await request.hint;
    request.write(part);
    request.end();
    expect((await request.done).body).toBe('part');
  });

  it('the signal aborts when the client leaves, and a late response is cancelled', async () => {
    const [arrived, source] = [deferred(), endless()];
    const fetch = ({ signal }) =>
      new Promise((resolve) =>
        arrived.resolve((signal.onabort = () => resolve(new Response(source.stream)))),
      );
    const { server, open } = await pair({ fetch });
    const request = open({ method: 'GET', bodiless: true });
    request.end();
    await arrived.promise;
    request.leave();
    await source.cancelled;
    expect(server.errors).toEqual([]);
  });

  it('a paused stream hears that the client has left, and releases each chunk once, first', async () => {
    const { request, calls, stream, closed } = await opened(
      (stream) => (stream.pause(), stream.respond(200)),
    );
    await request.head;
    request.pause();
    for (let count = 0; count < 3; count++) stream.write(Buffer.alloc(8 * MIB), () => calls.push('released'));
    stream.end();
    stream.onEnd = () => calls.push('end');
    request.leave();
    await closed;
    await sleep(20);
    expect(calls).toEqual(['released', 'released', 'released', 'ERR_HTTP3_RESET']);
  });

  it('a paused stream holds back its body and end, beyond the response and the connection', async () => {
    const { request, calls, stream, closed } = await opened((stream, calls) => {
      stream.pause();
      stream.onData = () => calls.push('data');
      stream.onEnd = () => calls.push('end');
    });
    request.end();
    await sleep(20);
    const released = new Promise((resolve) => stream.write(part, resolve));
    stream.end();
    await request.done;
    await released;
    request.hangUp();
    await sleep(20);
    expect(calls).toEqual([]);
    stream.resume();
    await closed;
    expect(calls).toEqual(['data', 'end', 'closed']);
  });

  it.each([
    ['a body that nobody reads', (stream) => sleep(20).then(() => stream.end()), { method: 'POST' }],
    ['a body that is refused', (stream) => (stream.stopReading(), stream.respond(204)), { method: 'PUT' }],
  ])('neither the request nor close() waits for %s', async (_, handler, head) => {
    const { server, calls, closed } = await opened(handler, head);
    await closed;
    await server.close({ timeoutMs: Infinity });
    expect(calls).toEqual(['closed']);
  });

  it('close() does not wait for the end of a GET that has been answered', async () => {
    const { server, calls, request } = await opened(
      (stream) => stream.end(),
      { method: 'GET' },
      Buffer.alloc(0),
    );
    await request.done;
    await server.close({ timeoutMs: Infinity });
    expect(calls).toEqual(['closed']);
  });

  it('close() cuts off a withheld upload at its deadline, and has told the handler', async () => {
    const { server, calls, request } = await opened((stream) => (stream.onData = () => {}));
    await server.close({ timeoutMs: 10 });
    const code = protocol === 'h3' ? 'ERR_QUIC_CLOSED' : 'ERR_HTTP3_CLOSED';
    expect([calls, await request.done]).toEqual([[code], 'failed']);
  });

  it('one large chunk neither holds up other requests, nor is cut by close()', async () => {
    const fetch = ({ url }) => new Response(url.endsWith('/large') ? Buffer.alloc(16 * MIB) : 'small');
    const { server, open, ask } = await pair({ fetch });
    const large = open({ method: 'GET', path: '/large', bodiless: true });
    large.end();
    await large.head;
    large.pause();
    expect((await ask()).body).toBe('small');
    const closing = server.close({ timeoutMs: Infinity });
    large.resume();
    expect((await large.done).body.length).toBe(16 * MIB);
    await closing;
  });

  it('an unread upload and an unread response both stop at a bound', async () => {
    const source = endless();
    const fetch = ({ method, body }) =>
      method === 'GET' ? new Response() : (body.getReader(), new Response(source.stream));
    const { open, ask } = await pair({ fetch });
    const request = open();
    let sent = 0;
    const chunk = Buffer.alloc(MIB / 4);
    const more = () => (sent += chunk.length) < 64 * MIB && request.write(chunk, () => setImmediate(more));
    more();
    await request.head;
    request.pause();
    expect(await settled(() => sent + source.taken, ask)).toBeLessThan(48 * MIB);
    request.leave();
  });

  it('uploads that are read one at a time all finish', async () => {
    const [count, all] = [12, deferred()];
    const waiting = [];
    const fetch = (request) =>
      new Promise((resolve) => {
        const read = async () => resolve(new Response(String(await lengthOf(request))));
        if (waiting.push(read) === count) all.resolve();
      });
    const { ask } = await pair({ fetch });
    const uploads = Array.from({ length: count }, () => ask({ body: 'x'.repeat(MIB) }));
    await all.promise;
    for (const read of waiting.reverse()) await read();
    expect((await Promise.all(uploads)).map(({ body }) => body)).toEqual(Array(count).fill(String(MIB)));
  });
});
