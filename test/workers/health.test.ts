import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { startWorkers } from '../../src/workers/start.ts';
import { describeOnVeth } from '../socket/network.ts';
import { DIST, ready, serve, start } from '../support/programs.ts';
import { client, clients, request } from './support.ts';

const METRICS = ['--metrics', '127.0.0.1:0'];

it('sends no new client to a stuck worker, and is unready while all are stuck', async () => {
  const server = await serve(['--workers', '2', ...METRICS]);
  const [, first, second, origin] = await server.prints(/workers: (\d+) (\d+)\nmetrics at (\S+)\/metrics/);
  const status = async () => (await fetch(`${origin}/ready`)).status;
  const freeze = (pid) => {
    process.kill(Number(pid), 'SIGSTOP');
    return server.prints(new RegExp(`worker ${pid} is not responding`), 'stderr');
  };

  await freeze(first);
  for (const each of await clients(server, 12)) await request(each, '/file-1K').done;
  expect(await status()).toBe(200);
  await freeze(second);
  expect(await status()).toBe(503);
  for (const pid of [first, second]) process.kill(Number(pid), 'SIGCONT');
  await expect.poll(status).toBe(200);
  expect(server.stderr).not.toContain('replaced');
});

it('replaces a worker that stays stuck, and resets its clients', async () => {
  const fixture = ['test/workers/fixtures/impatient.mjs', join(DIST, 'workers.js')];
  const server = await ready(start([process.execPath, ...fixture]));
  const first = await client(server);
  const { pid } = await request(first, '/').head;
  await expect(request(first, '/spin').done).rejects.toThrow(/no longer knows/);
  expect(server.stderr).toMatch(
    new RegExp(`worker ${pid} .* being replaced. The worker had not responded for 3 s`),
  );
  expect((await request(await client(server), '/').head).pid).not.toBe(pid);
});

it('refuses a stuckTimeoutMs that a heartbeat could not meet', () =>
  expect(startWorkers({ stuckTimeoutMs: 10 })).rejects.toThrow(
    'stuckTimeoutMs must be a whole number from 3000',
  ));

describeOnVeth('serve, when its address goes,', (network) => {
  const statusAt = (origin) => {
    const script = `fetch('${origin}/ready').then(({ status }) => console.log('%s', status))`;
    return Number(
      execFileSync('ip', ['netns', 'exec', network.nearHost.namespace, process.execPath, '-e', script]),
    );
  };

  it.each([[[]], [['--workers', '1']]])('says so and is unready until it is back, with %j', async (flags) => {
    const server = await serve([...flags, ...METRICS], { host: network.nearHost });
    const [, origin] = await server.prints(/metrics at (\S+)\/metrics/);
    network.run('ip link set veth-server down');
    await server.prints(/No client can reach the server/, 'stderr');
    expect(statusAt(origin)).toBe(503);
    network.run('ip link set veth-server up');
    await server.prints(/is back/, 'stderr');
    expect(statusAt(origin)).toBe(200);
  });

  it('is unready once the interface of its own address is deleted', async () => {
    const flags = ['--backend', 'xdp', '--own-address', '10.77.0.9/24', '--listen', '10.77.0.9:0'];
    const server = await serve([...flags, '--workers', '1', ...METRICS], { host: network.nearHost });
    const [, origin] = await server.prints(/metrics at (\S+)\/metrics/);
    expect(statusAt(origin)).toBe(200);
    network.run('ip link del veth-server');
    await server.prints(/RINGSTACK_INTERFACE_GONE/, 'stderr');
    await expect.poll(() => statusAt(origin)).toBe(503);
  });
});
