import { expect, it, onTestFinished, vi } from 'vitest';
import { Stream } from '../../src/quic/streams/stream.ts';
import { certificateHash, WebTransportError } from '../../src/webtransport/index.ts';
import { describeWith } from '../support/requirements.ts';
import { play, SCENARIOS, scenarioServer } from '../webtransport/scenarios.ts';
import { echo, send, start } from '../webtransport/support.ts';
import { launchChromium, openInFirefox } from './browsers.ts';

/** Runs in the browser. */
async function exercise(hash, seen) {
  const options = {
    protocols: ['one', 'two'],
    serverCertificateHashes: [{ algorithm: 'sha-256', value: new Uint8Array(hash) }],
  };
  const dial = (path) => new WebTransport(location.origin + path, options);
  const text = (readable) => new Response(readable).text();
  const first = async (readable) => (await readable.getReader().read()).value;
  const write = async (writable, message) => {
    const writer = writable.getWriter();
    await writer.write(new TextEncoder().encode(message));
    await writer.close();
  };

  const session = dial('/echo');
  await session.ready;
  seen.protocol = session.protocol;
  const { readable, writable } = await session.createBidirectionalStream();
  const long = 'abcdefg'.repeat(100_000);
  seen.bidirectional = (await Promise.all([text(readable), write(writable, long)]))[0] === long;
  await write(await session.createUnidirectionalStream(), 'one way');
  seen.unidirectional = await text(await first(session.incomingUnidirectionalStreams));
  const fromServer = await first(session.incomingBidirectionalStreams);
  seen.fromServer = await text(fromServer.readable);
  const writer = session.datagrams.writable.getWriter();
  const repeat = setInterval(() => writer.write(Uint8Array.of(1, 2, 3)), 50);
  seen.datagram = [...(await first(session.datagrams.readable))];
  clearInterval(repeat);
  session.close({ closeCode: 7, reason: 'done' });

  const other = dial('/reset');
  await other.ready;
  const doomed = await other.createBidirectionalStream();
  const reading = first(doomed.readable).catch((error) => error.streamErrorCode ?? String(error));
  await doomed.writable.getWriter().write(Uint8Array.of(1));
  seen.resetCode = await reading;
  await other.datagrams.writable.getWriter().write(Uint8Array.of(0));
  seen.closed = await other.closed;
  const refused = dial('/refuse');
  refused.closed.catch(() => {});
  seen.refused = await refused.ready.catch((error) => error.name);
}

async function check(open, differences = {}) {
  const seen = {};
  const page = () => `<!doctype html><link rel="icon" href="data:,"><script type="module">
    const seen = {};
    await (${exercise})([${certificateHash(server.cert).value}], seen).catch((error) => (seen.error = String(error)));
    await fetch('/report', { method: 'POST', body: JSON.stringify(seen) });</script>`;
  const fetch = async (request, { protocol }) => {
    if (request.method === 'POST') seen.browser = await request.json();
    // A browser that began on TCP asks again, until it has followed Alt-Svc.
    const body = protocol === 'h3' ? page() : '<meta http-equiv="refresh" content="1">';
    return new Response(body, { headers: { 'content-type': 'text/html', 'cache-control': 'no-store' } });
  };
  const webTransport = async (request, accept) => {
    if (request.url.endsWith('/refuse')) return new Response(null, { status: 403 });
    seen.origin = request.headers.get('origin');
    const session = await accept({ protocol: accept.protocols[1] });
    if (request.url.endsWith('/reset')) {
      const { value } = await session.incomingBidirectionalStreams.getReader().read();
      await value.readable.getReader().read();
      await value.writable.abort(new WebTransportError('', { streamErrorCode: 42 }));
      await session.datagrams.readable.getReader().read();
      return session.close({ closeCode: 9, reason: 'adiós' });
    }
    echo(session);
    await send((await session.createBidirectionalStream()).writable, 'hello');
    seen.closed = await session.closed.catch(String);
  };
  const { server, faults } = await start(webTransport, { fetch, http2: true });
  await open(server);

  await expect.poll(() => seen.browser, { timeout: 90_000 }).toBeDefined();
  expect(seen).toEqual({
    origin: server.url,
    closed: { closeCode: 7, reason: 'done' },
    browser: {
      protocol: 'two',
      bidirectional: true,
      unidirectional: 'one way',
      fromServer: 'hello',
      datagram: [1, 2, 3],
      resetCode: 42,
      closed: { closeCode: 9, reason: 'adiós' },
      refused: 'WebTransportError',
      ...differences,
    },
  });
  expect(faults).toEqual([]);
}

/** Turns draft 02's setting into an unknown one, wherever our server writes it. */
function hideDraft02() {
  const { write } = Stream.prototype;
  const spy = vi.spyOn(Stream.prototype, 'write').mockImplementation(function (chunk, onReleased) {
    const at = Buffer.from(chunk).indexOf('ab603742', 'hex');
    return write.call(this, at < 0 ? chunk : chunk.with(at + 1, 0), onReleased);
  });
  onTestFinished(() => spy.mockRestore());
}

const NAME = 'loads a page over HTTP/3, and echoes streams and datagrams';

describeWith({ programs: ['chromium'] }, 'WebTransport in Chromium', () => {
  const openWith = (flags) => async (server) =>
    (await (await launchChromium(server, flags)).newPage()).goto(server.url);
  it(NAME, () => check(openWith([])));

  it('does so in draft 07 too', () => {
    hideDraft02();
    return check(openWith(['--enable-features=EnableWebTransportDraft07']));
  });

  it('gets from the scripts that follow the W3C what our client gets', async () => {
    const { server } = await start(scenarioServer, { fetch: () => new Response('') });
    const page = await (await launchChromium(server)).newPage();
    await page.goto(server.url);
    const hash = [...certificateHash(server.cert).value];
    for (const [name, { run, path, result, chromium = result, racesInChromium }] of Object.entries(
      SCENARIOS,
    )) {
      const script = `(${play})({ run: ${run}, path: '${path}' }, globalThis, location.origin, [${hash}])`;
      if (racesInChromium)
        await expect.poll(() => page.evaluate(script), { message: name }).toEqual(chromium);
      else expect.soft(await page.evaluate(script), name).toEqual(chromium);
    }
  });
});

describeWith({ programs: ['firefox-esr'] }, 'WebTransport in Firefox', () => {
  // It has no `protocols`, and reports one and the same reset either with its code or as a bare TypeError.
  const resetCode = expect.toBeOneOf([42, 'TypeError: Error in input stream']);
  it(NAME, () => check(openInFirefox, { protocol: undefined, resetCode }));
});
