import { createHash, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { serve } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { useSite } from './site.ts';

const RESOURCES = 100;
const HOST_NAME = 'ringstack.test';

describeWith({ root: true, programs: ['ip', 'chromium'] }, 'Chromium and our xdp server', () => {
  const site = useSite({ large: 50_000_000 }, [HOST_NAME]);

  beforeAll(() => {
    const tags = Array.from({ length: RESOURCES }, (_, index) => {
      writeFileSync(join(site.www, `${index}.js`), `loaded.push(${index});`);
      return `<script src="${index}.js"></script>`;
    });
    const head = '<!doctype html><link rel="icon" href="data:,"><script>const loaded = [];</script>';
    writeFileSync(join(site.www, 'index.html'), head + tags.join(''));
    writeFileSync(join(site.www, 'empty.html'), head);
  });

  /** A page of a browser in the client's namespace. */
  async function openPage(args) {
    const executablePath = join(site.folder, 'chromium');
    const script = `#!/bin/sh\nexec ip netns exec ${site.client.namespace} chromium "$@"\n`;
    writeFileSync(executablePath, script, { mode: 0o755 });
    const browser = await chromium.launch({ executablePath, args: [...args, '--no-proxy-server'] });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    page.setDefaultTimeout(100_000);
    return page;
  }

  function trustFlags(authority) {
    const { publicKey } = new X509Certificate(readFileSync(site.certificate.cert));
    const hash = createHash('sha256').update(publicKey.export({ type: 'spki', format: 'der' }));
    return [
      `--origin-to-force-quic-on=${authority}`,
      `--ignore-certificate-errors-spki-list=${hash.digest('base64')}`,
    ];
  }

  const protocols = (page) =>
    page.evaluate(() => performance.getEntries().flatMap((entry) => entry.nextHopProtocol ?? []));

  it('load a page with 100 resources over h3, given only the flags that serve prints', async () => {
    const server = await serve([site.www, '--backend', 'xdp'], { host: site.server });
    const [, flags, url] = await server.prints(/chromium .*(--origin-to-force.*) (https:\S+)\n/);
    const page = await openPage(flags.split(' '));
    await page.goto(url);

    expect(await page.evaluate('loaded')).toEqual([...Array(RESOURCES).keys()]);
    expect(await protocols(page)).toEqual(Array(RESOURCES + 1).fill('h3'));
  });

  it('download and upload 50 MB over h3', async () => {
    const server = await site.serveUploads();
    const page = await openPage(trustFlags(new URL(server.url).host));
    await page.goto(`${server.url}/empty.html`);
    const hashes = await page.evaluate(async () => {
      const body = await (await fetch('/large')).arrayBuffer();
      const digest = new Uint8Array(await crypto.subtle.digest('SHA-256', body));
      const response = await fetch('/hash', { method: 'POST', body: new Blob([body]) });
      return [[...digest].map((byte) => byte.toString(16).padStart(2, '0')).join(''), await response.text()];
    });

    expect(hashes).toEqual([site.hashes.large, site.hashes.large]);
    await expect.poll(() => protocols(page)).toEqual(['h3', 'h3', 'h3']);
  });

  it('show an answer that comes before the upload has been read', async () => {
    const server = await site.serve();
    const page = await openPage(trustFlags(new URL(server.url).host));
    await page.goto(`${server.url}/empty.html`);
    const statuses = await page.evaluate(() => {
      const post = (size) => fetch('/empty.html', { method: 'POST', body: new Blob([new Uint8Array(size)]) });
      return Promise.all([2e6, 2e6, 2e7].map(async (size) => (await post(size)).status));
    });

    expect(statuses).toEqual([405, 405, 405]);
  });

  it('agree on X25519MLKEM768', async () => {
    const server = await site.serve();
    const page = await openPage(trustFlags(new URL(server.url).host));
    const devTools = await page.context().newCDPSession(page);
    await devTools.send('Network.enable');
    const received = new Promise((resolve) => devTools.once('Network.responseReceived', resolve));
    await page.goto(`${server.url}/empty.html`);

    const securityDetails = { keyExchangeGroup: 'X25519MLKEM768' };
    expect((await received).response).toMatchObject({ protocol: 'h3', securityDetails });
  });

  it('start on HTTP/2, and find h3 by Alt-Svc', async () => {
    const { port } = await site.serve(['--alt-svc']);
    // Chromium lets QUIC use a private CA only for a host named in that flag. Another port forces nothing.
    const resolver = `--host-resolver-rules=MAP ${HOST_NAME} ${site.server.address}`;
    const page = await openPage([...trustFlags(`${HOST_NAME}:1`), resolver]);
    let visits = 0;
    const visit = async () => {
      await page.goto(`https://${HOST_NAME}:${port}/empty.html?${visits++}`);
      return protocols(page);
    };

    expect(await visit()).toEqual(['h2']);
    await expect.poll(visit, { interval: 100 }).toEqual(['h3']);
  });
});
