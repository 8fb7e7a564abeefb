/** ringstack/dgram under other people's code: packages written for node:dgram, and a bundler. */
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { buildSync } from 'esbuild';
import { beforeAll, describe, expect, it } from 'vitest';
import { DIST, scratchFolder, start } from '../support/programs.ts';
import { describeOnVeth } from '../socket/network.ts';

/** Has ringstack installed. */
const project = scratchFolder();
const elsewhere = scratchFolder();

beforeAll(() => {
  const installed = join(project, 'node_modules/ringstack');
  mkdirSync(join(installed, 'node_modules'), { recursive: true });
  cpSync(DIST, join(installed, 'dist'), { recursive: true });
  for (const name of ['package.json', 'bpf', 'node_modules/koffi'])
    symlinkSync(resolve(name), join(installed, name));
  for (const name of ['dns2', 'coap', 'multicast-dns'])
    symlinkSync(resolve('node_modules', name), join(project, 'node_modules', name));
});

function bundle(contents, outfile, options) {
  const stdin = { contents, resolveDir: project };
  const { warnings } = buildSync({
    stdin,
    outfile,
    bundle: true,
    platform: 'node',
    logLevel: 'silent',
    ...options,
  });
  expect(warnings).toEqual([]);
  return outfile;
}

const SERVERS = `
  const { Packet, createUDPServer } = require('dns2');
  const dns = createUDPServer((request, send) => {
    const response = Packet.createResponseFromRequest(request);
    response.answers.push({ name: 'a.test', type: Packet.TYPE.A, class: Packet.CLASS.IN, ttl: 1, address: '192.0.2.9' });
    send(response);
  });
  const coap = require('coap').createServer((request, response) => response.end(request.url.repeat(1000)));
  dns.listen(5300, process.argv[2]).then(() => coap.listen(5683, process.argv[2], () => console.log('ready')));
  process.on('SIGTERM', () => process.exit(console.log(JSON.stringify(dns.stats?.()?.counters ?? {}))));`;

const CLIENTS = `
  const host = process.argv[2];
  require('dns2').UDPClient({ dns: host, port: 5300 })('a.test').then(({ answers }) =>
    require('coap').request({ host, pathname: '/abc' })
      .on('response', ({ payload }) => console.log(answers[0].address, String(payload) === '/abc'.repeat(1000)))
      .end());`;

const MDNS = `
  const mdns = require('multicast-dns')({ interface: process.argv[2], bind: '0.0.0.0' });
  const answers = [{ name: 'a.local', type: 'A', data: process.argv[2] }];
  mdns.on('warning', console.error);
  if (process.argv[3] === 'ask') {
    mdns.on('response', ({ answers }) => mdns.destroy(() => console.log(answers[0].data)));
    mdns.query('a.local', 'A');
  } else {
    mdns.on('query', () => mdns.respond(answers)).on('ready', () => console.log('ready'));
  }`;

const REPORT = `
  import dgram from 'ringstack/dgram';
  const socket = dgram.createSocket('udp4').on('error', ({ message }) => console.log(message));
  socket.bind(0, process.argv[2], () => {
    const counters = socket.stats()?.counters;
    console.log(!counters ? 'dgram' : 'sentViaKernel' in counters ? 'xdp' : 'kernel');
    socket.close();
  });`;

describeOnVeth('ringstack/dgram under other code', (network) => {
  const run = (args, host, backend) =>
    start([process.execPath, ...args], { host, env: { RINGSTACK_BACKEND: backend, NODE_PATH: '' } });

  describe('dns2 and coap, with ringstack/dgram in the place of node:dgram', () => {
    const alias = { dgram: 'ringstack/dgram', 'node:dgram': 'ringstack/dgram' };
    const [servers, clients, preload] = ['servers', 'clients', 'preload'].map((name) =>
      join(project, `${name}.cjs`),
    );
    beforeAll(() => {
      bundle(SERVERS, servers, { alias, absWorkingDir: project });
      writeFileSync(clients, CLIENTS);
      writeFileSync(preload, `Object.assign(require('node:dgram'), require('ringstack/dgram').default);`);
    });

    it.each([
      ['kernel', /sendCalls":[1-9]/],
      ['xdp', /receivedViaKernel":0/],
      ['dgram', /\{\}/],
    ])('serve and ask on %s', async (backend, counters) => {
      const server = run([servers, network.near], network.nearHost, backend);
      await server.prints(/ready/);
      const client = run(['--require', preload, clients, network.near], network.farHost, backend);
      expect(await client.succeeds()).toMatchObject({ stdout: '192.0.2.9 true\n', stderr: '' });
      expect((await server.stop()).stdout).toMatch(counters);
    });
  });

  it.each(['kernel', 'xdp'])(
    'multicast-dns asks and answers on %s, with node:dgram at the other end',
    async (backend) => {
      const plain = join(project, 'mdns.cjs');
      writeFileSync(plain, MDNS);
      const ours = bundle(MDNS, join(project, 'our-mdns.cjs'), {
        alias: { dgram: 'ringstack/dgram' },
        absWorkingDir: project,
      });
      for (const [answering, asking] of [
        [ours, plain],
        [plain, ours],
      ]) {
        const responder = run([answering, network.near], network.nearHost, backend);
        await responder.prints(/ready/);
        const asker = run([asking, network.far, 'ask'], network.farHost, backend);
        expect(await asker.succeeds()).toMatchObject({ stdout: `${network.near}\n`, stderr: '' });
        expect((await responder.stop()).stderr).toBe('');
      }
    },
  );

  describe.each([
    ['esm', 'main.mjs'],
    ['cjs', 'main.cjs'],
  ])('bundled by esbuild as %s', (format, name) => {
    const report = (file, backend) => run([file, network.near], network.nearHost, backend).exited;

    it('keeps its back end where ringstack is installed', async () => {
      const file = bundle(REPORT, join(project, 'out', name), { format });
      expect(await report(file, '')).toMatchObject({ stdout: 'kernel\n', stderr: '' });
      expect(await report(file, 'xdp')).toMatchObject({ stdout: 'xdp\n', stderr: '' });
    });

    it('says why it cannot anywhere else', async () => {
      const file = bundle(REPORT, join(elsewhere, name), { format });
      const why = expect.stringMatching(/cannot load koffi.*Cannot find module.*beside the bundle/);
      expect(await report(file, '')).toMatchObject({ stdout: 'dgram\n', stderr: why });
      expect(await report(file, 'kernel')).toMatchObject({ stdout: why });
    });
  });
});
