import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { scratchFolder, start } from '../support/programs.ts';
import { describeOnLink, until } from '../socket/network.ts';
import { macOf } from '../socket/xdp/wire.ts';
import { describeWith } from '../support/requirements.ts';
import { lendBuiltPackage, lendPackages, ROOT } from './checkout.ts';

const TSX = createRequire(import.meta.url).resolve('tsx');

const project = scratchFolder();
lendBuiltPackage(project);
lendPackages(project, 'hono', 'express');
cpSync(join(ROOT, 'examples'), project, { recursive: true });
writeFileSync(join(project, 'package.json'), '{ "type": "module" }');

/** test/interop runs the last. */
const TAKE_ARGUMENTS = ['udp-balancer.ts', 'udp-generator.ts', 'webtransport-socket-io.ts'];
/** test/quic/congestion and test/cli run it. */
const NOT_A_PROGRAM = 'new-reno.mjs';
const examples = readdirSync(project).filter(
  (name) => /\.(ts|m?js)$/.test(name) && !TAKE_ARGUMENTS.includes(name) && name !== NOT_A_PROGRAM,
);
const needsRoot = (name) => /^(.*\n){0,5}.*Needs root/.test(readFileSync(join(project, name), 'utf8'));

async function run(name, host) {
  const command = [process.execPath, '--import', TSX, name, ...(host ? [host.iface] : [])];
  const { stdout } = await start(command, { cwd: project, host }).succeeds();
  expect(stdout).not.toBe('');
}

describe('an example', () => {
  it.each(examples.filter((name) => !needsRoot(name)))('%s runs against the built package', (name) =>
    run(name),
  );
});

describeWith({ root: true, programs: ['ip'] }, 'an example that needs root', () => {
  it.each(examples.filter(needsRoot))('%s runs on a veth pair', (name) => {
    const lab = new Lab();
    onTestFinished(() => lab.close());
    return run(name, lab.pair().server);
  });
});

const BACK = { iface: 'veth-back', address: '10.78.0.1' };
const SERVERS = { iface: 'veth-servers', address: '10.78.0.2' };

function connect(lab) {
  const hosts = lab.pair();
  lab.link({ ...hosts.server, ...BACK }, { ...hosts.client, ...SERVERS });
  lab.run(hosts.client, 'ip', 'address', 'add', '10.78.0.3/24', 'dev', SERVERS.iface);
  return hosts;
}

describeOnLink(
  'with sockets of the kernel',
  (network) => {
    const startExample = (...args) =>
      start([process.execPath, '--import', TSX, ...args], { cwd: project, host: network.nearHost });

    // The kernel leaves its checksums partial on a veth, and checks those that come from AF_XDP.
    it('the balancer keeps each client on one server, and brings the replies back', async () => {
      const servers = await Promise.all(
        ['10.78.0.2', '10.78.0.3'].map((address) => network.farSocket({ address, port: 5300 })),
      );
      for (const server of servers)
        server.on('message', (data, { port, address }) => server.send(data, port, address));
      const mac = macOf(network, { ...network.farHost, ...SERVERS });
      const sides = [network.nearHost, BACK].map(({ iface, address }) => `${iface},${address}`);
      await startExample('udp-balancer.ts', ...sides, 5300, `${mac},10.78.0.2`, `${mac},10.78.0.3`).prints(
        /balancing/,
      );

      const clients = await Promise.all([0, 1, 2, 3].map(() => network.farSocket()));
      const messagesOf = ({ port }) => [0, 1, 1001].map((length) => `${port}`.padEnd(5 + length));
      for (const client of clients)
        for (const message of messagesOf(client)) client.send(message, 5300, network.near);
      await until(() => clients.every(({ received }) => received.length === 3));

      for (const client of clients) {
        const replies = client.received.map(({ data, address, port }) => [String(data), address, port]);
        expect(replies).toEqual(messagesOf(client).map((message) => [message, network.near, 5300]));
      }
      for (const { received } of servers)
        expect([received.length, new Set(received.map(({ data }) => parseInt(data))).size]).toEqual([6, 2]);
    });

    it('the generator sends its rate times its time, from 64 ports', async () => {
      const { port, received } = await network.farSocket();
      const target = [macOf(network, network.farHost), network.far, port];
      const { stdout } = await startExample(
        'udp-generator.ts',
        network.iface,
        network.near,
        ...target,
        2000,
        0.25,
      ).succeeds();
      expect(stdout).toBe('sent 500 packets, 2000 a second\n');
      await until(() => received.length === 500);
      expect(new Set(received.map(({ port }) => port)).size).toBe(64);
    });
  },
  { iface: 'veth-server', connect },
);
