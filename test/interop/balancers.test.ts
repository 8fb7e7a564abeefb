/** Three servers behind the configurations in examples/, as they are. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import {
  hasUdpPort,
  makeCertificate,
  Program,
  ready,
  RINGSTACK,
  scratchFolder,
  start,
  writeRandomFile,
} from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { gtlsclient } from './peers.ts';

const IDS = [1, 2, 3];
const EVERY_SERVER = { 1: true, 2: true, 3: true };
const needs = {
  root: true,
  programs: ['nft', 'nginx', 'openssl', 'gtlsclient'],
  files: ['/usr/lib/nginx/modules/ngx_stream_module.so'],
};

describeWith(needs, 'three servers behind one address', () => {
  const folder = scratchFolder();
  const lab = new Lab();
  const hosts = {};
  const servers = {};
  const hashes = [];
  let client, balancer, certificate;

  async function startServer(id, name = id) {
    writeFileSync(join(folder, `${id}/name`), String(name));
    const flags = ['--secret-file', join(folder, 'secret'), '--server-id', id, '--alt-svc', '--retry'];
    const command = [...RINGSTACK, 'serve', join(folder, `${id}`), '--listen', `${hosts[id].address}:443`];
    servers[id] = new Program([...command, ...flags, ...certificate.flags], { host: hosts[id] });
    await ready(servers[id]);
  }

  const play = (...args) =>
    start([process.execPath, resolve('test/interop/fixtures/fleet-client.mjs'), ...args], { host: client });
  const outcome = async (program) => JSON.parse((await program.succeeds()).stdout.trim().split('\n').at(-1));

  beforeAll(async () => {
    certificate = makeCertificate(folder, 'site');
    writeRandomFile(join(folder, 'secret'), 32);
    client = { namespace: lab.addNamespace(), iface: 'eth0', address: '192.0.2.2' };
    balancer = { namespace: lab.addNamespace(), iface: 'public', address: '192.0.2.1' };
    lab.link(client, balancer);
    lab.run(client, 'sh', '-ec', 'for n in $(seq 3 17); do ip address add 192.0.2.$n/24 dev eth0; done');
    lab.run(balancer, 'sysctl', 'net.ipv4.ip_forward=1');
    for (const id of IDS) {
      hosts[id] = { namespace: lab.addNamespace(), iface: 'eth0', address: `10.0.${id}.2` };
      lab.link(hosts[id], { ...balancer, iface: `to${id}`, address: `10.0.${id}.1` });
      lab.run(hosts[id], 'ip', 'route', 'add', 'default', 'via', `10.0.${id}.1`);
      mkdirSync(join(folder, `${id}`));
      hashes.push(writeRandomFile(join(folder, `${id}/large`), 2e6));
    }
    await Promise.all(IDS.map((id) => startServer(id)));
  }, 60_000);
  afterAll(async () => {
    await Promise.all(Object.values(servers).map((server) => server.end()));
    lab.close();
  });

  function itResumesEverywhere() {
    it.each([
      ['QUIC', 'resume'],
      ['TCP', 'resumeOverTcp'],
    ])('a ticket from one server resumes on the others, over %s', async (_, scene) => {
      expect(await outcome(play(scene))).toEqual(EVERY_SERVER);
    });
  }

  async function expectDownload(addresses) {
    const { moves, hash } = await outcome(play('move', ...addresses));
    expect(moves).toBe(addresses.length);
    expect(hashes).toContain(hash);
  }

  describe('nginx', () => {
    let nginx;
    beforeAll(async () => {
      const settings = `daemon off; pid ${join(folder, 'nginx.pid')};`;
      const command = [
        'nginx',
        '-e',
        'stderr',
        '-c',
        resolve('examples/balancer.nginx.conf'),
        '-g',
        settings,
      ];
      nginx = new Program(command, { host: balancer });
      await Promise.race([nginx.succeeds(), vi.waitUntil(() => hasUdpPort(nginx, 443), 20_000)]);
    });
    afterAll(() => nginx.end());

    itResumesEverywhere();

    it('a client that changes its port mid-download finishes', () =>
      expectDownload(Array(4).fill('192.0.2.2')));
  });

  describe('nftables', () => {
    const load = () => lab.run(balancer, 'nft', '-f', resolve('examples/balancer.nft'));
    beforeAll(load);

    itResumesEverywhere();

    it('a client that changes its address mid-download finishes', () =>
      expectDownload([3, 4, 5, 6, 7, 8, 9, 10].map((host) => `192.0.2.${host}`)));

    it("ngtcp2's client migrates", async () => {
      const move = ['--change-local-addr=300ms', '--delay-stream=500ms'];
      const log = await gtlsclient(client, 'https://192.0.2.1:443/name', move);
      expect(log).toMatch(/Changing local address[^]*\[:status: 200\]/);
    });

    it('a rolling restart under load fails no request', { timeout: 120_000 }, async () => {
      const traffic = play('load');
      await traffic.prints(/round 2:/);
      for (const id of IDS) {
        const slot = 'element ip ringstack slots';
        const heir = hosts[(id % 3) + 1].address;
        lab.run(balancer, 'nft', `delete ${slot} { ${id - 1} }; add ${slot} { ${id - 1} : ${heir} }`);
        // The handshakes that had begun have ended after these.
        await new Promise(setImmediate);
        await traffic.prints(new RegExp(`round ${traffic.stdout.match(/^round/gm).length + 4}:`));
        servers[id].stop();
        await servers[id].succeeds();
        await startServer(id, `new${id}`);
        load();
        await traffic.prints(new RegExp(`new${id}`));
      }
      traffic.stop();
      const { failures, answers } = await outcome(traffic);
      expect(failures).toEqual([]);
      expect(Object.keys(answers)).toEqual(expect.arrayContaining(['new1', 'new2', 'new3']));
    });
  });
});
