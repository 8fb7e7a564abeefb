/** examples/webtransport-socket-io.ts, as it is, with Socket.IO's own client in Chromium. */
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { lendBuiltPackage, lendPackages } from '../package/checkout.ts';
import { ready, scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { launchChromium } from './browsers.ts';

const TSX = createRequire(import.meta.url).resolve('tsx');
const example = readFileSync('examples/webtransport-socket-io.ts', 'utf8');

const project = scratchFolder();
lendBuiltPackage(project);
lendPackages(project, 'socket.io');
writeFileSync(join(project, 'server.mts'), example);
cpSync('test/interop/fixtures/vanishing-clients.mjs', join(project, 'clients.mjs'));
const run = (...args) => start([process.execPath, ...args], { cwd: project });

async function visit(browser, url) {
  const page = await browser.newPage();
  await page.goto(url);
  await page.waitForFunction('socket.connected && socket.io.engine.transport.name === "webtransport"');
  return page;
}

async function say(page, text) {
  await page.fill('input', text);
  await page.press('input', 'Enter');
}

it("the manual's recipe is the example's", () => {
  const [recipe] = /^ {2}async webTransport[^]*?new Server.*/m.exec(example);
  expect(readFileSync('docs/webtransport.md', 'utf8')).toContain(recipe);
});

describeWith({ files: ['/usr/bin/chromium'] }, 'Socket.IO over WebTransport', () => {
  it('carries a chat, and outlives clients that vanish at any step', async () => {
    const server = await ready(run('--import', TSX, 'server.mts', 0));
    const [, spkiHash] = await server.prints(/the hash (\S+)\n/);
    const browser = await launchChromium({ url: server.url, spkiHash });
    const [staying, leaving] = [await visit(browser, server.url), await visit(browser, server.url)];
    await say(leaving, 'hello');
    await expect.poll(() => staying.textContent('pre')).toBe('hello (by webtransport)\n');

    // A page that is closed may say nothing, which takes 45 seconds to notice.
    await leaving.goto('about:blank');
    await server.prints(/left: transport close/);

    // Nothing but their sessions keeps their process alive.
    const clients = run('clients.mjs', server.url);
    await clients.prints(/ready/);
    await clients.stop('SIGKILL');
    await server.prints(/(left: transport close[^]*){4}/);

    await say(staying, 'still here');
    await expect.poll(() => staying.textContent('pre')).toContain('still here (by webtransport)');
    expect(server.stderr).toBe('');
  });
});
