import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, vi } from 'vitest';
import { describeOnVeth, enter, until } from '../socket/network.ts';
import { isRunning, ringstack, scratchFolder, serve, statsOf } from '../support/programs.ts';
import { client, clients, request } from './support.ts';

const rules = join(scratchFolder(), 'rules');
const XDP = ['--backend', 'xdp', '--stats'];

describeOnVeth(
  'serve --workers on xdp',
  (network) => {
    const isAttached = () => network.run('ip link show veth-server').includes('prog/xdp');

    it('shares queues, forwards packets, replaces a worker, reloads rules, and leaves nothing after kill -9', async (test) => {
      writeFileSync(rules, 'allow udp');
      const server = await serve([...XDP, '--workers', '2', '--rules', rules], { host: network.nearHost });
      test.onTestFinished(enter(network.farHost));
      const ask = (some) => Promise.all(some.map((each) => request(each, '/file-64K').done));
      const all = await clients(server, 24);
      await ask(all);
      for (const each of all) await each.connection.migrate();
      await ask(all);
      const before = await statsOf(server);
      expect(before.workers.map(({ socket, quic }) => [socket.counters.queues, quic.accepted > 0])).toEqual([
        [2, true],
        [2, true],
      ]);
      expect(before.strays.received).toBeGreaterThan(0);
      expect([before.strays.dropped, before.socket.counters.receivedViaKernel]).toEqual([0, 0]);
      expect(before.firewall[0].packets).toBeGreaterThan(0);

      const [victim] = before.workers;
      process.kill(victim.pid, 'SIGKILL');
      const open = () => all.filter(({ acceptsRequests }) => acceptsRequests);
      await until(() => open().length === 24 - victim.quic.accepted);
      await ask(open());
      await vi.waitUntil(async () => (await statsOf(server)).workers.length === 2, 30_000);
      await ask([...open(), ...(await clients(server, 8))]);

      writeFileSync(rules, 'drop');
      server.child.kill('SIGHUP');
      await server.prints(/reloaded/);
      const { workers } = await statsOf(server);
      expect(workers.map(({ firewall }) => firewall[0].rule)).toEqual(['drop', 'drop']);
      await expect(client(server, { handshakeTimeoutMs: 300 })).rejects.toThrow();

      expect(isAttached()).toBe(true);
      await server.stop('SIGKILL');
      await until(() => !workers.some(({ pid }) => isRunning(pid)) && !isAttached());
    });
  },
  { queues: 4 },
);

// A link of its own: the kernel frees closed queues late, and until then refuses to change their number.
describeOnVeth('serve --workers on xdp, with one queue', (network) => {
  it('refuses more workers than queues, with the remedy', async () => {
    const flags = [...XDP, '--workers', '2', '--listen', `${network.near}:0`];
    await ringstack(['serve', ...flags], { host: network.nearHost }).failsWith(
      /veth-server has 1.*ethtool -L/,
    );
  });
});
