import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { DIST, makeCertificate, Program, scratchFolder } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { launchChromium } from './browsers.ts';

const FIXTURE = join(import.meta.dirname, 'fixtures/websockets.mjs');
/** QUIC is not forced on this name, so its pages come over HTTP/2. */
const TCP_NAME = 'localhost';
const MAIN = `
  import { word } from './word.js';
  window.words = [word];
  import.meta.hot.accept('./word.js', ({ word }) => words.push(word));
  import.meta.hot.on('version', (version) => (window.version = version));`;

describeWith({ programs: ['chromium', 'openssl'] }, 'WebSockets from Chromium', () => {
  const folder = scratchFolder();
  const programs = [];
  let alone, inWorkers;
  let edits = 0;

  async function startApps(workers, { cert, key }) {
    const root = join(folder, `app-${workers}`);
    mkdirSync(root);
    writeFileSync(join(root, 'index.html'), '<script type="module" src="/main.js"></script>');
    writeFileSync(join(root, 'main.js'), MAIN);
    writeFileSync(join(root, 'word.js'), 'export const word = 0;');
    const program = new Program([process.execPath, FIXTURE, DIST, root, cert, key, workers]);
    programs.push(program);
    const [, facts] = await program.prints(new RegExp(`(\\{.*\\}\\n){${workers || 1}}`));
    return { ...JSON.parse(facts), root };
  }

  beforeAll(async () => {
    const certificate = makeCertificate(folder, 'site');
    [alone, inWorkers] = await Promise.all([0, 2].map((workers) => startApps(workers, certificate)));
  });
  afterAll(() => Promise.all(programs.map((program) => program.stop('SIGKILL'))));

  /** Resolves to a function that opens a page, and checks what it was loaded over. */
  async function launch(...flags) {
    const hosts = [alone, inWorkers].flatMap(({ ws, io, vite }) =>
      [ws, io, vite].map((url) => new URL(url).host),
    );
    const browser = await launchChromium({ url: alone.ws, spkiHash: alone.spkiHash }, [
      `--origin-to-force-quic-on=${hosts}`,
      `--host-resolver-rules=MAP ${TCP_NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
      ...flags,
    ]);
    const page = await browser.newPage();
    return async (url, protocol = 'h3') => {
      await page.goto(protocol === 'h3' ? url : url.replace('127.0.0.1', TCP_NAME));
      expect(await page.evaluate(() => performance.getEntriesByType('navigation')[0].nextHopProtocol)).toBe(
        protocol,
      );
      return page;
    };
  }

  async function expectWs(page, version) {
    const seen = await page.evaluate(async () => {
      const socket = new WebSocket(`wss://${location.host}`);
      const next = (name) => new Promise((resolve) => socket.addEventListener(name, resolve));
      const { data: version } = await next('message');
      const sent = Array.from({ length: 200_000 }, (_, index) => index).join();
      socket.send(sent);
      const isSame = (await (await next('message')).data.text()) === sent;
      socket.close(4000);
      const { code, wasClean } = await next('close');
      return { version, isSame, code, wasClean };
    });
    expect(seen).toEqual({ version, isSame: true, code: 4000, wasClean: true });
  }

  /** `versions` are those of the first request and of the WebSocket. */
  async function expectSocketIo(page, versions, options) {
    const seen = await page.evaluate(async (options) => {
      const socket = io(options);
      if (!options) await new Promise((resolve) => socket.io.engine.once('upgrade', resolve));
      return socket.emitWithAck('versions');
    }, options);
    expect(seen).toEqual(versions);
  }

  async function expectHotReload(page, { root }, version) {
    await expect.poll(() => page.evaluate('window.version')).toBe(version);
    const [first] = await page.evaluate('words');
    writeFileSync(join(root, 'word.js'), `export const word = ${++edits};`);
    // The first word would be gone if the page had been loaded again.
    await expect.poll(() => page.evaluate('[...new Set(words)]')).toEqual([first, edits]);
  }

  it('open over HTTP/1.1 from a page that came over HTTP/3, and over HTTP/2 from one that came that way', async () => {
    const open = await launch();
    await expectWs(await open(alone.ws), '1.1');
    await expectSocketIo(await open(alone.io), ['3.0', '1.1']);
    await expectHotReload(await open(alone.vite), alone, '1.1');
    await expectWs(await open(inWorkers.ws), '1.1');
    await expectSocketIo(await open(inWorkers.io), ['1.1', '1.1'], { transports: ['websocket'] });

    // One connection carries everything, so one worker gets it all.
    await expectWs(await open(inWorkers.ws, 'h2'), '2.0');
    await expectSocketIo(await open(inWorkers.io, 'h2'), ['2.0', '2.0']);
    await expectHotReload(await open(inWorkers.vite, 'h2'), inWorkers, '2.0');
  });

  it('open over HTTP/3 where the browser has that feature', async () => {
    const open = await launch('--enable-features=EnableWebsocketsOverHttp3');
    await expectWs(await open(inWorkers.ws), '3.0');
    await expectSocketIo(await open(inWorkers.io), ['3.0', '3.0']);
    await expectHotReload(await open(inWorkers.vite), inWorkers, '3.0');
    expect(programs.map(({ stderr }) => stderr)).toEqual(['', '']);
  });
});
