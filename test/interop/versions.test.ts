/** QUIC version 2 against browsers. Debian's servers know only its draft, so test/runtimes/versions.test.ts has our client. */
import { expect, it, onTestFinished } from 'vitest';
import { serve } from '../../src/http/index.ts';
import { describeWith } from '../support/requirements.ts';
import { launchChromium, openInFirefox } from './browsers.ts';

const SIZE = 200_000;
const PAGE = `<!doctype html><link rel="icon" href="data:,"><script type="module">
  const { size } = await (await fetch('/file')).blob();
  await fetch('/report/' + size);</script>`;

/** The page reports over the connection that brought the file. */
async function expectVersion2(options, keyUpdates, open) {
  let report;
  const server = await serve({
    ...options,
    http2: true,
    onRequest(request) {
      const { path, protocol, connection } = request;
      if (path === '/file' && keyUpdates) connection.updateKeys();
      if (path.startsWith('/report'))
        report = { path, version: connection.quicVersion, ...connection.stats() };
      // A browser that began on TCP asks again, until it has followed Alt-Svc.
      const page = protocol === 'h3' ? PAGE : '<meta http-equiv="refresh" content="1">';
      request.respond(200, { 'content-type': 'text/html', 'cache-control': 'no-store' });
      request.write(Buffer.from(path === '/file' ? 'x'.repeat(SIZE) : page));
      request.end();
    },
  });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  await open(server);
  await expect.poll(() => report, { timeout: 90_000 }).toBeDefined();
  expect(report).toMatchObject({ path: `/report/${SIZE}`, version: 2, keyUpdates });
}

describeWith({ programs: ['chromium'] }, 'Chromium', () => {
  it('starts in version 2, and goes through a Retry and a key update', () =>
    expectVersion2({ retry: true }, 1, async (server) => {
      const browser = await launchChromium(server, ['--quic-version=RFCv2']);
      await (await browser.newPage()).goto(server.url);
    }));
});

describeWith({ programs: ['firefox-esr'] }, 'Firefox', () => {
  // It cannot update its keys in version 2: it uses version 1's label for that.
  it('follows our server from version 1 to 2, after a Retry', () =>
    expectVersion2({ quicVersions: [2, 1], retry: true }, 0, (server) =>
      openInFirefox(server, { 'network.http.http3.version_negotiation.enabled': true }),
    ));
});
