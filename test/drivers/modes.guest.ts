/** Every NIC in every mode: the socket contract, and HTTP/3 with ngtcp2 at the far end. */
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { fetch, serve, staticFiles } from '../../src/http/index.ts';
import { openSocket } from '../../src/socket/index.ts';
import { gtlsclient, gtlsserver } from '../interop/peers.ts';
import { anywhere, forEach } from '../socket/contract.ts';
import { until } from '../socket/network.ts';
import {
  makeCertificate,
  scratchFolder,
  sha256OfFile,
  sha256OfStream,
  writeRandomFile,
} from '../support/programs.ts';
import { describeOnNic, hasMode, linkIsUp, nameOf, NICS } from './nics.ts';

const FLOWS = 32;
const www = scratchFolder();
const hash = writeRandomFile(join(www, 'random'), 500_003);
const certificate = makeCertificate(scratchFolder(), 'server');
const pem = { cert: readFileSync(certificate.cert, 'utf8'), key: readFileSync(certificate.key, 'utf8') };

function works(network, nic, options) {
  // It keeps the program attached, so that the link is reset once and not for every test.
  let holder;
  beforeAll(async () => {
    holder = await openSocket({ ...options, address: network.near });
    await linkIsUp(network);
  });
  afterAll(() => holder?.close());

  it('binds every queue, and receives each of many flows', async () => {
    const socket = await network.open(options);
    for (let flow = 0; flow < FLOWS; flow++)
      (await network.farSocket()).send('x', socket.local.port, network.near);
    await until(() => socket.received.length === FLOWS);
    expect(socket.mode).toBe(options.xdpMode);
    expect(socket.stats().counters).toMatchObject({ queues: nic.queues, receivedViaKernel: 0 });
  });

  forEach([options], network, anywhere);

  it('serves a file to ngtcp2 over HTTP/3', async () => {
    const server = await serve({ ...options, ...pem, hostname: network.near, onRequest: staticFiles(www) });
    onTestFinished(() => server.close({ timeoutMs: 0 }));
    const folder = mkdtempSync(join(www, 'download-'));
    const flags = ['--quiet', '--handshake-timeout=60s', `--download=${folder}`];
    await gtlsclient(network.farHost, new URL('/random', server.url).href, flags);
    expect(await sha256OfFile(join(folder, 'random'))).toBe(hash);
    expect(server.socket.stats().counters).toMatchObject({ sentViaKernel: 0, receivedViaKernel: 0 });
  });

  it('fetches a file from ngtcp2 over HTTP/3', async () => {
    const { url } = await gtlsserver(network.farHost, www, certificate, [
      '--quiet',
      '--handshake-timeout=60s',
    ]);
    const response = await fetch(`${url}/random`, { ...options, insecure: true });
    expect(await sha256OfStream(response.body)).toBe(hash);
  });
}

function isRefused(network, nic, options) {
  it('is refused', async () => {
    await expect(network.open(options)).rejects.toThrow(/use the auto or (native|skb) mode/);
  });
}

for (const nic of Object.values(NICS)) {
  for (const xdpMode of ['skb', 'native', 'zc']) {
    const suite = hasMode(nic, xdpMode) ? works : isRefused;
    describeOnNic(`${nameOf(nic)}, ${xdpMode}`, nic, (network) =>
      suite(network, nic, { backend: 'xdp', xdpMode }),
    );
  }
}
