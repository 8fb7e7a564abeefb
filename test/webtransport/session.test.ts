import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep, setImmediate as turn } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { fetch, serve } from '../../src/http/index.ts';
import {
  certificateHash,
  createCertificate,
  WebTransport,
  WebTransportError,
} from '../../src/webtransport/index.ts';
import { DAY, makeCa, makeCertificate, makeClientCertificate } from '../support/certificates.ts';
import { echo, next, pair, send, start, text } from './support.ts';

const echoing = async (_, accept) => void echo(await accept());
const failure = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );

describe('a session', () => {
  it("shows the handler its client's certificate", async () => {
    const root = await makeCa();
    const seen = [];
    const handler = async (_, accept) => {
      seen.push(`${accept.peerCertificate?.subject} ${accept.authorized}`);
      await accept();
    };
    const { dial } = await start(handler, { requestCert: true, rejectUnauthorized: false, ca: root.pem });
    const clients = [makeClientCertificate(root, 'alice'), makeClientCertificate(undefined, 'eve'), {}];
    for (const { cert, key } of await Promise.all(clients)) await dial('/', { cert, key }).ready;
    expect(seen).toEqual(['CN=alice true', 'CN=eve false', 'undefined false']);
  });

  it('echoes streams of both kinds and datagrams, which may be sent before it is ready', async () => {
    const { dial, faults, server } = await start(echoing);
    const client = dial();
    const writer = client.datagrams.writable.getWriter();
    writer.write(Uint8Array.of(1, 2).buffer);
    const { readable, writable } = await client.createBidirectionalStream();
    const data = randomBytes(3_000_000);
    const [back] = await Promise.all([new Response(readable).arrayBuffer(), send(writable, data)]);
    await send(await client.createUnidirectionalStream(), new DataView(Uint8Array.of(0, 104, 105).buffer, 1));

    expect(data.equals(Buffer.from(back))).toBe(true);
    expect(await text(await next(client.incomingUnidirectionalStreams))).toBe('hi');
    expect(new Uint8Array((await next(client.datagrams.readable)).buffer)).toEqual(Uint8Array.of(1, 2));
    expect((await fetch(server.url, { ca: server.cert })).status).toBe(404);
    expect(faults).toEqual([]);
  });

  it('shows the handler the request, and agrees on a protocol', async () => {
    let seen;
    const { dial, server } = await start(async (request, accept) => {
      seen = [request.url, request.headers.get('origin'), accept.protocols, accept.remote.address];
      await accept({ protocol: 'b"' });
    });
    const client = dial('/room?n=1', { protocols: ['a', 'b"'], headers: { origin: 'https://app.test' } });
    await client.ready;
    expect(seen).toEqual([`${server.url}/room?n=1`, 'https://app.test', ['a', 'b"'], '127.0.0.1']);
    expect(client.protocol).toBe('b"');
  });

  it.each([
    ['returns a Response', () => new Response('no', { status: 403 }), 403, undefined],
    ['throws', () => Promise.reject(new Error('oops')), 500, /oops/],
    ['returns nothing', () => {}, 500, /must call accept/],
    ['returns a 200', () => new Response('yes'), 500, /cannot refuse/],
  ])('is refused when the handler %s', async (_, handler, status, fault) => {
    const { dial, faults } = await start(handler);
    const client = dial();
    const error = await failure(client.ready);
    expect(error).toMatchObject({ name: 'WebTransportError', source: 'session', cause: { status } });
    expect(await failure(client.closed)).toBe(error);
    expect(faults.map(String)).toEqual(fault ? [expect.stringMatching(fault)] : []);
  });

  it('fails against a server without WebTransport, or one that does not answer', async () => {
    const plain = await start(undefined, { fetch: () => new Response() });
    await expect(plain.dial().ready).rejects.toThrow(/does not offer WebTransport/);
    let late;
    const slow = await start(
      (request, accept) =>
        new Promise((resolve) => (request.signal.onabort = () => resolve((late = failure(accept()))))),
    );
    await expect(slow.dial('/', { responseTimeoutMs: 1500 }).ready).rejects.toThrow(/responseTimeoutMs/);
    await expect.poll(() => late).toBeInstanceOf(WebTransportError);
  });

  it('can be closed while it connects', async () => {
    const client = (await start(echoing)).dial();
    const stream = client.createBidirectionalStream();
    client.close();
    await expect(client.ready).rejects.toThrow(/before it was ready/);
    await expect(stream).rejects.toMatchObject({ name: 'InvalidStateError' });
  });

  it('refuses bad arguments by name', async () => {
    for (const url of ['http://localhost/', 'https://localhost/#', 'x'])
      expect(() => new WebTransport(url)).toThrow(/https: URL/);
    await expect(serve({ webTransport: true })).rejects.toThrow(/webTransport/);
    await expect(serve({ webTransport: echoing, maxWebTransportSessions: 0 })).rejects.toThrow(
      /maxWebTransportSessions/,
    );
  });

  it('carries the codes of abort and cancel', async () => {
    const { client, session } = await pair();
    const ours = await session.createBidirectionalStream();
    const theirs = await next(client.incomingBidirectionalStreams);
    await ours.writable.abort(new WebTransportError('', { streamErrorCode: 0xffffffff }));
    await ours.readable.cancel(new WebTransportError({ streamErrorCode: 30 }));
    expect(await failure(text(theirs.readable))).toMatchObject({
      source: 'stream',
      streamErrorCode: 0xffffffff,
    });
    expect(await failure(theirs.writable.getWriter().closed)).toMatchObject({ streamErrorCode: 30 });
  });

  it('keeps what was sent whole before an orderly close', async () => {
    const { client, session } = await pair();
    await send(await client.createUnidirectionalStream(), 'x'.repeat(200_000));
    client.close();
    await session.closed;
    expect(await text(await next(session.incomingUnidirectionalStreams))).toHaveLength(200_000);
  });

  it.each([
    ['the client closes', ({ client }) => client.close({ closeCode: 7, reason: 'é'.repeat(600) }), true],
    ['the server closes it', ({ session }) => session.close({ closeCode: 7, reason: 'é'.repeat(512) }), true],
    ['the server is cut off', ({ server }) => server.close({ timeoutMs: 0 }), false],
  ])('settles everything when %s', async (_, end, isOrderly) => {
    const ends = await pair({ maxStreams: 3, streamWindow: 4096 });
    const { client, session } = ends;
    const failing = [];
    const ending = [];
    for (const side of [client, session]) {
      const { readable, writable } = await side.createBidirectionalStream();
      failing.push(failure(text(readable)), failure(send(writable, new Uint8Array(4 << 20))));
      failing.push(failure(side.datagrams.writable.getWriter().closed));
      ending.push(
        side.datagrams.readable.getReader().read(),
        side.incomingUnidirectionalStreams.getReader().read(),
      );
    }
    failing.push(failure(send((await client.createBidirectionalStream()).writable, new Uint8Array(100_000))));
    const pastTheLimit = client.createBidirectionalStream().then(({ readable }) => text(readable));
    const outcomes = Promise.allSettled([pastTheLimit, ...ending]);
    await end(ends);

    for (const error of await Promise.all(failing)) expect(error).toMatchObject({ source: 'session' });
    expect((await outcomes).map(({ status }) => status)).toEqual([
      'rejected',
      ...Array(4).fill(isOrderly ? 'fulfilled' : 'rejected'),
    ]);
    for (const side of [client, session]) {
      await side.draining;
      if (isOrderly)
        expect(await side.closed).toEqual({ closeCode: 7, reason: expect.stringMatching(/^é{512}/) });
      else await expect(side.closed).rejects.toBeInstanceOf(WebTransportError);
      await expect(side.createUnidirectionalStream()).rejects.toMatchObject({ name: 'InvalidStateError' });
    }
  });

  it('drains when the server closes, and works until it is closed', async () => {
    const { client, session, server } = await pair();
    echo(session);
    const closing = server.close({ timeoutMs: 600_000 });
    await Promise.all([client.draining, session.draining]);
    const { readable, writable } = await client.createBidirectionalStream();
    await send(writable, 'still');
    expect(await text(readable)).toBe('still');
    client.close();
    await closing;
  });

  it('holds back a peer whose streams are not taken', async () => {
    const { client, session } = await pair({ maxUnidirectionalStreams: 8 });
    for (let n = 0; n < 5; n++) await send(await client.createUnidirectionalStream(), `${n}`);
    await expect(client.createUnidirectionalStream({ waitUntilAvailable: false })).resolves.toBeDefined();
    await expect(client.createUnidirectionalStream({ waitUntilAvailable: false })).rejects.toMatchObject({
      name: 'QuotaExceededError',
    });
    const waiting = client.createUnidirectionalStream();
    await send((await client.createBidirectionalStream()).writable, 'a round trip');
    expect(await Promise.race([waiting, turn('waits')])).toBe('waits');
    for (let n = 0; n < 5; n++)
      expect(await text(await next(session.incomingUnidirectionalStreams))).toBe(`${n}`);
    await waiting;
  });

  it('holds back a writer whose stream is not read', async () => {
    const { client, session } = await pair({ streamWindow: 65_536 });
    const writer = (await client.createUnidirectionalStream()).getWriter();
    const readable = await next(session.incomingUnidirectionalStreams);
    let written = 0;
    for (let count = 0; count < 64; count++)
      writer.write(new Uint8Array(16_384)).then(() => (written += 16_384));
    // Until three round trips bring no progress.
    for (let before = -1; before !== written;) {
      before = written;
      for (let count = 0; count < 3; count++) await send(await client.createUnidirectionalStream(), 'x');
    }
    expect(written).toBeLessThan(512 << 10);
    expect((await Promise.all([text(readable), writer.close()]))[0]).toHaveLength(1 << 20);
  });

  it('keeps the newest unread datagrams, and counts what it drops', async () => {
    const { client, session } = await pair();
    session.datagrams.incomingHighWaterMark = 3;
    const writer = client.datagrams.writable.getWriter();
    await writer.write(new Uint8Array(70_000));
    for (let n = 0; n < 10; n++) await writer.write(Uint8Array.of(n));
    await expect.poll(async () => (await session.getStats()).datagrams.droppedIncoming).toBe(7);
    expect(await next(session.datagrams.readable)).toEqual(Uint8Array.of(7));
    expect((await client.getStats()).datagrams.droppedOutgoing).toBe(1);
    session.datagrams.incomingMaxAge = 1;
    await sleep(10);
    const fresh = next(session.datagrams.readable);
    await sleep(0);
    expect((await session.getStats()).datagrams.expiredIncoming).toBe(2);
    session.datagrams.incomingMaxAge = null;
    await writer.write(new Uint8Array(client.datagrams.maxDatagramSize));
    expect((await fresh).length).toBeGreaterThan(1000);
  });
});

