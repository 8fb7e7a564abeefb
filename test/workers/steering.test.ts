import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { expect, it, onTestFinished } from 'vitest';
import { addressOf } from '../../shim/ffi.ts';
import { libc } from '../../shim/libc.ts';
import { PortSockets } from '../../src/workers/primary/sockets.ts';
import { markId, maskKey, ownerOf } from '../../src/workers/steering.ts';

const SECRET = '07'.repeat(32);
const key = maskKey(SECRET);
/** An earlier version's two workers drain, and two that mask their IDs have taken over. */
const table = { states: ['draining', 'draining', 'accepting', 'accepting'], masked: [2, 3] };

function idsOf(worker, count) {
  const ids = Array.from({ length: count }, (_, n) =>
    createHash('sha256').update(`${n}`).digest().subarray(0, 8),
  );
  return ids.filter((id) => markId(id, worker, table, key));
}

it("gives a masked worker's last byte every value but the IDs of workers with no mask", () => {
  const seen = new Set(idsOf(2, 4000).map((id) => id[7]));
  expect([seen.size, seen.has(0), seen.has(1)]).toEqual([254, false, false]);
});

it('has the kernel and the workers agree on whose a packet is', async () => {
  const sockets = PortSockets.open({ socket: { address: '127.0.0.1', port: 0 } });
  const sender = createSocket('udp4');
  onTestFinished(() => [sockets, sender].forEach((each) => each.close()));
  sockets.prepare(3, false);
  sockets.steer(table, table, SECRET);
  const [short, handshake] = [[0x40], [0xe0, 0, 0, 0, 1, 8]];
  const received = Buffer.alloc(100);
  for (const [worker, fd] of sockets.udp.entries()) {
    for (const [n, id] of idsOf(worker, 100).entries()) {
      const packet = Buffer.concat([Buffer.from(n % 2 ? short : handshake), id], 40);
      expect(ownerOf(packet, 0, table, key)).toBe(worker);
      await new Promise((sent) => sender.send(packet, sockets.local.port, '127.0.0.1', sent));
      await expect.poll(() => libc().recv(fd, addressOf(received), received.length, 0)).toBe(40);
    }
  }
});

it('gives a draining worker the Handshake packets of each QUIC version, and no other long ones', async () => {
  const sockets = PortSockets.open({ socket: { address: '127.0.0.1', port: 0 } });
  const sender = createSocket('udp4');
  onTestFinished(() => [sockets, sender].forEach((each) => each.close()));
  const pair = { states: ['draining', 'accepting'], masked: [] };
  sockets.prepare(1, false);
  sockets.steer(pair, pair, SECRET);
  const received = Buffer.alloc(100);
  const hasPacket = (fd) => libc().recv(fd, addressOf(received), received.length, 0) > 0;
  for (const [version, handshake] of [
    ['00000001', 'e0'],
    ['6b3343cf', 'f0'],
  ]) {
    for (const first of ['c0', 'd0', 'e0', 'f0']) {
      const packet = Buffer.concat([Buffer.from(`${first}${version}08`, 'hex')], 40);
      await new Promise((sent) => sender.send(packet, sockets.local.port, '127.0.0.1', sent));
      await expect.poll(() => sockets.udp.findIndex(hasPacket)).toBe(first === handshake ? 0 : 1);
    }
  }
});
