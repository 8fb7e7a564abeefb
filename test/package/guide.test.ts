/** Runs the code and the commands of docs/guide.md. Its way to install is tested in install.test.ts. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect, it, onTestFinished } from 'vitest';
import { Program, scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { lendBuiltPackage, ROOT } from './checkout.ts';

const guide = readFileSync(join(ROOT, 'docs/guide.md'), 'utf8');
const blocksIn = (language) =>
  [...guide.matchAll(/^```(\w+)\n(.*?)^```/gms)]
    .filter((block) => block[1] === language)
    .map((block) => block[2]);

const project = scratchFolder();
lendBuiltPackage(project);
for (const code of blocksIn('js')) writeFileSync(join(project, /^\/\/ (\S+)/.exec(code)[1]), code);

const [install, page, cable, echo, ask, craft, tidy, ...untested] = blocksIn('sh');
const options = { cwd: project, env: { PATH: dirname(process.execPath) + delimiter + process.env.PATH } };

/** As root already, and in namespaces that no other run has. */
function shell(commands) {
  const script = commands.replace(/^sudo /gm, '').replaceAll('guide-', `ringstack-${process.pid}-guide-`);
  return ['sh', '-ec', script];
}

it('the guide has no command that is left out here', () => {
  expect(install).toContain('npm install git+file://');
  expect(untested).toEqual([]);
});

describeWith({ programs: ['chromium'] }, "the guide's page", () => {
  it('opens in Chromium with the flags that it prints', async () => {
    const [, flags, url] = await start(shell(`exec ${page}`), options).prints(/^chromium .*" (.*) (\S+)\n/);
    const executablePath = process.env.PATH.split(delimiter)
      .map((path) => join(path, 'chromium'))
      .find(existsSync);
    const browser = await chromium.launch({
      executablePath,
      args: [...flags.split(' '), '--no-proxy-server'],
    });
    onTestFinished(() => browser.close());
    const tab = await browser.newPage();
    await tab.goto(url, { timeout: 100_000 });
    expect(guide).toContain(`The page says \`${await tab.locator('h1').textContent()}\``);
  });
});

describeWith({ root: true, programs: ['ip'] }, "the guide's echo on AF_XDP", () => {
  it('answers node:dgram and the crafted packet, as the guide says', async () => {
    onTestFinished(() => new Program(shell(tidy)).succeeds());
    await start(shell(cable)).succeeds();
    await start(shell(echo.replace('sudo', 'exec')), options).prints(/echoing/);
    expect((await start(shell('ip -n guide-server link show veth0')).succeeds()).stdout).toContain('xdp');

    for (const client of [ask, craft]) {
      const { stdout } = await start(shell(client.replace('sudo', 'exec')), options).succeeds();
      expect(stdout).toBe(/^# (.*\n)/m.exec(client)[1]);
    }
  });
});
