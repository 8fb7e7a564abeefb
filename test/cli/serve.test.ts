import { createHash, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { fetch } from '../../src/http/index.ts';
import {
  DAY,
  makeCa,
  makeCertificate,
  makeServerCertificate,
  writeCertificate,
} from '../support/certificates.ts';
import {
  finalStats,
  ringstack,
  RINGSTACK,
  scratchFolder,
  serve,
  start,
  statsOf,
} from '../support/programs.ts';

const folder = scratchFolder();
const certificate = await makeServerCertificate();
const { ca } = certificate;
const files = writeCertificate(folder, certificate);
const withCertificate = ['--cert', files.cert, '--key', files.key];
const www = join(folder, 'www');
mkdirSync(www);
writeFileSync(join(www, 'index.html'), 'home');
writeFileSync(join(www, '.hidden'), 'hidden');

describe('ringstack serve', () => {
  it("warns of a certificate that is outside its dates, or a CA's, and of one that expires while it runs", async () => {
    const issuer = await makeCa({ issuer: await makeCa(), notBefore: new Date(Date.now() + DAY) });
    const made = await makeCertificate({ issuer, notAfter: new Date(Date.now() + 2000) });
    const { cert, key } = writeCertificate(folder, made, 'dated');
    const server = await serve(['--cert', cert, '--key', key]);
    await server.prints(/the certificate expired on/, 'stderr');
    await server.prints(/its CA CN=Test CA \w+ is not valid until/, 'stderr');
    expect(server.stderr.trim().split('\n')).toHaveLength(2);
  });

  it('says where it listens, and how it really runs', async () => {
    const server = await serve([...withCertificate, '--kernel-mode', 'mmsg', '--crypto', 'openssl']);
    expect(server.stdout.split('\n')[0]).toBe(
      `listening on https://127.0.0.1:${server.port} (kernel back end, mmsg mode, openssl crypto)`,
    );
  });

  it('prints commands that trust its own certificate, and removes that when it ends', async () => {
    const awkward = join(folder, "it's $HOME");
    mkdirSync(awkward);
    const server = await serve([www], { env: { TMPDIR: awkward } });
    const [, args] = await server.prints(/^ {2}ringstack (get .*)\n.*\n/m);
    expect((await start(['sh', '-c', `"$@" ${args}`, 'sh', ...RINGSTACK]).succeeds()).stdout).toBe('home');

    const path = join(awkward, /ringstack-\w+\/cert\.pem/.exec(args)[0]);
    const pem = readFileSync(path, 'utf8');
    const spki = new X509Certificate(pem).publicKey.export({ type: 'spki', format: 'der' });
    expect(pem).not.toContain('PRIVATE');
    expect(server.stdout).toContain(`--origin-to-force-quic-on=127.0.0.1:${server.port} `);
    expect(server.stdout).toContain(`-spki-list=${createHash('sha256').update(spki).digest('base64')} `);

    expect((await server.stop('SIGINT')).code).toBe(0);
    expect(existsSync(path)).toBe(false);
  });

  it('prints the certificate itself when it has nowhere to write it', async () => {
    const server = await serve([www], { env: { TMPDIR: join(folder, 'absent') } });
    const [pem] = await server.prints(/-----BEGIN[^]*END CERTIFICATE-----/);
    expect(await (await fetch(server.url, { ca: pem })).text()).toBe('home');
  });

  it.each([
    [[], 404],
    [['--dotfiles'], 200],
  ])('with %j answers for a dotfile with %i', async (flags, status) => {
    const server = await serve([www, ...withCertificate, ...flags]);
    expect((await fetch(`${server.url}/.hidden`, { ca })).status).toBe(status);
  });

  it.each([
    [['--alt-svc'], undefined],
    [['--alt-svc-port', '8443'], 8443],
  ])('leads TCP clients to HTTP/3 with %j', async (flags, port) => {
    const server = await serve([www, ...withCertificate, ...flags]);
    const session = connectHttp2(server.url, { ca });
    const [headers] = await once(session.request({ ':path': '/' }), 'response');
    session.destroy();
    expect(headers['alt-svc']).toContain(`h3=":${port ?? server.port}"`);
  });

  it('prints --stats on SIGUSR2 and at the end', async () => {
    const server = await serve([...withCertificate, '--stats', '--retry']);
    expect((await statsOf(server)).quic.accepted).toBe(0);
    await ringstack(['get', `${server.url}/file-1M`, '--discard', '--cacert', files.ca]).succeeds();

    const stats = await finalStats(server);
    expect(stats).toMatchObject({ version: 1, backend: 'kernel', quic: { accepted: 1 } });
    expect(stats.quic.retries).toBeGreaterThan(0);
    expect(stats.socket.datagramsSent).toBeGreaterThan(100);
    expect(stats.cpuUserMs).toBeGreaterThan(0);
  });

  it('finishes a response in progress after a signal', async () => {
    const server = await serve(withCertificate);
    const response = await fetch(`${server.url}/file-30M`, { ca });
    server.stop();
    expect((await response.arrayBuffer()).byteLength).toBe(30 << 20);
    await server.succeeds();
  });

  it('cuts it off after a second signal', async () => {
    const server = await serve(withCertificate);
    const response = await fetch(`${server.url}/file-1G`, { ca });
    server.stop('SIGTERM');
    expect((await server.stop('SIGINT')).code).toBe(0);
    await expect(response.arrayBuffer()).rejects.toThrow(/closed/);
  });

  it('fails in one line when its port is taken', async () => {
    const { port } = await serve(withCertificate);
    await ringstack(['serve', '--listen', `127.0.0.1:${port}`]).failsWith(/EADDRINUSE/);
  });
});

it('warns of a repeated flag once, however many workers there are', async () => {
  const server = await serve(['--workers', '1', '--max-streams', '3', '--max-streams', '4']);
  server.stop();
  expect((await server.exited).stderr.match(/given more than once/g)).toHaveLength(1);
});
