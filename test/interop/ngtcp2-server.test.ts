import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { makeCa, makeClientCertificate, writeCertificate } from '../support/certificates.ts';
import { describeWith } from '../support/requirements.ts';
import { CIPHER_SUITES, gtlsserver, ONLY_P256, onlyCipher } from './peers.ts';
import { useSite } from './site.ts';

const LARGE = 50_000_017;

describeWith({ root: true, programs: ['ip', 'gtlsserver'] }, 'our xdp client and ngtcp2’s server', () => {
  const site = useSite({ small: 1000, medium: 1_000_003, large: LARGE });
  const startServer = (...flags) => gtlsserver(site.server, site.www, site.certificate, flags);

  /** Checks that the file arrives intact, and returns the run's report. */
  async function download(server, name) {
    const run = await site.get(`${server.url}/${name}`);
    expect(run.hash).toBe(site.hashes[name]);
    return run;
  }

  it('download 50 MB', async () => {
    const run = await download(await startServer('--quiet'), 'large');
    expect(run).toMatchObject({ backend: 'xdp', mode: 'native' });
  });

  it.each(CIPHER_SUITES)('agree on %s', async (cipher, suite) => {
    expect((await download(await startServer('--quiet', onlyCipher(cipher)), 'medium')).cipherSuite).toBe(
      suite,
    );
  });

  it('agree on P-256', async () => void (await download(await startServer(ONLY_P256), 'small')));

  it('prove the client by its certificate', async () => {
    const client = writeCertificate(
      site.folder,
      await makeClientCertificate(await makeCa(), 'alice'),
      'alice',
    );
    const url = `${(await startServer('--quiet', '--verify-client')).url}/small`;
    expect((await site.get(url, ['--cert', client.cert, '--key', client.key])).hash).toBe(site.hashes.small);
    await expect(site.get(url)).rejects.toThrow('certificate_required');
  });

  it('go through a Retry', async () => {
    const server = await startServer('--validate-addr');
    await download(server, 'small');
    await server.prints(/Sending Retry packet[^]*Token was successfully validated/, 'stderr');
  });

  it('resume a session', async () => {
    const { url } = await startServer('--quiet');
    const result = await site.play('resume', `${url}/small`);
    expect(result).toMatchObject({ hash: site.hashes.small, resumed: [false, true] });
  });

  it('send a request in 0-RTT with a token, and again when it is rejected', async () => {
    const server = await startServer('--validate-addr');
    const file = join(site.folder, 'early-sessions');
    const early = ({ url }) => site.get(`${url}/medium`, ['--session', file, '--early-data']);
    await early(server);
    const [saved] = Object.values(JSON.parse(readFileSync(file, 'utf8')).sessions);
    expect(await early(server)).toMatchObject({ hash: site.hashes.medium, earlyData: 'accepted' });
    await server.prints(/frm rx \d+ 0RTT STREAM\S+ id=0x0 fin=1/, 'stderr');
    expect(server.stderr.match(/Sending Retry packet/g)).toHaveLength(1);

    const other = await startServer('--quiet', '--max-streams-bidi=1');
    writeFileSync(file, JSON.stringify({ version: 1, sessions: { [other.url]: saved } }));
    expect(await early(other)).toMatchObject({ hash: site.hashes.medium, earlyData: 'rejected' });
  });

  it('update their keys', async () => {
    const server = await startServer();
    const result = await site.play('updateKeys', `${server.url}/medium`);
    expect(result).toMatchObject({ hash: site.hashes.medium, keyUpdates: 1 });
    await server.prints(/pkt tx .*type=1RTT k=1/, 'stderr');
  });

  it('move to a new port', async () => {
    const { url } = await startServer('--quiet');
    const { hash, ports } = await site.play('migrate', `${url}/medium`);
    expect(hash).toBe(site.hashes.medium);
    expect(ports[1]).not.toBe(ports[0]);
  });

  it('exchange 2,000 requests on one connection', async () => {
    const { url } = await startServer('--quiet');
    const responses = await site.play('many', `${url}/small`, { count: 2000 });
    expect(responses).toEqual(Array(2000).fill({ status: 200, hash: site.hashes.small }));
  });

  it('upload 50 MB', async () => {
    const server = await startServer();
    const result = await site.play('upload', `${server.url}/small`, { upload: join(site.www, 'large') });
    // This server answers only once it has as many bytes as the content-length promised.
    expect(result).toEqual({ status: 200, hash: site.hashes.small });
    const [, offset, length] = await server.prints(/frm rx .* id=0x0 fin=1 offset=(\d+) len=(\d+)/, 'stderr');
    expect(Number(offset) + Number(length)).toBeGreaterThan(LARGE);
  });

  it('get through 10% loss each way', async () => {
    // Without GSO, this server loses packets one by one and not in bursts.
    const server = await startServer(
      '--tx-loss=0.1',
      '--rx-loss=0.1',
      '--max-gso-dgrams=1',
      '--initial-rtt=20ms',
    );
    const run = await site.get(`${server.url}/medium`, ['--connect-timeout', '60']);
    expect(run.hash).toBe(site.hashes.medium);
    expect(server.stderr.match(/Simulated outgoing packet loss/g).length).toBeGreaterThan(20);
  });
});
