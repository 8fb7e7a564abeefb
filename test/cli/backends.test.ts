import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { generatedBytes } from '../../src/http/index.ts';
import {
  finalStats,
  kernelUdpCounters,
  makeCertificate,
  ready,
  ringstack,
  scratchFolder,
  serve,
  sha256OfFile,
  start,
  writeRandomFile,
} from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const BACKENDS = ['xdp', 'kernel', 'dgram'];
const MEMORY_LIMIT = 250e6;

function sha256OfGenerated(size) {
  const hash = createHash('sha256');
  for (let at = 0; at < size; at += 2 ** 20) hash.update(generatedBytes(at, 2 ** 20));
  return hash.digest('hex');
}

describeWith({ root: true, programs: ['ip', 'openssl'] }, 'a download across a veth pair', () => {
  const folder = scratchFolder();
  const www = join(folder, 'www');
  const lab = new Lab();
  let hosts, certificate, hash;

  beforeAll(() => {
    hosts = lab.pair();
    certificate = makeCertificate(folder, 'server');
    mkdirSync(www);
    hash = writeRandomFile(join(www, 'random'), 20_000_003);
  });
  afterAll(() => lab.close());

  const startServer = (...args) => serve([...args, ...certificate.flags], { host: hosts.server });
  const get = (args, options) =>
    ringstack(['get', '--cacert', certificate.cert, ...args], { host: hosts.client, ...options });

  /** Downloads the random file, checks it, and returns the run's report. */
  async function download(server, ...flags) {
    const copy = join(folder, 'copy');
    const { stdout } = await get([`${server.url}/random`, '-o', copy, '--json', ...flags]).succeeds();
    expect(await sha256OfFile(copy)).toBe(hash);
    return JSON.parse(stdout).runs[0];
  }

  it.each(['xdp', 'kernel'])(
    'falls back from %s to TCP, past an address that has no route',
    async (backend) => {
      const script = `
      const pem = (path) => fs.readFileSync(path);
      const identity = { cert: pem('${certificate.cert}'), key: pem('${certificate.key}') };
      const server = https.createServer(identity, (_, response) => response.end('tcp'));
      server.listen(0, () => console.log('port ' + server.address().port));`;
      const server = start([process.execPath, '--eval', script], { host: hosts.server });
      const [, port] = await server.prints(/port (\d+)/);
      const flags = [
        '--fallback',
        '--backend',
        backend,
        '--resolve',
        `*:${port}:[fd00:dead::1],${hosts.server.address}`,
      ];
      expect((await get([`https://localhost:${port}/`, ...flags]).succeeds()).stdout).toBe('tcp');
    },
  );

  it.each(BACKENDS.flatMap((from) => BACKENDS.map((to) => [from, to])))(
    'brings random bytes intact from %s to %s',
    async (from, to) => {
      const server = await startServer(www, '--backend', from);
      expect(await download(server, '--backend', to)).toMatchObject({ backend: to, bytes: 20_000_003 });
      expect(server.stdout).toContain(`${from} back end`);
    },
  );

  it('brings /file-2G intact from xdp to xdp, past the kernel’s UDP and in bounded memory', async () => {
    const countersBefore = [hosts.server, hosts.client].map(kernelUdpCounters);
    const server = await startServer('--backend', 'xdp', '--stats');
    const pipe = join(folder, 'pipe');
    execFileSync('mkfifo', [pipe]);
    const reader = start(['openssl', 'sha256', '-r', pipe]);
    const client = await get([`${server.url}/file-2G`, '-o', pipe, '--json', '--backend', 'xdp']).succeeds();
    const report = JSON.parse(client.stdout);
    const stats = await finalStats(server);

    expect(report.runs[0].bytes).toBe(2 ** 31);
    expect((await reader.succeeds()).stdout.split(' ')[0]).toBe(sha256OfGenerated(2 ** 31));
    expect([hosts.server, hosts.client].map(kernelUdpCounters)).toEqual(countersBefore);
    for (const { peakRssBytes } of [report, stats]) {
      expect(peakRssBytes).toBeGreaterThan(20e6);
      expect(peakRssBytes).toBeLessThan(MEMORY_LIMIT);
    }
  }, 300_000);

  it('does move the kernel’s UDP counters on the kernel back end', async () => {
    const before = kernelUdpCounters(hosts.client).InDatagrams;
    await download(await startServer(www, '--backend', 'kernel'), '--backend', 'kernel');
    expect(kernelUdpCounters(hosts.client).InDatagrams).toBeGreaterThan(before);
  });

  it('runs xdp in the mode that is asked for, again and again', async () => {
    const flags = ['--backend', 'xdp', '--xdp-mode', 'skb', '--ring-scale', '0.5', '--batch', '8', '--copy'];
    const server = await startServer(www, ...flags);
    expect(server.stdout).toContain('xdp back end, skb mode');
    expect(await download(server, ...flags, '--repeat', '3')).toMatchObject({ mode: 'skb' });
  });

  it('transmits in the way that is asked for, and says so', async () => {
    const server = await startServer(www, '--backend', 'xdp', '--stats');
    const run = await download(server, '--backend', 'xdp', '--transmit', 'ring', '--prefer-busy-poll');
    expect(run.socket.transmit).toBe('ring');
    expect(server.stdout).toContain('transmitting in segmented runs');
    expect((await finalStats(server)).socket.counters.runsSent).toBeGreaterThan(100);
  });
});

describeWith({ root: true, programs: ['ip'] }, 'an address of its own', () => {
  it('serves, to a client with a static entry and a gateway, where the kernels have no address', async () => {
    const lab = new Lab();
    onTestFinished(() => lab.close());
    const { server, client } = lab.pair();
    const { address: mac } = JSON.parse(lab.run(server, 'ip', '-j', 'link', 'show', server.iface))[0];
    for (const host of [server, client]) lab.run(host, 'ip', 'address', 'flush', 'dev', host.iface);

    const own = (address, gateway) => [
      '--backend',
      'xdp',
      '--own-address',
      address,
      '--gateway',
      gateway,
      '--arp',
      'learn',
    ];
    const listen = ['serve', '--listen', '10.1.0.1:443', ...own('10.1.0.1/24', '10.1.0.254')];
    const { url } = await ready(ringstack(listen, { host: server }));
    const flags = [...own('10.2.0.1/24', '10.2.0.254'), '--neighbour', `10.2.0.254=${mac}`];
    const get = ringstack(['get', `${url}/file-1M`, '--insecure', '--json', ...flags], { host: client });
    expect(JSON.parse((await get.succeeds()).stdout).runs[0].bytes).toBe(2 ** 20);
  });
});
