/** What the interop tests share: two hosts, a certificate, files to fetch, and our own two ends on xdp. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { makeServerCertificate, writeCertificate } from '../support/certificates.ts';
import {
  DIST,
  ready,
  ringstack,
  scratchFolder,
  serve,
  sha256OfFile,
  start,
  writeRandomFile,
} from '../support/programs.ts';

const backend = 'xdp';
const fixture = (name) => [process.execPath, join(import.meta.dirname, 'fixtures', name)];

/** Call it in a suite. `sizes` names random files to make in `www`; `hashes` then has theirs. */
export function useSite(sizes, hostNames = []) {
  const lab = new Lab();
  const folder = scratchFolder();
  const www = join(folder, 'www');

  const site = {
    folder,
    www,
    hashes: {},

    /** `ringstack serve` */
    serve(flags = [], env = {}) {
      const { cert, key } = site.certificate;
      const args = [www, '--cert', cert, '--key', key, '--backend', backend, ...flags];
      return serve(args, { host: site.server, env });
    },

    /** `ringstack get`. Resolves to the run's report, with the hash of what arrived. */
    async get(url, flags = [], env = {}) {
      const copy = join(folder, 'copy');
      const args = ['get', url, '-o', copy, '--json', '--cacert', site.certificate.ca, '--backend', backend];
      const { stdout } = await ringstack([...args, ...flags], { host: site.client, env }).succeeds();
      return { ...JSON.parse(stdout).runs[0], hash: await sha256OfFile(copy) };
    },

    /** A server that takes uploads too. */
    serveUploads() {
      const { cert, key } = site.certificate;
      const options = { dist: DIST, root: www, cert, key, backend, hostname: site.server.address };
      return ready(start([...fixture('server.js'), JSON.stringify(options)], { host: site.server }));
    },

    /** One of the scenarios in fixtures/client.js. */
    async play(scenario, url, more) {
      const options = JSON.stringify({ dist: DIST, url, ca: site.certificate.ca, backend, ...more });
      const client = start([...fixture('client.js'), scenario, options], { host: site.client });
      return JSON.parse((await client.succeeds()).stdout);
    },
  };

  beforeAll(async () => {
    Object.assign(site, lab.pair());
    site.certificate = writeCertificate(
      folder,
      await makeServerCertificate([site.server.address, ...hostNames]),
    );
    mkdirSync(www);
    for (const [name, size] of Object.entries(sizes))
      site.hashes[name] = writeRandomFile(join(www, name), size);
  });
  afterAll(() => lab.close());
  return site;
}
