import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { makeServerCertificate } from '../support/certificates.ts';
import { AS_NOBODY, DIST, NOBODY, ready, ringstack, scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { ROOT } from './checkout.ts';

const unit = readFileSync(join(ROOT, 'examples/ringstack.service'), 'utf8').replaceAll('\\\n', ' ');
const setting = (name) => new RegExp(`^${name}=(.*)`, 'm').exec(unit)[1].split(/ +/);
const CAPABILITIES = setting('AmbientCapabilities');

describeWith(
  { root: true, programs: ['ip', 'setpriv', 'prlimit'] },
  'the example systemd unit’s command',
  () => {
    const folder = scratchFolder();
    const lab = new Lab();
    let hosts;

    /** An ordinary user may be unable to enter the checkout, or the folder that Node is in. */
    function installWhereAllCanRead() {
      const { packages } = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'));
      const dependencies = Object.keys(packages).filter((path) => path && !packages[path].dev);
      for (const path of ['package.json', 'bpf', ...dependencies].filter((each) =>
        existsSync(join(ROOT, each)),
      )) {
        cpSync(join(ROOT, path), join(folder, path), { recursive: true });
      }
      cpSync(DIST, join(folder, 'dist'), { recursive: true });
      cpSync(process.execPath, join(folder, 'node'));
    }

    beforeAll(async () => {
      hosts = lab.pair();
      installWhereAllCanRead();
      mkdirSync(join(folder, 'www'));
      writeFileSync(join(folder, 'www/index.html'), 'hello');
      const certificate = await makeServerCertificate([hosts.server.address]);
      for (const [name, pem] of Object.entries(certificate)) writeFileSync(join(folder, name), pem);
    });
    afterAll(() => lab.close());

    function startService(capabilities) {
      const list = ['-all', ...capabilities.map((name) => `+${name.slice(4).toLowerCase()}`)].join();
      const grants = ['--inh-caps', '--ambient-caps', '--bounding-set'].map((flag) => `${flag}=${list}`);
      const args = setting('ExecStart')
        .slice(1)
        .map((word) => word.replace('${CREDENTIALS_DIRECTORY}', '.').replace('/srv/', ''))
        .map((word) => word.replace('192.0.2.1', hosts.server.address));
      const user = ['prlimit', '--memlock=1048576', ...AS_NOBODY, '--no-new-privs', ...grants];
      return start([...user, './node', 'dist/cli.js', ...args], { host: hosts.server, cwd: folder });
    }

    it('serves over AF_XDP as an ordinary user, with the unit’s capabilities alone', async () => {
      const server = await ready(startService(CAPABILITIES));
      const get = ringstack(['get', server.url, '--cacert', join(folder, 'ca')], { host: hosts.client });

      expect((await get.succeeds()).stdout).toBe('hello');
      expect(server.stdout).toContain('xdp back end, native mode');
      expect(readFileSync(`/proc/${server.child.pid}/status`, 'utf8')).toContain(
        `Uid:\t${NOBODY}\t${NOBODY}`,
      );
      expect(setting('CapabilityBoundingSet')).toEqual(CAPABILITIES);
    });

    it.each(CAPABILITIES)('needs %s, and names it when it is missing', (missing) =>
      startService(CAPABILITIES.filter((name) => name !== missing)).failsWith(missing),
    );
  },
);