describe('a session among others', () => {
  it.each(['kernel', 'dgram'])('has an async context of its own on %s', async (backend) => {
    const user = new AsyncLocalStorage();
    onTestFinished(() => user.disable());
    const seen = [];
    const handler = async (request, accept) => {
      const name = request.url.at(-1);
      const note = () => void seen.push(`${name} ${user.getStore()}`);
      const sink = (then) => new WritableStream({ write: (chunk) => (note(), then?.(chunk)) });
      seen.push(`new ${user.getStore()}`);
      user.enterWith(name);
      request.signal.onabort = note;
      const session = await accept();
      await Promise.all([
        session.datagrams.readable.pipeTo(sink()),
        session.incomingUnidirectionalStreams.pipeTo(sink((readable) => readable.pipeTo(sink()))),
      ]);
    };
    const { dial } = await user.run('server', start, handler, { backend });
    const clients = [];
    for (const name of 'abc') await (clients[clients.length] = dial(`/${name}`)).ready;
    const writers = await Promise.all(
      clients.map(async (client) => (await client.createUnidirectionalStream()).getWriter()),
    );
    await expect.poll(() => seen.length).toBe(6);
    // Sent together, these arrive in one batch.
    for (const writer of writers) writer.write(Uint8Array.of(1));
    for (const client of clients) send(client.datagrams.writable, 'x');
    await expect.poll(() => seen.length).toBe(12);
    for (const client of clients) client.close();
    await expect.poll(() => seen.length).toBe(15);
    const own = (name) => Array(4).fill(`${name} ${name}`);
    expect(seen.sort()).toEqual([...own('a'), ...own('b'), ...own('c'), ...Array(3).fill('new server')]);
  });

  it('is all that is lost, whatever its handler throws or returns', async () => {
    const { proxy: revoked, revoke } = Proxy.revocable({}, {});
    revoke();
    const values = [undefined, null, Symbol('odd'), Object.create(null), revoked, new Error('plain')];
    const raise = (value) => {
      throw value;
    };
    const handlers = values.flatMap((value) => [
      () => raise(value),
      (accept) => accept().then(() => raise(value)),
      () => Object.defineProperty({}, 'status', { get: () => raise(value) }),
    ]);
    handlers.push(
      () => ({ status: 404 }),
      () => Response.error(),
      (accept) => void accept({ protocol: 'not offered' }),
      (accept) => void accept({ headers: { 'bad name': '' } }),
    );
    const { dial, faults } = await start((request, accept) => {
      const index = new URL(request.url).search.slice(1);
      return index ? handlers[index](accept) : echoing(request, accept);
    });
    const bystander = dial();
    await Promise.all(handlers.map((_, index) => failure(dial(`/?${index}`).closed)));
    expect(faults.map((fault) => fault instanceof Error)).toEqual(handlers.map(() => true));
    expect(faults.map(String).join()).toMatch(/did not offer the protocol/);
    await send(await bystander.createUnidirectionalStream(), 'still');
    expect(await text(await next(bystander.incomingUnidirectionalStreams))).toBe('still');
  });

  // Vitest fails a run in which a rejection goes unhandled.
  it('leaves no rejection unhandled when its peer goes', async () => {
    const { client, session, server } = await pair({ maxStreams: 2 });
    const stream = await client.createBidirectionalStream();
    const writers = [stream.writable, client.datagrams.writable].map((writable) => writable.getWriter());
    const unwatched = [writers[0].write(new Uint8Array(8 << 20)), client.createBidirectionalStream()];
    await Promise.all([server.close({ timeoutMs: 0 }), failure(client.closed)]);
    for (const writer of writers) unwatched.push(writer.write(Uint8Array.of(1)), writer.close());
    unwatched.push(session.createUnidirectionalStream());
    await turn();
    await Promise.all(unwatched.map(failure));
  });

  it('leaves none unhandled for a stream that is closed or aborted as its session ends', async () => {
    const { client, session } = await pair();
    const writables = await Promise.all([0, 1, 2].map(() => session.createUnidirectionalStream()));
    const writers = writables.slice(1).map((writable) => writable.getWriter());
    for (const writer of writers) void writer.write(new Uint8Array(30 << 20));
    await turn();
    writers[1].releaseLock();
    client.close();
    const unwatched = await session.closed.then(() => [
      writables[0].close(),
      writers[0].abort(),
      writables[2].abort(),
    ]);
    await turn();
    await Promise.all(unwatched.map(failure));
  });
});

