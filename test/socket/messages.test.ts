import { describe, expect, it, onTestFinished } from 'vitest';
import { MessageSocket } from '../../src/socket/index.ts';
import { describeOnLoopback, describeOnVeth, expectDatagrams, pattern, until } from './network.ts';

function suite(network, backend) {
  async function setUp() {
    const far = await network.farSocket();
    const socket = await MessageSocket.open({ backend, address: network.near });
    onTestFinished(() => socket.close());
    const sendToUs = (data) => far.send(data, socket.local.port, network.near);
    return { socket, far, sendToUs, peer: { address: network.far, port: far.port } };
  }

  it('sendmsg joins its buffers into one datagram', async () => {
    const { socket, far, peer } = await setUp();
    const buffers = [pattern(3), pattern(0), pattern(5000, 1)];
    expect(await socket.sendmsg({ buffers, peer })).toBe(5003);
    expect(await socket.sendmsg({ buffers: [], peer })).toBe(0);
    await expectDatagrams(far, [Buffer.concat(buffers), []]);
  });

  it('sendmmsg sends more than a batch, and overlapping calls keep their order', async () => {
    const { socket, far, peer } = await setUp();
    const datagrams = Array.from({ length: 150 }, (_, index) => pattern(10 + (index % 3), index));
    const messages = datagrams.map((data) => ({ buffers: [data.subarray(0, 4), data.subarray(4)], peer }));
    const calls = [socket.sendmmsg(messages.slice(0, 100)), socket.sendmmsg(messages.slice(100))];
    expect(await Promise.all(calls)).toEqual([100, 50]);
    await expectDatagrams(far, datagrams);
  });

  it('sendmmsg sends nothing if one message is bad', async () => {
    const { socket, far, peer } = await setUp();
    const good = { buffers: [pattern(1)], peer };
    const tooLong = { buffers: [pattern(60_000), pattern(5508)], peer };
    await expect(socket.sendmmsg([good, tooLong])).rejects.toMatchObject({ code: 'EMSGSIZE' });
    await expect(socket.sendmmsg([good, { buffers: ['text'], peer }])).rejects.toThrow(/Uint8Array/);
    await expect(socket.sendmmsg([good, { buffers: [], peer: { ...peer, port: 0 } }])).rejects.toThrow(
      /port/,
    );
    await socket.sendmsg({ buffers: [pattern(2)], peer });
    await expectDatagrams(far, [pattern(2)]);
  });

  it('recvmsg spreads a datagram over its buffers, and says when it did not fit', async () => {
    const { socket, far, sendToUs } = await setUp();
    const buffers = [Buffer.alloc(2), Buffer.alloc(4)];
    sendToUs('abcde');
    const first = await socket.recvmsg(buffers);
    expect(first).toMatchObject({ length: 5, truncated: false, peer: { port: far.port } });
    expect(buffers.map(String)).toEqual(['ab', 'cde\0']);
    sendToUs('1234567');
    expect(await socket.recvmsg(buffers)).toMatchObject({ length: 6, truncated: true });
    expect(buffers.map(String)).toEqual(['12', '3456']);

    await socket.sendmsg({ buffers, peer: first.peer });
    await expectDatagrams(far, [Buffer.from('123456')]);
  });

  it('recvmmsg takes what has come, and leaves the rest for the next call', async () => {
    const { socket, sendToUs } = await setUp();
    for (const text of 'abcde') sendToUs(text);
    await until(() => socket.stats().datagramsReceived === 5);
    const vectors = [[Buffer.alloc(1)], [Buffer.alloc(1)], [Buffer.alloc(1)]];
    expect(await socket.recvmmsg(vectors)).toHaveLength(3);
    expect(vectors.join('')).toBe('abc');
    expect(await socket.recvmmsg(vectors)).toHaveLength(2);
    expect(vectors.join('')).toBe('dec');
  });

  it('holds 8 MiB of unread datagrams, and counts those beyond', async () => {
    const { socket, sendToUs } = await setUp();
    const data = pattern(65_536 - 256);
    for (let sent = 1; sent <= 130; sent++) {
      sendToUs(data);
      await until(() => socket.stats().datagramsReceived === sent);
    }
    expect(socket.stats().drops.unreadOverflow).toBe(2);
  });

  it('rejects waiting and later calls on close', async () => {
    const { socket, peer } = await setUp();
    const waiting = socket.recvmsg([]);
    socket.close();
    const calls = [waiting, socket.recvmsg([]), socket.sendmsg({ buffers: [], peer })];
    for (const { reason } of await Promise.allSettled(calls)) expect(reason.code).toBe('ERR_SOCKET_CLOSED');
  });
}

describeOnLoopback('a MessageSocket', '127.0.0.1', (network) => {
  for (const backend of ['kernel', 'dgram']) describe(backend, () => suite(network, backend));
});
describeOnVeth('a MessageSocket on xdp', (network) => suite(network, 'xdp'));
