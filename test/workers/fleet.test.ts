import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { aes, balancerKey } from '../../src/quic/fleet/server-id.ts';
import { parseLongHeader } from '../../src/quic/wire/header.ts';
import { openSocket } from '../../src/socket/index.ts';
import { put, until } from '../socket/network.ts';
import { DIST, ready, scratchFolder, serve, start, statsOf } from '../support/programs.ts';
import { client, clients, request } from './support.ts';

const folder = scratchFolder();

async function probe(server, onDatagram) {
  const socket = await openSocket({ address: '127.0.0.1' });
  onTestFinished(() => socket.close());
  socket.onBatch = ({ bytes, offsets, lengths, count }) => {
    for (let at = 0; at < count; at++) onDatagram(bytes.slice(offsets[at], offsets[at] + lengths[at]));
  };
  const peer = socket.peer('127.0.0.1', server.port);
  return async (...datagrams) => {
    for (const datagram of datagrams) await put(socket, peer, datagram);
    socket.flush();
  };
}

/** As a balancer does it. */
function decrypt(id, cipher) {
  const halves = [Buffer.from(id.slice(1, 4)), Buffer.from(id.slice(4, 7))];
  for (const pass of [4, 3, 2, 1]) {
    const mask = cipher(Buffer.concat([halves[1 - (pass % 2)], Buffer.alloc(11), Buffer.of(6, pass)]));
    for (let at = 0; at < 3; at++) halves[pass % 2][at] ^= mask[at];
  }
  const plain = Buffer.concat(halves);
  return { serverId: plain.readUInt16BE(0), nonce: plain.readUInt32BE(2), lastByte: id[7] };
}

it("encrypts every worker's IDs under the user's secret, with nonces from one counter", async () => {
  const secret = randomBytes(32);
  writeFileSync(join(folder, 'secret'), secret);
  const fleet = ['--secret-file', join(folder, 'secret'), '--server-id', '7', '--encrypt-server-id'];
  const server = await serve(['--workers', '2', '--retry', '--stats', ...fleet]);
  const cipher = aes(balancerKey(secret));
  const ids = [];
  const send = await probe(server, (retry) =>
    ids.push(decrypt(parseLongHeader(retry, 0, retry.length).sourceId, cipher)),
  );
  for (let count = 0; count < 20; count++) {
    const initial = Buffer.alloc(1200);
    initial.set([0xc0, 0, 0, 0, 1, 9, 0, 0, 0, count, 0, 0, 0, 0, 0, 0, 0, 0x44, 0]);
    await send(initial);
    await until(() => ids.length > count);
  }
  expect((await statsOf(server)).workers.map(({ quic }) => quic.retries > 0)).toEqual([true, true]);
  expect(new Set(ids.map(({ lastByte }) => lastByte)).size).toBeGreaterThan(2);
  expect(ids.map(({ serverId, nonce }) => [serverId, (nonce - ids[0].nonce) >>> 0])).toEqual(
    ids.map((_, index) => [7, index]),
  );
});

it('outlives a new version that fails late, and meanwhile resets none of its connections', async () => {
  const old = await serve(['--workers', '1', '--stats']);
  let said = '';
  old.child.stdout.on('data', (text) => (said += text));
  const fixture = ['test/workers/fixtures/late-failure.mjs', join(DIST, 'workers.js'), String(old.port)];
  const next = await ready(start([process.execPath, ...fixture]));

  // Merged by GSO, both go to the old worker, though the second names the new one.
  let resets = 0;
  const send = await probe(old, () => resets++);
  await send(...[0, 1].map((worker) => new Uint8Array(100).fill(0x40).fill(worker, 8, 9)));
  await until(() => resets > 0);
  const { quic, strays } = await statsOf(old);
  expect([quic.statelessResets, strays.dropped]).toEqual([1, 1]);

  next.child.kill('SIGUSR2');
  await until(() => next.child.exitCode === 1);
  await statsOf(old);
  for (const each of await clients(old, 6)) expect(await request(each, '/file-1K').done).toBe(1024);
  await old.stop();
  expect(said).not.toContain('taken the port over');
});

it("resets a dead worker's idle client at the address that its NAT has moved it to", async () => {
  const server = await serve(['--workers', '2', '--stats']);
  const [inside, before, after] = [0, 1, 2].map(() => createSocket('udp4').bind(0, '127.0.0.1'));
  onTestFinished(() => [inside, before, after].forEach((socket) => socket.close()));
  await once(inside, 'listening');
  let outside = before;
  let home;
  inside.on('message', (datagram, from) => {
    home = from;
    outside.send(datagram, server.port, '127.0.0.1');
  });
  for (const socket of [before, after])
    socket.on('message', (datagram) => socket === outside && inside.send(datagram, home.port, home.address));

  const moved = await client({ url: `https://127.0.0.1:${inside.address().port}` });
  await request(moved, '/file-1K').done;
  outside = after;
  await request(moved, '/file-1K').done;
  // Nothing more gets out that could draw a reset.
  inside.removeAllListeners('message');
  const closed = new Promise((resolve) => (moved.onClose = resolve));
  process.kill((await statsOf(server)).workers.find(({ quic }) => quic.accepted === 1).pid, 'SIGKILL');
  expect((await closed).message).toMatch(/no longer knows/);
});

it('tells a cluster that imports the wrong serve which one shares a port', async () => {
  const fixture = ['test/workers/fixtures/plain-cluster.mjs', join(DIST, 'http3.js')];
  const taken = createSocket('udp4').bind(0, '127.0.0.1');
  onTestFinished(() => taken.close());
  await once(taken, 'listening');
  const cluster = start([process.execPath, ...fixture, String(taken.address().port)]);
  await until(() => cluster.stderr.includes("`serve` of 'ringstack/workers'"));
});
