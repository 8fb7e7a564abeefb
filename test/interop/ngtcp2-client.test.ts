import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { makeCa, makeClientCertificate, writeCertificate } from '../support/certificates.ts';
import { finalStats, sha256OfFile, statsOf } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { CIPHER_SUITES, gtlsclient, ONLY_P256, onlyCipher } from './peers.ts';
import { useSite } from './site.ts';

describeWith({ root: true, programs: ['ip', 'gtlsclient'] }, 'ngtcp2’s client and our xdp server', () => {
  const site = useSite({ small: 1000, medium: 1_000_003, large: 50_000_017 });

  async function fetchFile(server, name, flags) {
    const folder = mkdtempSync(join(site.folder, 'download-'));
    const log = await gtlsclient(site.client, `${server.url}/${name}`, [`--download=${folder}`, ...flags]);
    return { log, path: join(folder, name) };
  }

  /** Checks that the file arrives intact, and returns the client's log. */
  async function download(server, name, ...flags) {
    const { log, path } = await fetchFile(server, name, flags);
    expect(await sha256OfFile(path), log.slice(-2000)).toBe(site.hashes[name]);
    return log;
  }

  it('download 50 MB', async () => {
    const server = await site.serve();
    expect(server.stdout).toContain('xdp back end, native mode');
    await download(server, 'large', '--quiet');
  });

  it.each(CIPHER_SUITES)('agree on %s', async (cipher) => {
    const log = await download(await site.serve(), 'medium', onlyCipher(cipher));
    expect(log).toContain(`Negotiated cipher suite is ${cipher}`);
  });

  it('agree on P-256', async () => void (await download(await site.serve(), 'small', ONLY_P256)));

  it('prove a client by its certificate, also on resuming, and refuse one without', async () => {
    const client = writeCertificate(
      site.folder,
      await makeClientCertificate(await makeCa(), 'alice'),
      'alice',
    );
    const server = await site.serve(['--client-ca', client.ca]);
    const session = `--session-file=${join(site.folder, 'alice.session')}`;
    await download(server, 'small', `--cert=${client.cert}`, `--key=${client.key}`, session);
    await download(server, 'small', session);
    // 0x100 and the alert certificate_required.
    expect((await fetchFile(server, 'small', [])).log).toMatch(/frm rx .*CONNECTION_CLOSE.*0x174/);
  });

  it('go through a Retry', async () => {
    expect(await download(await site.serve(['--retry']), 'small')).toMatch(/pkt rx .*type=Retry/);
  });

  it('negotiate the version', async () => {
    const flags = ['--version=0x1a2a3a4a', '--preferred-versions=v1'];
    expect(await download(await site.serve(), 'small', ...flags)).toMatch(/pkt rx .*type=VN/);
  });

  it('resume a session, so that no certificate is sent', async () => {
    const server = await site.serve();
    const handshakeBytes = async () => {
      const log = await download(server, 'small', `--session-file=${join(site.folder, 'session')}`);
      const frames = [...log.matchAll(/frm rx \d+ Handshake CRYPTO\S+ offset=(\d+) len=(\d+)/g)];
      return Math.max(0, ...frames.map(([, offset, length]) => Number(offset) + Number(length)));
    };
    const full = await handshakeBytes();
    const resumed = await handshakeBytes();
    expect(resumed).toBeGreaterThan(0);
    expect(resumed).toBeLessThan(full - 400);
  });

  it('send a request in 0-RTT through a Retry, and again when a restarted server rejects it', async () => {
    // ngtcp2 0.12 cannot read the token file that it writes, so every connection has a Retry.
    const files = ['session', 'tp'].map((name) => `--${name}-file=${join(site.folder, `early-${name}`)}`);
    const flags = ['--early-data', '--retry', '--stats', '--listen', `${site.server.address}:4433`];
    const server = await site.serve(flags);
    expect(await download(server, 'small', ...files)).toMatch(/frm rx .* NEW_TOKEN/);
    const log = await download(server, 'small', ...files);
    expect(log).toMatch(/frm tx \d+ 0RTT STREAM\S+ id=0x0 /);
    expect(log).not.toMatch(/frm tx \d+ 1RTT STREAM\S+ id=0x0 /);
    expect((await finalStats(server)).quic).toMatchObject({ accepted: 2, acceptedEarly: 1, retries: 2 });

    const restarted = await site.serve(flags);
    expect(await download(restarted, 'small', ...files)).toMatch(/0RTT STREAM[^]*1RTT STREAM\S+ id=0x0 /);
    expect((await finalStats(restarted)).quic).toMatchObject({ accepted: 1, acceptedEarly: 0 });
  });

  it('update their keys', async () => {
    const log = await download(await site.serve(), 'medium', '--key-update=500ms', '--delay-stream=700ms');
    expect(log).toMatch(/pkt rx .*type=1RTT k=1/);
  });

  it.each([
    ['a NAT rebinding', ['--nat-rebinding']],
    ['a NAT rebinding, with an empty connection ID', ['--nat-rebinding', '--scid=']],
    ['a migration', []],
  ])('validate the new path after %s', async (_, flags) => {
    const move = ['--change-local-addr=500ms', '--delay-stream=700ms', ...flags];
    const log = await download(await site.serve(), 'medium', ...move);
    expect(log.slice(log.indexOf('Changing local address'))).toMatch(/frm rx .* PATH_CHALLENGE/);
  });

  it('exchange 2,000 requests on one connection', async () => {
    const server = await site.serve(['--stats']);
    const log = await gtlsclient(site.client, `${server.url}/small`, ['--nstreams=2000']);
    expect(log.match(/\[:status: 200\]/g)).toHaveLength(2000);
    expect(log.match(/HTTP stream \d+ closed with error code 256/g)).toHaveLength(2000);
    expect((await finalStats(server)).quic.accepted).toBe(1);
  });

  it('upload 50 MB', async () => {
    const flags = ['--quiet', '--http-method=POST', `--data=${join(site.www, 'large')}`];
    const { path } = await fetchFile(await site.serveUploads(), 'hash', flags);
    expect(readFileSync(path, 'utf8')).toBe(site.hashes.large);
  });

  it('get through 10% loss each way', async () => {
    const server = await site.serve(['--stats']);
    await download(server, 'medium', '--tx-loss=0.1', '--rx-loss=0.1', '--initial-rtt=20ms');
    // The client's close may have been lost, and a server that is stopped would wait for it.
    expect((await statsOf(server)).quic.packetsLost).toBeGreaterThan(20);
  });
});
