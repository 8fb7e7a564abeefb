import { readdirSync } from 'node:fs';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { openSocket } from '../../../src/socket/index.ts';
import { getOption, setOption } from '../../../src/socket/kernel/bind.ts';
import { describeOnLoopback, describeOnVeth, expectDatagrams, pattern, put, until } from '../network.ts';

const openFds = () => readdirSync('/proc/self/fd').map(Number);
const burst = (count, length) => Array.from({ length: count }, (_, index) => pattern(length, index));

async function sendAll(socket, peer, datagrams) {
  for (const data of datagrams) await put(socket, peer, data);
  socket.flush();
}

describeOnLoopback('the kernel back end', '127.0.0.1', (network) => {
  const open = (options) => network.open({ backend: 'kernel', ...options });

  it.each([
    [{ kernelMode: 'single' }, { sendCalls: 88, messagesSent: 88 }, 88],
    [{ kernelMode: 'mmsg' }, { sendCalls: 3, messagesSent: 88 }, 88],
    [{ kernelMode: 'mmsg', batch: 8 }, { sendCalls: 11, messagesSent: 88 }, 88],
    [{ kernelMode: 'mmsg', batch: 1024 }, { sendCalls: 1, messagesSent: 88 }, 88],
    [{ kernelMode: 'gso' }, { sendCalls: 1, messagesSent: 2 }, 2],
  ])('with %o, moves 88 full datagrams by %o', async (options, counters, messagesReceived) => {
    const [sender, receiver] = [await open(options), await open(options)];
    await sendAll(sender, sender.peer(network.near, receiver.local.port), burst(88, 1472));
    await expectDatagrams(receiver, burst(88, 1472));
    expect(sender.stats().counters).toMatchObject(counters);
    expect(receiver.stats().counters).toMatchObject({ messagesReceived });
    expect(new Set(receiver.received.map(({ peer }) => peer)).size).toBe(1);
  });

  it('cuts up more merged datagrams than one batch holds', async () => {
    const [sender, receiver] = [await open(), await open()];
    await sendAll(sender, sender.peer(network.near, receiver.local.port), burst(3000, 2));
    await expectDatagrams(receiver, burst(3000, 2));
  });

  it('lets timers run while datagrams keep coming', async () => {
    const socket = await open();
    const self = socket.peer(network.near, socket.local.port);
    const echo = (count) => {
      for (let i = 0; i < count; i++) socket.send(self, pattern(1 + (i % 2)), 0, 1 + (i % 2));
      socket.flush();
    };
    let echoed = 0;
    // The bound only ends the test if the socket never yields.
    socket.onBatch = ({ count }) => (echoed += count) < 2_000_000 && echo(count);
    echo(80);
    echo(80);
    await until(() => echoed > 1000);
    expect(echoed).toBeLessThan(2_000_000);
  });

  it('counts what a full receive buffer drops', async () => {
    const [sender, receiver] = [await open({ kernelMode: 'mmsg' }), await open()];
    receiver.setBufferSize('receive', 4096);
    expect(receiver.bufferSize('receive')).toBe(8192);
    await sendAll(sender, sender.peer(network.near, receiver.local.port), burst(30, 1000));
    await until(() => receiver.received.length + receiver.stats().drops.receiveBufferFull === 30);
    expect(receiver.received.length).toBeLessThan(30);
  });

  it.each(['kernel', 'dgram'])('bound to :: on %s, serves IPv4 too unless told not to', async (backend) => {
    const socket = await open({ backend, address: '::' });
    const far = await network.farSocket();
    far.send('?', socket.local.port, '127.0.0.1');
    await until(() => socket.received.length === 1);
    const { peer } = socket.received[0];
    expect(peer).toMatchObject({ address: '::ffff:127.0.0.1', family: 'IPv6' });
    await sendAll(socket, peer, burst(3, 100));
    await sendAll(socket, socket.peer('127.0.0.1', far.port), burst(1, 7));
    await expectDatagrams(far, [...burst(3, 100), ...burst(1, 7)]);

    const ipv6Only = await open({ backend, address: '::', port: far.port, ipv6Only: true });
    expect(ipv6Only.local.port).toBe(far.port);
  });

  it.each(['gso', 'mmsg', 'single'])('carries ECN to and from a mapped address by %s', async (kernelMode) => {
    const [dual, ipv4] = [await open({ kernelMode, address: '::' }), await open({ kernelMode })];
    const marks = [2, 2, 0, 3, 1];
    for (const [from, to] of [
      [dual, ipv4],
      [ipv4, dual],
    ]) {
      const peer = from.peer('127.0.0.1', to.local.port);
      for (const ecn of marks) await put(from, peer, pattern(100), ecn);
      from.flush();
      await until(() => to.received.length === marks.length);
      expect(to.received.map(({ ecn }) => ecn)).toEqual(marks);
    }
  });

  it('shares a port between sockets that both allow it', async () => {
    const { port } = (await open({ reuseAddress: true })).local;
    expect((await open({ reuseAddress: true, port })).local.port).toBe(port);
  });

  it('leaks no fd in 1,000 rounds of opening, failing to open and closing', async () => {
    const { port } = (await open()).local;
    const before = openFds().length;
    for (let round = 0; round < 1000; round++) {
      (await openSocket({ backend: 'kernel', address: network.near })).close();
      await openSocket({ backend: 'kernel', address: network.near, port }).catch(() => {});
    }
    expect(openFds().length).toBe(before);
  });
});

