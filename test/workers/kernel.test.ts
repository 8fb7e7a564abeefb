import { execFileSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { get } from 'node:https';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { openSocket } from '../../src/socket/index.ts';
import { put, until } from '../socket/network.ts';
import { DIST, finalStats, isRunning, ready, ringstack, serve, start, statsOf } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { client, clients, request } from './support.ts';

const TWO = ['--workers', '2', '--stats'];
const MIB = 2 ** 20;

function overTcp(url) {
  return new Promise((resolve, reject) => {
    const options = { rejectUnauthorized: false, agent: false };
    get(url, options, (response) => resolve(response.resume().statusCode)).on('error', reject);
  });
}

describe('serve --workers', () => {
  it('shares clients, a certificate and tickets, follows clients that move, and drains on SIGTERM', async () => {
    const server = await serve(TWO);
    let session;
    const all = await clients(server, 24, { onSession: (given) => (session = given) });
    expect(new Set(all.map(({ connection }) => connection.peerCertificates[0].fingerprint)).size).toBe(1);
    await Promise.all(all.map((each) => request(each, '/file-1K').done));
    for (const each of all) await each.connection.migrate();
    await Promise.all(all.map((each) => request(each, '/file-1K').done));
    const returning = await clients(server, 16, { session });
    expect(returning.filter(({ connection }) => !connection.resumed)).toEqual([]);

    const slow = request(all[0], '/file-8M');
    slow.stream.pause();
    await Promise.all([...all, ...returning].map((each) => request(each, '/file-1K').done));
    const ending = finalStats(server);
    await until(() => all.every(({ acceptsRequests }) => !acceptsRequests));
    slow.stream.resume();
    expect(await slow.done).toBe(8 * MIB);
    const { quic, strays, workers } = await ending;
    const [first, second] = workers.map((worker) => worker.quic.accepted);
    expect([quic.accepted, first + second, first > 0, second > 0]).toEqual([40, 40, true, true]);
    expect(strays).toEqual({ handedOver: 0, received: 0, dropped: 0 });
  });

  it("replaces a worker that dies, resets its idle clients, and leaves the others' alone", async () => {
    const server = await serve(['--workers', '3', '--stats']);
    const all = await clients(server, 36);
    await Promise.all(all.map((each) => request(each, '/file-1K').done));
    const errors = [];
    for (const each of all) each.onClose = (error) => errors.push(error);
    // The kernel would move the last socket into the place of the first.
    const [victim] = (await statsOf(server)).workers;
    process.kill(victim.pid, 'SIGKILL');
    await until(() => errors.length >= victim.quic.accepted);
    expect((await statsOf(server)).quic.accepted).toBe(36);
    expect(new Set(errors.map(({ message }) => /no longer knows/.test(message)))).toEqual(new Set([true]));

    await vi.waitUntil(async () => (await statsOf(server)).workers.length === 3, { timeout: 30_000 });
    const survivors = all.filter(({ acceptsRequests }) => acceptsRequests);
    await Promise.all(survivors.map((each) => request(each, '/file-1K').done));
    expect(survivors.length).toBe(36 - victim.quic.accepted);
    await Promise.all((await clients(server, 36)).map((each) => request(each, '/file-1K').done));
    const { restarts, workers, quic } = await statsOf(server);
    expect([restarts, workers[0].id, quic.accepted]).toEqual([1, victim.id, 72]);
    expect(workers[0].quic.accepted).toBeGreaterThan(victim.quic.accepted);
    expect(quic.connections).toBe(72 - victim.quic.accepted);
    expect(server.stderr).toContain(`worker ${victim.pid} ended with SIGKILL`);
  });

  it('passes the port to a new server, twice and after one that fails, without a failed request over QUIC or TCP', async () => {
    const flags = [...TWO, '--alt-svc'];
    const first = await serve(flags);
    const slow = request(await client(first), '/file-8M');
    await slow.head;
    slow.stream.pause();
    let isLoading = true;
    const repeat = async (step) => {
      while (isLoading) await step();
    };
    const load = Promise.all([
      repeat(async () => {
        const each = await client(first);
        expect(await request(each, '/file-1K').done).toBe(1024);
        each.destroy();
      }),
      repeat(async () => expect(await overTcp(`${first.url}/file-1K`)).toBe(200)),
    ]);
    const next = () => ready(ringstack(['serve', '--listen', `127.0.0.1:${first.port}`, ...flags]));
    await ringstack([
      'serve',
      '--listen',
      `127.0.0.1:${first.port}`,
      ...flags,
      '--cert',
      'package.json',
    ]).failsWith(/no certificate/);
    const second = await next();
    expect(second.stdout).toContain(`took the port over from process ${first.child.pid}`);
    slow.stream.resume();
    expect(await slow.done).toBe(8 * MIB);
    const third = await next();
    await Promise.all([first.succeeds(), second.succeeds()]);
    expect(second.stdout).toContain(`taken the port over: process ${third.child.pid}`);
    expect(third.stdout).toContain(`took the port over from process ${second.child.pid}`);
    isLoading = false;
    await load;
    expect((await finalStats(third)).quic.accepted).toBeGreaterThan(0);
  });

  it("forwards what arrives merged with another worker's packets", async () => {
    const server = await serve(TWO);
    const socket = await openSocket({ address: '127.0.0.1' });
    onTestFinished(() => socket.close());
    let resets = 0;
    socket.onBatch = ({ count }) => (resets += count);
    const peer = socket.peer('127.0.0.1', server.port);
    // One GSO send of two short packets, whose IDs name one worker each.
    for (const worker of [0, 1]) await put(socket, peer, new Uint8Array(100).fill(0x40).fill(worker, 8, 9));
    socket.flush();
    await until(() => resets === 2);
    expect((await statsOf(server)).workers.map(({ strays }) => strays)).toEqual([
      { handedOver: 1, received: 0, dropped: 0 },
      { handedOver: 0, received: 1, dropped: 0 },
    ]);
  });

  it('says once why its workers cannot start', async () => {
    const stranger = createSocket('udp4').bind(0, '127.0.0.1');
    onTestFinished(() => stranger.close());
    await once(stranger, 'listening');
    await ringstack(['serve', ...TWO, '--listen', `127.0.0.1:${stranger.address().port}`]).failsWith(
      /EADDRINUSE/,
    );
    await ringstack(['serve', '--workers', '1', '--backend', 'dgram']).failsWith(
      /workers need the kernel or xdp/,
    );
    await ringstack(['serve', '--workers', '0']).failsWith(/Expected auto, or a whole number/);
  });
});

describe('a plain node:cluster', () => {
  const run = () =>
    ready(start([process.execPath, 'test/workers/fixtures/plain-cluster.mjs', join(DIST, 'workers.js')]));

  it('shares the port, fails a waiting request when its worker dies, and ends on disconnect', async () => {
    const server = await run();
    const waiting = (await clients(server, 24)).map((each) => request(each, '/never'));
    const pids = (await Promise.all(waiting.map(({ head }) => head))).map(({ pid }) => pid);
    expect(new Set(pids).size).toBe(2);
    process.kill(Number(pids[0]), 'SIGKILL');
    await expect(waiting[0].done).rejects.toThrow(/no longer knows/);
    await vi.waitUntil(
      async () => !pids.includes((await request(await client(server), '/').head).pid),
      30_000,
    );
    for (const { stream } of waiting) stream.abort();
    expect(await server.stop()).toMatchObject({ code: 0, stderr: '' });
  });

  it('leaves no worker after kill -9 of the primary, not even one that is stuck', async () => {
    const server = await run();
    request(await client(server), '/spin');
    const [, pid] = await server.prints(/(\d+) spins/);
    await server.stop('SIGKILL');
    await until(() => !isRunning(pid));
  });
});

describeWith({ programs: ['promtool'] }, 'serve --metrics', () => {
  it.each([[[]], [['--workers', '2']]])(
    'satisfies promtool, and is unready while it drains, with %j',
    async (flags) => {
      const server = await serve([...flags, '--metrics', '127.0.0.1:0']);
      const [, origin] = await server.prints(/metrics at (\S+)\/metrics/);
      const slow = request(await client(server), '/file-8M');
      await slow.head;
      slow.stream.pause();
      const input = await (await fetch(`${origin}/metrics`)).text();
      expect(input).toMatch(/^ringstack_connections_accepted_total\{worker="\d"\} 1$/m);
      execFileSync('promtool', ['check', 'metrics'], { input });

      const status = async () => (await fetch(`${origin}/ready`)).status;
      expect(await status()).toBe(200);
      server.stop();
      await expect.poll(status).toBe(503);
      slow.stream.resume();
      await server.succeeds();
    },
  );
});
