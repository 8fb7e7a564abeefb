import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { generatedBytes, generatedFiles, serve } from '../../src/http/index.ts';
import { makeServerCertificate, writeCertificate } from '../support/certificates.ts';
import { ringstack, RINGSTACK, scratchFolder, sha256, sha256OfStream, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const scratch = scratchFolder();
const certificate = await makeServerCertificate();
const { ca } = writeCertificate(scratch, certificate);
const get = (args, options) => ringstack(['get', '--cacert', ca, ...args], options);

async function startServer(options = { onRequest: generatedFiles() }) {
  const server = await serve({ ...certificate, ...options });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  return server;
}

/** Sends half of the body that it promises, and then hands the stream over. */
const halfway = (then) => ({
  onRequest(stream) {
    stream.respond(200, { 'content-length': 200_000 });
    stream.write(new Uint8Array(100_000), () => then(stream));
  },
});

describe('ringstack get', () => {
  it('writes the bodies to stdout in order, over one connection, and nothing to stderr', async () => {
    const server = await startServer({ fetch: ({ url }) => new Response(url.slice(url.lastIndexOf('/'))) });
    const result = await get([`${server.url}/a?x=1#fragment`, `${server.url}/é`]).succeeds();
    expect(result).toMatchObject({ stdout: '/a?x=1/%C3%A9', stderr: '' });
    expect(server.stats().accepted).toBe(1);
  });

  it('holds the server back while nobody reads its output, and loses nothing', async () => {
    const server = await startServer();
    const client = get([`${server.url}/file-64M`], { collect: false });
    await once(client.child.stdout, 'readable');
    let sent;
    await vi.waitUntil(() => sent === (sent = server.stats().packetsSent), {
      interval: 300,
      timeout: 60_000,
    });
    expect(await sha256OfStream(client.child.stdout)).toBe(sha256(generatedBytes(0, 64 << 20)));
    expect(sent).toBeLessThan(server.stats().packetsSent / 2);
    await client.succeeds();
  });

  it('reports each run of --repeat, on a connection of its own, with their mean and deviation', async () => {
    const server = await startServer();
    const flags = '--repeat 3 --json --cipher chacha20-poly1305 --crypto noble --backend dgram'.split(' ');
    const report = JSON.parse((await get([`${server.url}/file-100K`, ...flags]).succeeds()).stdout);

    expect(report.runs).toHaveLength(3);
    expect(server.stats().accepted).toBe(3);
    for (const run of report.runs) {
      expect(run).toMatchObject({ status: 200, bytes: 102_400, backend: 'dgram', crypto: 'noble' });
      expect(run.cipherSuite).toBe('TLS_CHACHA20_POLY1305_SHA256');
      expect(run.connectMs).toBeGreaterThan(0);
      expect(run.firstByteMs).toBeGreaterThan(run.connectMs);
      expect(run.totalMs).toBeGreaterThan(run.firstByteMs);
      expect(run.goodputMbps).toBeCloseTo(0.8192 / (run.totalMs / 1000));
      expect(run.cpuUserMs + run.cpuSystemMs).toBeGreaterThan(0);
      expect(Math.min(run.socket.datagramsReceived, run.quic.packetsReceived)).toBeGreaterThan(10);
    }
    const [a, b, c] = report.runs.map((run) => run.totalMs);
    expect(report.mean.totalMs).toBeCloseTo((a + b + c) / 3);
    expect(report.standardDeviation.totalMs).toBeCloseTo(Math.hypot(a - b, b - c, c - a) / Math.sqrt(6));
    expect(report.standardDeviation.bytes).toBe(0);
  });

  it('prints nothing with --discard', async () => {
    const server = await startServer();
    expect((await get([`${server.url}/file-1M`, '--discard']).succeeds()).stdout).toBe('');
  });

  it('follows redirects, and keeps credentials from another origin', async () => {
    const seen = [];
    const note = ({ headers }) => seen.push([headers.get('authorization'), headers.get('x-note')]);
    const other = await startServer({ fetch: (request) => (note(request), new Response('arrived')) });
    const server = await startServer({
      fetch(request) {
        note(request);
        const location = request.url.endsWith('/first') ? 'second' : other.url;
        return new Response('moved', { status: 302, headers: { location } });
      },
    });
    const headers = ['-H', 'Authorization: secret', '-H', 'x-note: a', '-H', 'x-note:b'];
    expect((await get([`${server.url}/first`, ...headers]).succeeds()).stdout).toBe('arrived');
    expect(seen).toEqual([
      ['secret', 'a, b'],
      ['secret', 'a, b'],
      [null, 'a, b'],
    ]);
  });

  it('accepts any certificate with --insecure', async () => {
    const server = await startServer({ fetch: () => new Response('hi'), cert: undefined, key: undefined });
    expect((await ringstack(['get', server.url, '--insecure']).succeeds()).stdout).toBe('hi');
  });

  it('stops when the reader of its output goes away', async () => {
    const server = await startServer();
    const client = get([`${server.url}/file-100G`], { collect: false });
    await once(client.child.stdout, 'readable');
    client.child.stdout.destroy();
    await client.failsWith(/cannot write standard output/);
  });
});

describeWith({ programs: ['script'] }, 'ringstack get on a terminal', () => {
  it('shows a progress bar', async () => {
    const server = await startServer();
    const words = [...RINGSTACK, 'get', `${server.url}/file-3M`, '--discard', '--cacert', ca];
    const command = words.map((word) => `'${word}'`).join(' ');
    const { stdout } = await start(['script', '-qec', command, '/dev/null']).succeeds();
    expect(stdout).toMatch(/█{20} 100% +3\.0 MiB of 3\.0 MiB +\d+ Mbit\/s/);
  });
});

describe('a failed download says why in one line, and leaves the output file alone', () => {
  let folder, output;

  beforeEach(() => {
    folder = mkdtempSync(join(scratch, 'case-'));
    writeFileSync((output = join(folder, 'out')), 'precious');
  });

  function expectUntouched() {
    expect(readFileSync(output, 'utf8')).toBe('precious');
    expect(readdirSync(folder)).toEqual(['out']);
  }

  async function expectFailure(args, pattern) {
    await get([...args, '-o', output]).failsWith(pattern);
    expectUntouched();
  }

  it('when the server has gone', async () => {
    const server = await startServer();
    await server.close();
    await expectFailure([server.url], /ECONNREFUSED/);
  });

  it('when the server is silent', async () => {
    const silent = createSocket('udp4').bind(0, '127.0.0.1');
    onTestFinished(() => silent.close());
    await once(silent, 'listening');
    const url = `https://127.0.0.1:${silent.address().port}`;
    await expectFailure([url, '--connect-timeout', '0.2'], /did not answer within 200 ms/);
  });

  it('when the certificate is from another CA', async () => {
    const server = await startServer({ onRequest: generatedFiles(), ...(await makeServerCertificate()) });
    await expectFailure([server.url], /certificate has no trusted issuer.*--cacert/);
  });

  it('when the certificate is for another host', async () => {
    const other = await makeServerCertificate(['example.test']);
    const server = await startServer({ onRequest: generatedFiles(), ...other });
    const trust = ['--cacert', writeCertificate(scratch, other, 'other').ca];
    await ringstack(['get', server.url, ...trust, '-o', output]).failsWith(/certificate is for another host/);
    expectUntouched();
  });

  it('when one of the files is missing', async () => {
    const { url } = await startServer();
    await expectFailure([`${url}/file-1M`, `${url}/absent`], /\/absent: the server answered 404 Not Found/);
  });

  it('when the response is cut off', async () => {
    const { url } = await startServer(halfway((stream) => stream.abort()));
    await expectFailure([url], /reset|abandoned/);
  });

  it('when the server closes in the middle', async () => {
    const server = await startServer(halfway(() => server.close({ timeoutMs: 0 })));
    await expectFailure([server.url], /closed/);
  });

  it.each([
    ['/', /more than 20 redirects/],
    ['file:///etc/hostname', /not an https: URL/],
  ])('when it is redirected to %s', async (location, pattern) => {
    const { url } = await startServer({
      fetch: () => new Response('', { status: 307, headers: { location } }),
    });
    await expectFailure([url], pattern);
  });

  it('when the disk is full', async () => {
    const { url } = await startServer();
    await get([`${url}/file-10M`, '-o', '/dev/full']).failsWith(/cannot write \/dev\/full: no space left/);
    expect(statSync('/dev/full').isCharacterDevice()).toBe(true);
  });

  it('and on Ctrl-C it tells the server, and says nothing', async () => {
    const server = await startServer(halfway(() => client.stop('SIGINT')));
    const client = get([server.url, '-o', output]);
    expect(await client.exited).toMatchObject({ signal: 'SIGINT', stderr: '' });
    expectUntouched();
    await vi.waitUntil(() => server.stats().connections === 0, { timeout: 10_000 });
  });
});