describeOnVeth('the kernel back end on a link', (network) => {
  const open = (options) => network.open({ backend: 'kernel', ...options });

  beforeAll(() => {
    for (const address of ['fd77::1/64', 'fd77::9/64', 'fe80::1/64']) {
      network.run(`ip address add ${address} dev ${network.iface} nodad`);
    }
    for (const address of ['fd77::2/64', 'fe80::2/64']) {
      network.runFar(`ip address add ${address} dev ${network.farHost.iface} nodad`);
    }
    network.run(`ip address add 10.77.0.9/24 dev ${network.iface}`);
  });

  it.each([
    ['10.77.0.1', '10.77.0.2', 1472],
    ['fd77::1', 'fd77::2', 1452],
    ['::', '10.77.0.2', 1472],
  ])('from %s to %s, loses only the probe that is too long for the link', async (address, to, limit) => {
    const far = await network.farSocket({ address: to });
    const socket = await open({ address });
    const peer = socket.peer(to, far.port);
    expect(socket.maxPayload(peer)).toBe(limit);
    const [before, after] = [burst(3, 1200), burst(3, limit)];
    await sendAll(socket, peer, [...before, pattern(limit + 1), ...after]);
    await expectDatagrams(far, [...before, ...after]);
    expect(socket.errors).toMatchObject([{ code: 'EMSGSIZE', unsent: true }]);
    expect(socket.stats().drops.sendRefused).toBe(1);
    expect(socket.mode).toBe('gso');
  });

  it('steps down from GSO where the kernel refuses it, and loses nothing', async () => {
    const far = await network.farSocket();
    const socket = await open();
    // The kernel will not segment for a socket that sends no checksums.
    const [SOL_SOCKET, SO_NO_CHECK, IP_RECVERR] = [1, 11, 11];
    const fd = openFds().find((fd) => getOption(fd, 0, IP_RECVERR)[0] === 1);
    setOption(fd, SOL_SOCKET, SO_NO_CHECK, 1);
    await sendAll(socket, socket.peer(network.far, far.port), burst(200, 1000));
    await expectDatagrams(far, burst(200, 1000));
    expect(socket.mode).toBe('mmsg');
    expect(socket.errors).toEqual([]);
  });

  it.each([
    ['fd77::2', ['fd77::1', 'fd77::9']],
    ['10.77.0.2', ['10.77.0.1', '10.77.0.9']],
  ])('bound to ::, answers %s from the address that was asked', async (from, asked) => {
    const far = await network.farSocket({ address: from });
    const socket = await open({ address: '::' });
    for (const [index, address] of asked.entries()) {
      far.send('?', socket.local.port, address);
      await until(() => socket.received.length > index);
      await sendAll(socket, socket.received[index].peer, burst(2, 50));
      await until(() => far.received.length === 2 * (index + 1));
      expect(far.received.at(-1).address).toBe(address);
    }
  });

  it('talks to a link-local peer by its zone', async () => {
    const far = await network.farSocket({ address: '::' });
    const socket = await open({ address: '::' });
    const address = `fe80::2%${network.iface}`;
    await sendAll(socket, socket.peer(address, far.port), burst(1, 10));
    await until(() => far.received.length === 1);
    far.send('?', socket.local.port, 'fe80::1');
    await until(() => socket.received.length === 1);
    expect(socket.received[0].peer.address).toMatch(new RegExp(`^fe80::.*%${network.iface}$`));
    await sendAll(socket, socket.received[0].peer, burst(1, 11));
    await expectDatagrams(far, [pattern(10), pattern(11)]);
    expect(() => socket.peer('fe80::2%absent', 9)).toThrow(/no interface "absent"/);
  });

  it("answers a broadcast from the interface's address", async () => {
    const far = await network.farSocket();
    const socket = await open({ address: '0.0.0.0' });
    far.setBroadcast(true);
    far.send('?', socket.local.port, '10.77.0.255');
    await until(() => socket.received.length === 1);
    await sendAll(socket, socket.received[0].peer, burst(1, 1));
    await until(() => far.received.length === 1);
    expect(far.received[0].address).toBe(network.near);
  });

  it('counts what a full device queue drops', async () => {
    const far = await network.farSocket();
    const socket = await open({ kernelMode: 'mmsg' });
    const peer = socket.peer(network.far, far.port);
    await sendAll(socket, peer, burst(1, 1));
    await until(() => far.received.length === 1);
    network.run(`tc qdisc add dev ${network.iface} root tbf rate 100kbit burst 2k limit 2k`);
    onTestFinished(() => network.run(`tc qdisc del dev ${network.iface} root`));
    await sendAll(socket, peer, burst(30, 1000));
    const { datagramsSent, drops } = socket.stats();
    expect(drops.deviceQueueFull).toBeGreaterThan(0);
    expect(datagramsSent + drops.deviceQueueFull).toBe(31);
  });

  it("takes buffers past the system's limit, as root may", async () => {
    expect((await open()).bufferSize('receive')).toBe(16 << 20);
  });
});
