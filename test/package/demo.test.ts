import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { AS_NOBODY, NOBODY, Program, scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { copyCheckout, FRESH_ENV, pathWithoutCompilers } from './checkout.ts';

const DEMO = ['npm', 'run', 'demo', '--', '--mib'];
const SAME_HASHES = /sent +sha256 (\w{64})\nreceived +sha256 \1\n/;

describeWith(
  { root: true, programs: ['git', 'npm', 'ip', 'setpriv'] },
  'npm run demo in a fresh clone',
  () => {
    const scratch = scratchFolder();
    const temporary = join(scratch, 'tmp');
    const options = { cwd: join(scratch, 'clone'), env: { ...FRESH_ENV, TMPDIR: temporary } };
    let first;

    beforeAll(async () => {
      copyCheckout(options.cwd);
      mkdirSync(temporary);
      first = await new Program([...DEMO, 16], options).succeeds();
    }, 600_000);

    function expectNothingLeft(stdout) {
      const [, ...made] = /Made namespaces (\S+) and (\S+),/.exec(stdout);
      const namespaces = execFileSync('ip', ['netns', 'list'], { encoding: 'utf8' }).split(/\s+/);
      expect(namespaces.filter((name) => made.includes(name))).toEqual([]);
      expect(readdirSync(temporary).filter((name) => name.startsWith('ringstack'))).toEqual([]);
    }

    it('says what it installs, downloads over AF_XDP, checks the hash and cleans up', () => {
      expect(first.stdout).toMatch(/setup: installing into node_modules: .*koffi/);
      expect(first.stdout).toMatch(SAME_HASHES);
      expect(first.stdout).toMatch(/Goodput: [1-9]\d* Mbit\/s.*xdp back end, native mode/);
      expectNothingLeft(first.stdout);
    });

    it('cleans up on Ctrl-C', async () => {
      const demo = start([...DEMO, 256], { ...options, detached: true });
      await demo.prints(/\$ ringstack get/);
      process.kill(-demo.child.pid, 'SIGINT');
      // The demo's programs share its stderr, so this also waits for each of them.
      const { code, stdout } = await demo.exited;
      expect(code).not.toBe(0);
      expect(stdout).toContain('Interrupted');
      expectNothingLeft(stdout);
    });

    it('says so without root, and runs on loopback with the kernel back end', async () => {
      const PATH = pathWithoutCompilers(join(scratch, 'bin'));
      execFileSync('chown', ['-hR', `${NOBODY}:${NOBODY}`, scratch]);
      const env = { ...options.env, PATH, HOME: scratch, npm_config_cache: join(scratch, 'cache') };
      const { stdout } = await start([...AS_NOBODY, ...DEMO, 16], { ...options, env }).succeeds();
      expect(stdout).toContain('need root');
      expect(stdout).toMatch(SAME_HASHES);
      expect(stdout).toMatch(/Goodput: [1-9]\d* Mbit\/s.*kernel back end/);
    });
  },
);
