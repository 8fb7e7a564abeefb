/** Rows of dgram.test.ts's table: `reusePort`, the block lists and `bind({ fd })`. */
import { once } from 'node:events';
import { closeSync, fstatSync, openSync } from 'node:fs';
import { BlockList } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { reservePort } from '../../src/socket/kernel/bind.ts';
import { expectDatagrams, until } from '../socket/network.ts';

export function sharing(network, { create, bound, family, options }) {
  // Node 20 ignores these options.
  const itSince22 = it.skipIf(!options.backend && parseInt(process.versions.node) < 22);
  const listOf = (address) => {
    const list = new BlockList();
    list.addAddress(address, family.toLowerCase());
    return list;
  };

  itSince22('with reusePort, spreads senders over the sockets and keeps each on one', async () => {
    const first = await bound({ reusePort: true });
    const second = create({ reusePort: true }, (data, from) => second.received.push({ data, from }));
    await once(second.bind(first.port, network.near), 'listening');
    const [error] = await once(create().bind(first.port, network.near), 'error');
    expect(error.code).toBe('EADDRINUSE');

    for (let count = 0; count < 32; count++) {
      const far = await network.farSocket();
      for (const text of 'ab') far.send(text, first.port, network.near);
    }
    await until(() => first.received.length + second.received.length === 64);
    const [ones, others] = [first, second].map(
      ({ received }) => new Set(received.map(({ from }) => from.port)),
    );
    expect(Math.min(ones.size, others.size)).toBeGreaterThan(0);
    expect(ones.size + others.size).toBe(32);
  });

  itSince22('hears nothing from an address on its receiveBlockList', async () => {
    const far = await network.farSocket();
    const [deaf, other] = [
      await bound({ receiveBlockList: listOf(network.far) }),
      await bound({ receiveBlockList: listOf(network.near) }),
    ];
    for (const { port } of [deaf, other]) far.send('a', port, network.near);
    await expectDatagrams(other, [[97]]);
    other.send('b', deaf.port, network.near);
    await expectDatagrams(deaf, [[98]]);
    expect(() => create({ receiveBlockList: {} })).toThrow(
      expect.objectContaining({ code: 'ERR_INVALID_ARG_TYPE' }),
    );
  });

  itSince22('neither sends nor connects to an address on its sendBlockList', async () => {
    const far = await network.farSocket();
    const sendBlockList = new BlockList();
    const socket = await bound({ sendBlockList });
    const attempt = (call) => new Promise(call).then((error) => error?.code);
    expect(await attempt((done) => socket.send('a', far.port, network.far, done))).toBeUndefined();
    sendBlockList.addAddress(network.far, family.toLowerCase());
    socket.send('b', far.port, network.far);
    expect(await attempt((done) => socket.send('c', far.port, network.far, done))).toBe('ERR_IP_BLOCKED');
    expect(await attempt((done) => socket.connect(far.port, network.far, done))).toBe('ERR_IP_BLOCKED');
    (await bound()).send('d', far.port, network.far);
    await expectDatagrams(far, [[97], [100]]);
  });

  it('takes over a bound file descriptor, and closes it', async () => {
    const far = await network.farSocket();
    const { fd, port } = reservePort(network.near, 0);
    const { ino } = fstatSync(fd);
    const socket = create({}, (data, from) => socket.send(data, from.port, from.address));
    await new Promise((resolve) => socket.bind({ fd }, resolve));
    expect(socket.address()).toEqual({ address: network.near, port, family });
    far.send('a', port, network.near);
    await expectDatagrams(far, [[97]]);
    if (options.backend === 'xdp') expect(socket.stats().counters.receivedViaKernel).toBe(0);
    await once(socket.close(), 'close');
    expect(() => expect(fstatSync(fd).ino).toBe(ino)).toThrow();
  });

  it('refuses a file descriptor of another kind, and leaves it open', () => {
    const fd = openSync(import.meta.filename);
    onTestFinished(() => closeSync(fd));
    expect(() => create().bind({ fd })).toThrow(
      expect.objectContaining({ code: 'ERR_INVALID_FD_TYPE', name: 'TypeError' }),
    );
  });
}