describe('serverCertificateHashes', () => {
  it('hashes a certificate in any file that `serve` would take', async () => {
    const [{ cert, key, hash }, old] = [await createCertificate(), await createCertificate()];
    const files = [
      `${old.cert.replace(/^/gm, '# ')}\n${key}${cert}`,
      cert.replace(/^/gm, '  '),
      JSON.stringify({ cert }),
      Buffer.from(cert, 'utf16le'),
    ];
    for (const file of files) expect(certificateHash(file)).toEqual(hash);
    expect(() => certificateHash('cert.pem')).toThrow(/contents, not its name/);
  });

  it('trusts a certificate from createCertificate, and no other', async () => {
    const { cert, key, hash } = await createCertificate();
    const { dial } = await start(echoing, { cert, key });
    await dial('/', { serverCertificateHashes: [hash] }).ready;
    for (const wrong of [(await createCertificate()).hash, { ...hash, algorithm: 'sha-1' }]) {
      await expect(dial('/', { serverCertificateHashes: [wrong], ca: cert }).ready).rejects.toThrow(
        /matches no/,
      );
    }
    await expect(dial('/', { serverCertificateHashes: [] }).ready).rejects.toThrow(/certificate/);
    await dial('/', { serverCertificateHashes: [], ca: cert }).ready;
  });

  it("keeps the client's certificate from a server that matches no hash", async () => {
    const { server, dial } = await start(echoing, { requestCert: true, rejectUnauthorized: false });
    const { cert, key } = await makeClientCertificate(undefined, 'alice');
    const { ready } = dial('/', { cert, key, serverCertificateHashes: [certificateHash(cert)] });
    await expect(ready).rejects.toThrow("failed: the server's certificate matches no sha-256 entry");
    await expect.poll(() => server.stats().handshakesFailed).toBe(1);
    expect(server.stats().accepted).toBe(0);
  });

  const days = (from, to) => ({
    notBefore: new Date(Date.now() + from * DAY),
    notAfter: new Date(Date.now() + to * DAY),
  });
  it.each([
    [days(-1, 14), /more than 14 days/],
    [days(-3, -1), /valid only from/],
    [days(1, 3), /valid only from/],
    [{ ...days(-1, 1), keyType: 'rsa' }, /P-256/],
  ])('refuses a matching certificate that breaks a condition: %#', async (options, message) => {
    const { cert, key } = await makeCertificate({ names: ['localhost'], ...options });
    const { dial } = await start(echoing, { cert, key });
    await expect(dial('/', { serverCertificateHashes: [certificateHash(cert)] }).ready).rejects.toThrow(
      message,
    );
  });
});
