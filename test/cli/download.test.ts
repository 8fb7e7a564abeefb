import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { generatedBytes } from '../../src/http/index.ts';
import { ringstack, scratchFolder, serve, sha256, sha256OfFile } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const copy = join(scratchFolder(), 'copy');

async function expectDownload(backend, hosts = {}) {
  const server = await serve(['--backend', backend], { host: hosts.server });
  const [, cacert] = await server.prints(/--cacert (\S+) /);
  const flags = ['--backend', backend, '--cacert', cacert, '-o', copy, '--json'];
  const { stdout } = await ringstack(['get', `${server.url}/file-8M`, ...flags], {
    host: hosts.client,
  }).succeeds();

  expect(server.stdout).toContain(`${backend} back end`);
  expect(JSON.parse(stdout).runs[0].backend).toBe(backend);
  expect(await sha256OfFile(copy)).toBe(sha256(generatedBytes(0, 8 << 20)));
}

it.each(['kernel', 'dgram'])('serve and get move a file over %s', (backend) => expectDownload(backend));

describeWith({ root: true, programs: ['ip'] }, 'between two namespaces', () => {
  it('serve and get move a file over xdp', () => {
    const lab = new Lab();
    onTestFinished(() => lab.close());
    return expectDownload('xdp', lab.pair());
  });
});
