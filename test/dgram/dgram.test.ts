/** One suite for node:dgram and for ringstack/dgram, so that Node itself vouches for every expectation. */
import { AsyncLocalStorage } from 'node:async_hooks';
import nodeDgram from 'node:dgram';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { inherits } from 'node:util';
import { afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import dgram, * as named from '../../src/dgram/index.ts';
import {
  describeOnIpv6Veth,
  describeOnLoopback,
  describeOnVeth,
  expectDatagrams,
  pattern,
  until,
} from '../socket/network.ts';
import { groupsOnXdp, inGroups } from './groups.ts';
import { sharing } from './sharing.ts';

const thrown = (code, name = expect.any(String)) => expect.objectContaining({ code, name });
const send = (socket, ...args) =>
  new Promise((resolve) => socket.send(...args, (...result) => resolve(result)));

function toolsFor(network, backend) {
  const ipv6 = network.near.includes(':');
  const create = (options, listener) => {
    const all = { type: ipv6 ? 'udp6' : 'udp4', ...options };
    const socket = backend
      ? dgram.createSocket({ backend, iface: network.iface, ...all }, listener)
      : nodeDgram.createSocket(all, listener);
    onTestFinished(() => socket[Symbol.asyncDispose]());
    socket.received = [];
    return socket;
  };
  const bound = async (options, address = network.near) => {
    const socket = create(options, (data, from) => socket.received.push({ data, from }));
    await once(socket.bind(0, address), 'listening');
    return Object.assign(socket, { port: socket.address().port });
  };
  const options = { type: ipv6 ? 'udp6' : 'udp4', backend, iface: network.iface };
  const { Socket } = backend ? dgram : nodeDgram;
  return { create, bound, Socket, options, family: ipv6 ? 'IPv6' : 'IPv4', any: ipv6 ? '::' : '0.0.0.0' };
}

function anywhere(network, { create, bound, family, any }) {
  const { near } = network;

  it('binds in every form, and is listening only afterwards', async () => {
    const forms = [
      [[], any],
      [[0], any],
      [[0, near], near],
      [['0', near], near],
      [[undefined, near], near],
      [[{ address: near, exclusive: true }], near],
    ];
    for (const [args, address] of forms) {
      const socket = create();
      const callback = vi.fn();
      expect(socket.bind(...args, callback)).toBe(socket);
      expect(callback).not.toHaveBeenCalled();
      await once(socket, 'listening');
      expect(callback.mock.contexts).toEqual([socket]);
      expect(socket.address()).toEqual({ address, family, port: expect.any(Number) });
      expect(() => socket.bind()).toThrow(thrown('ERR_SOCKET_ALREADY_BOUND'));
    }
  });

  it("takes no notice of a program's own keys among the options", async () => {
    const socket = await bound({ address: 'here', port: 'any', remote: 'example.test', remotePort: 53 });
    socket.send('x', socket.port, near);
    expect(String((await once(socket, 'message'))[0])).toBe('x');
  });

  it('emits EADDRINUSE, and can bind again after it', async () => {
    const { port } = await bound();
    const socket = create();
    const callback = vi.fn();
    const [error] = await once(socket.bind(port, near, callback), 'error');
    const message = `bind EADDRINUSE ${near}:${port}`;
    expect(error).toMatchObject({
      message,
      code: 'EADDRINUSE',
      errno: -98,
      syscall: 'bind',
      address: near,
      port,
    });
    await once(socket.bind(0, near), 'listening');
    expect(callback).not.toHaveBeenCalled();
  });

  it('frees its port as it closes', async () => {
    const first = await bound();
    first.close();
    const second = create().bind(first.port, near);
    await once(second, 'listening');
    expect(second.address().port).toBe(first.port);
  });

  it('sends in every form, binding by itself first', async () => {
    const far = await network.farSocket();
    const socket = create();
    const to = [far.port, network.far];
    const words = Uint16Array.of(0x6261, 0x6463, 0x6665);
    const forms = [
      [['héllo', ...to], 'héllo'],
      [[Buffer.from('buffer'), String(far.port), network.far], 'buffer'],
      [[Buffer.from('a slice'), 2, 5, ...to], 'slice'],
      [['a string', 2, 3, ...to], 'str'],
      [[words.subarray(1), ...to], 'cdef'],
      [[words, 1, 3, ...to], 'bcd'],
      [[new DataView(words.buffer, 1, 2), ...to], 'bc'],
      [[['a', Buffer.from('b'), words.subarray(2)], ...to], 'abef'],
      [[[], ...to], ''],
      [['', ...to], ''],
    ];
    const results = await Promise.all(forms.map(([args]) => send(socket, ...args)));
    expect(results).toEqual(forms.map(([, text]) => [null, Buffer.byteLength(text)]));
    socket.send('no callback', ...to);
    socket.sendto(Buffer.from('the old way'), 4, 3, ...to);
    const texts = [...forms.map(([, text]) => text), 'no callback', 'old'];
    await expectDatagrams(
      far,
      texts.map((text) => Buffer.from(text)),
    );
    expect(far.received[0].port).toBe(socket.address().port);
  });

  it('sends to loopback when given no address, and resolves names', async () => {
    const local = nodeDgram.createSocket(family === 'IPv4' ? 'udp4' : 'udp6');
    onTestFinished(() => local.close());
    local.received = [];
    await once(local.on('message', (data) => local.received.push({ data })).bind(0), 'listening');
    const { port } = local.address();
    const socket = create();
    await send(socket, 'a', port);
    await send(socket, 'abc', 1, 1, port);
    await send(socket, 'c', port, family === 'IPv4' ? 'localhost' : '');
    await expectDatagrams(local, [[97], [98], [99]]);
  });

  it('asks a custom lookup, and reports its failure', async () => {
    const far = await network.farSocket();
    const failure = new Error('no such name');
    const lookup = (host, _family, done) =>
      process.nextTick(done, host === 'bad.test' ? failure : null, host === 'far.test' ? network.far : host);
    const socket = await bound({ lookup });
    await send(socket, 'x', far.port, 'far.test');
    await expectDatagrams(far, [[120]]);
    expect(await send(socket, 'x', far.port, 'bad.test')).toEqual([failure]);
    socket.send('x', far.port, 'bad.test');
    expect(await once(socket, 'error')).toEqual([failure]);
  });

  it('hands out messages that are the receiver’s to keep', async () => {
    const far = await network.farSocket();
    const socket = await bound();
    const datagrams = [0, 1, 64, 65, 1472, 65_507, 3].map(pattern);
    for (const [index, data] of datagrams.entries()) {
      far.send(data, socket.port, near);
      await until(() => socket.received.length > index);
    }
    await expectDatagrams(socket, datagrams);
    for (const { data, from } of socket.received) {
      expect(Buffer.isBuffer(data)).toBe(true);
      expect(data.buffer.byteLength).toBe(data.length);
      expect(from).toStrictEqual({ address: network.far, family, port: far.port, size: data.length });
    }
  });

  it('misses nothing in a loop over `await once`', async () => {
    const far = await network.farSocket();
    const socket = create();
    await once(socket.bind(0, near), 'listening');
    for (const letter of 'abcdef') far.send(letter, socket.address().port, near);
    let text = '';
    while (!text.endsWith('f')) text += (await once(socket, 'message'))[0];
    expect(text).toBe('abcdef');
  });

  it('sends a burst in order, and calls back in order', async () => {
    const far = await network.farSocket();
    const socket = await bound();
    const datagrams = Array.from({ length: network.iface ? 10_000 : 150 }, (_, index) => pattern(20, index));
    const called = [];
    datagrams.forEach((data, index) => socket.send(data, far.port, network.far, () => called.push(index)));
    await expectDatagrams(far, datagrams);
    expect(called).toEqual([...datagrams.keys()]);
    expect([socket.getSendQueueCount(), socket.getSendQueueSize()]).toEqual([0, 0]);
  });

  it('delivers a datagram whose callback closes the socket', async () => {
    const far = await network.farSocket();
    const socket = create();
    socket.send(pattern(65_507), far.port, network.far, () => socket.close());
    await expectDatagrams(far, [pattern(65_507)]);
  });

  it('gives EMSGSIZE to the callback', async () => {
    const [error] = await send(await bound(), Buffer.alloc(70_000), 9, network.far);
    expect(error).toMatchObject({ code: 'EMSGSIZE', syscall: 'send', address: network.far, port: 9 });
  });

  it('once connected, sends to its peer and hears nobody else', async () => {
    const [far, stranger] = [await network.farSocket(), await network.farSocket()];
    const socket = await bound({}, any);
    expect(() => socket.remoteAddress()).toThrow(thrown('ERR_SOCKET_DGRAM_NOT_CONNECTED'));
    expect(() => socket.disconnect()).toThrow(thrown('ERR_SOCKET_DGRAM_NOT_CONNECTED'));
    socket.connect(far.port, network.far);
    expect(() => socket.connect(far.port)).toThrow(thrown('ERR_SOCKET_DGRAM_IS_CONNECTED'));
    await once(socket, 'connect');
    expect(socket.remoteAddress()).toEqual({ address: network.far, family, port: far.port });
    expect(socket.address().address).toBe(near);

    expect(await send(socket, 'a')).toEqual([null, 1]);
    expect(await send(socket, 'abc', 1, 1)).toEqual([null, 1]);
    expect(() => socket.send('a', 0, 1, far.port, network.far)).toThrow(
      thrown('ERR_SOCKET_DGRAM_IS_CONNECTED'),
    );
    await expectDatagrams(far, [[97], [98]]);
    await send(stranger, 'x', socket.port, near);
    await send(far, 'y', socket.port, near);
    await expectDatagrams(socket, [[121]]);

    socket.disconnect();
    await send(socket, 'z', stranger.port, network.far);
    await expectDatagrams(stranger, [[122]]);
  });

  it('hears of a closed port only when connected', async () => {
    const port = await network.closedPort();
    const [unconnected, connected] = [await bound(), create()];
    const onError = vi.fn();
    unconnected.on('error', onError);
    await send(unconnected, 'x', port, network.far);
    connected.connect(port, network.far, () => connected.send('x'));
    const [error] = await once(connected, 'error');
    expect(error).toMatchObject({ code: 'ECONNREFUSED', syscall: 'recvmsg' });
    expect(onError).not.toHaveBeenCalled();
  });

  it('refuses bad arguments with Node’s codes', async () => {
    const socket = await bound();
    const to = [9, network.far];
    const cases = [
      [() => create({ type: 'udp5' }), 'ERR_SOCKET_BAD_TYPE', 'TypeError'],
      [() => create({ lookup: 1 }), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => create({ signal: {} }), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => socket.send(7, ...to), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => socket.send(['a', 7], ...to), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => socket.send('a', 9, 7), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => socket.sendto('a', 0, 1, 9), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => socket.send('a'), 'ERR_SOCKET_BAD_PORT', 'RangeError'],
      [() => socket.send('a', 0, network.far), 'ERR_SOCKET_BAD_PORT', 'RangeError'],
      [() => socket.send('a', 65_536, network.far), 'ERR_SOCKET_BAD_PORT', 'RangeError'],
      [() => socket.connect(0), 'ERR_SOCKET_BAD_PORT', 'RangeError'],
      [() => socket.send('abc', 4, 0, ...to), 'ERR_BUFFER_OUT_OF_BOUNDS', 'RangeError'],
      [() => socket.send('abc', 1, 3, ...to), 'ERR_BUFFER_OUT_OF_BOUNDS', 'RangeError'],
      [() => socket.setTTL('7'), 'ERR_INVALID_ARG_TYPE', 'TypeError'],
      [() => socket.setTTL(256), 'EINVAL'],
      [() => socket.setRecvBufferSize(-1), 'ERR_SOCKET_BAD_BUFFER_SIZE', 'TypeError'],
      [() => socket.setSendBufferSize(2 ** 31), 'ERR_SOCKET_BUFFER_SIZE'],
      [() => create().address(), 'EBADF'],
      [() => create().setBroadcast(true), 'EBADF'],
      [() => create().getRecvBufferSize(), 'ERR_SOCKET_BUFFER_SIZE'],
    ];
    for (const [call, ...error] of cases) expect(call, String(call)).toThrow(thrown(...error));
  });

  it('takes its options once bound', async () => {
    const socket = await bound({ recvBufferSize: 50_000 });
    expect(socket.getRecvBufferSize()).toBeGreaterThanOrEqual(50_000);
    socket.setSendBufferSize(60_000);
    expect(socket.getSendBufferSize()).toBeGreaterThanOrEqual(60_000);
    expect(socket.setTTL(9)).toBe(9);
    expect(socket.unref().ref()).toBe(socket);
  });

  it('closes once, from anywhere, and then refuses to work', async () => {
    const far = await network.farSocket();
    const socket = await bound();
    const callback = vi.fn();
    socket.on('message', () => socket.close(callback));
    for (const letter of 'abc') far.send(letter, socket.port, near);
    await once(socket, 'close');
    await until(() => callback.mock.calls.length === 1);
    expect(socket.received).toHaveLength(1);
    const calls = [
      () => socket.close(),
      () => socket.bind(),
      () => socket.address(),
      () => socket.send('x', 9),
    ];
    for (const call of calls) expect(call).toThrow(thrown('ERR_SOCKET_DGRAM_NOT_RUNNING'));
  });

  it('closes while binding without ever listening', async () => {
    const socket = create();
    const onListening = vi.fn();
    await once(socket.bind(0, near, onListening).close(), 'close');
    await bound();
    expect(onListening).not.toHaveBeenCalled();
  });

  it('closes when its signal aborts, or already has', async () => {
    const controller = new AbortController();
    const socket = await bound({ signal: controller.signal });
    controller.abort();
    await once(socket, 'close');
    const stillborn = create({ signal: controller.signal });
    await once(stillborn, 'close');
    expect(() => stillborn.bind()).toThrow(thrown('ERR_SOCKET_DGRAM_NOT_RUNNING'));
  });
}

function asAnObject(network, { create, bound, Socket, options, family, any }) {
  const { near } = network;

  it('can be extended, by a class or by a function', async () => {
    class Modern extends Socket {
      sent = 0;
      send(...args) {
        this.sent++;
        super.send(...args);
      }
    }
    function Old(...args) {
      Socket.call(this, ...args);
    }
    inherits(Old, Socket);

    const far = await network.farSocket();
    const sockets = [new Modern(options), new Old(options)];
    for (const socket of sockets) {
      onTestFinished(() => socket[Symbol.asyncDispose]());
      await once(socket.bind(0, near), 'listening');
      await send(socket, 'a', far.port, network.far);
      expect(socket).toBeInstanceOf(nodeDgram.Socket);
    }
    await expectDatagrams(far, [[97], [97]]);
    expect(sockets[0].sent).toBe(1);
    expect([create(), ...sockets].map((socket) => socket instanceof Modern)).toEqual([false, true, false]);
    expect(create().constructor.name).toBe('Socket');
  });

  it('announces itself on the udp.socket channel', () => {
    const listener = vi.fn();
    subscribe('udp.socket', listener);
    const socket = create();
    unsubscribe('udp.socket', listener);
    expect(listener.mock.calls.map(([message]) => message.socket === socket)).toEqual([true]);
  });

  it('calls back in the async context of each call, and tells of arrivals in that of its making', async () => {
    const storage = new AsyncLocalStorage();
    onTestFinished(() => storage.disable());
    const inside = (name, call) =>
      new Promise((resolve) => storage.run(name, call, () => resolve(storage.getStore())));
    const far = await network.farSocket();
    const socket = storage.run('made', create);
    const seen = [await inside('bind', (done) => socket.bind(0, near, done))];
    const sends = ['a', 'b'].map((name) =>
      inside(name, (done) => socket.send(name, far.port, network.far, done)),
    );
    seen.push(...(await Promise.all(sends)));
    seen.push(await inside('connect', (done) => socket.connect(far.port, network.far, done)));
    far.send('x', socket.address().port, near);
    seen.push(await inside('listen', (done) => socket.once('message', done)));
    await far[Symbol.asyncDispose]();
    seen.push(await inside('refused', (done) => socket.once('error', done).send('x')));
    seen.push(await inside('close', (done) => socket.close(done)));
    expect(seen).toEqual(['bind', 'a', 'b', 'connect', 'made', 'made', 'close']);
  });

  it('shows a store that a callback enters to just those callbacks that node:dgram shows it to', async () => {
    const far = await network.farSocket();
    const trace = async (create) => {
      const storage = new AsyncLocalStorage();
      const seen = {};
      const note = (name) => () => {
        seen[name] = storage.getStore();
        storage.enterWith(`entered by ${name}`);
      };
      const socket = storage.run('made', create);
      const to = [far.port, network.far];
      socket.on('message', (message) => note(`message ${message}`)());
      const sendEach = (...names) => {
        for (const name of names) storage.run(name, () => socket.send('x', ...to, note(name)));
        return until(() => names.every((name) => name in seen));
      };
      await sendEach('binds', 'waits for that');
      await sendEach('first of a tick', 'second of a tick');
      storage.run('too long', () => socket.send(Buffer.alloc(70_000), ...to, note('too long')));
      for (const text of 'abc') far.send(text, socket.address().port, near);
      await until(() => 'message c' in seen);
      await once(
        storage.run('close', () => socket.close(note('close'))),
        'close',
      );
      storage.disable();
      return seen;
    };
    expect(await trace(create)).toEqual(await trace(toolsFor(network).create));
  });

  it('calls back in the order of its sends, failed or not, and before it is closed', async () => {
    const far = await network.farSocket();
    const socket = create();
    await new Promise((resolve) => socket.connect(far.port, network.far, resolve));
    const events = [];
    for (const size of [1, 70_000, 2])
      socket.send(Buffer.alloc(size), (error, sent) => events.push(error?.message ?? sent));
    await once(socket.close(), 'close');
    expect(events).toEqual([1, 'send EMSGSIZE', 2]);
  });

  it('refuses an address of the other family', async () => {
    const socket = await bound();
    const address = family === 'IPv4' ? '::1' : '127.0.0.1';
    expect(await send(socket, 'x', 9, address)).toMatchObject([{ code: 'EINVAL', address, port: 9 }]);
    const error = await new Promise((resolve) => socket.connect(9, address, resolve));
    expect(error).toMatchObject({ code: 'EINVAL', syscall: 'connect', address });
  });

  it('misses nothing in a loop over `await once`, beside a listener that stays', async () => {
    const far = await network.farSocket();
    const socket = await bound();
    for (const letter of 'abcdef') far.send(letter, socket.port, near);
    let text = '';
    while (socket.received.length < 6) text += (await once(socket, 'message'))[0];
    expect(text).toBe('abcdef');
  });

  it.each(['near', 'any'])(
    'shares a port on the %s address, each connected socket taking its own peer',
    async (where) => {
      const address = { near, any }[where];
      const sockets = [await bound({ reuseAddr: true }, address)];
      const { port } = sockets[0];
      const peers = [await network.farSocket(), await network.farSocket(), await network.farSocket()];
      for (const peer of peers.slice(1)) {
        const socket = create({ reuseAddr: true }, (data) => socket.received.push({ data }));
        await once(socket.bind(port, address), 'listening');
        await new Promise((resolve) => socket.connect(peer.port, network.far, resolve));
        sockets.push(socket);
      }
      peers.forEach((peer, index) => peer.send(Uint8Array.of(index), port, near));
      for (const [index, socket] of sockets.entries()) await expectDatagrams(socket, [[index]]);

      sockets[0].close();
      sockets[1].disconnect();
      peers[0].send('a', port, near);
      await expectDatagrams(sockets[1], [[1], [97]]);
    },
  );

  // xdp cannot bind at once.
  if (options.backend === 'xdp') return;

  it('is bound by the next tick', async () => {
    const socket = create().bind(0, near);
    expect(await new Promise((resolve) => process.nextTick(() => resolve(socket.address().address)))).toBe(
      near,
    );
  });

  if (!nodeDgram.Socket.prototype.bindSync) return;

  it('binds and connects synchronously', async () => {
    const far = await network.farSocket();
    const [socket, other] = [create(), create()];
    const { port } = socket.bindSync({ address: near });
    expect(() => socket.bindSync()).toThrow(thrown('ERR_SOCKET_ALREADY_BOUND'));
    expect(() => other.bindSync({ address: near, port })).toThrow(`bind EADDRINUSE ${near}:${port}`);
    expect(() => other.bindSync(9)).toThrow(thrown('ERR_INVALID_ARG_TYPE'));
    expect(() => other.bindSync({ port: -1 })).toThrow(thrown('ERR_SOCKET_BAD_PORT'));
    expect(() => other.connectSync(9, 'localhost')).toThrow(thrown('ERR_INVALID_ARG_VALUE'));
    other.connectSync(far.port, network.far);
    other.send('a');
    await Promise.all([once(socket, 'listening'), once(other, 'listening'), once(other, 'connect')]);
    await expectDatagrams(far, [[97]]);
  });
}

function acrossALink(network, { create, bound }) {
  it('broadcasts once allowed to, and hears broadcasts', async () => {
    const far = await network.farSocket({ address: '0.0.0.0' });
    const socket = await bound({}, '0.0.0.0');
    const results = await Promise.all(
      [network.far, '10.77.0.255', network.far].map((to) => send(socket, 'a', far.port, to)),
    );
    expect(results.map(([error]) => error?.code)).toEqual([undefined, 'EACCES', undefined]);
    socket.setBroadcast(true);
    await send(socket, 'b', far.port, '10.77.0.255');
    await expectDatagrams(far, [[97], [97], [98]]);

    far.setBroadcast(true);
    far.send('c', socket.port, '10.77.0.255');
    await expectDatagrams(socket, [[99]]);
  });

  it('reports a missing route to send and connect', async () => {
    const [error] = await send(create(), 'x', 9, '192.0.2.1');
    expect(error).toMatchObject({ code: 'ENETUNREACH', message: 'send ENETUNREACH 192.0.2.1:9' });
    const refusal = await new Promise((resolve) => create().connect(9, '192.0.2.1', resolve));
    expect(refusal).toMatchObject({ code: 'ENETUNREACH', syscall: 'connect' });
  });

  it('holds a burst that outruns the link', async () => {
    network.limitRate('200mbit');
    const far = await network.farSocket();
    const socket = await bound({ sendBufferSize: 100_000 });
    const datagrams = Array.from({ length: 3000 }, (_, index) => pattern(500, index));
    const results = await Promise.all(datagrams.map((data) => send(socket, data, far.port, network.far)));
    socket.close();
    expect(results.filter(([error]) => error)).toEqual([]);
    await expectDatagrams(far, datagrams);
  });
}

function forEach(backends, network, ...suites) {
  for (const backend of [undefined, ...backends]) {
    describe(backend ? `ringstack/dgram on ${backend}` : 'node:dgram', () => {
      for (const suite of suites) suite(network, toolsFor(network, backend));
    });
  }
}

describeOnLoopback('udp4 on loopback', '127.0.0.1', (network) =>
  forEach(['kernel', 'dgram'], network, anywhere, asAnObject),
);
describeOnLoopback('udp6 on loopback', '::1', (network) =>
  forEach(['kernel'], network, anywhere, asAnObject),
);
describeOnIpv6Veth('udp6 on a veth pair', (network) =>
  describe('ringstack/dgram on xdp', () => anywhere(network, toolsFor(network, 'xdp'))),
);
describeOnVeth(
  'udp4 on a veth pair',
  (network) => {
    beforeAll(() => network.runFar('sysctl -w net.ipv4.icmp_ratemask=0'));
    forEach(['kernel', 'xdp'], network, anywhere, asAnObject, acrossALink, sharing, inGroups);
    describe('groups on xdp', () => groupsOnXdp(network, toolsFor(network, 'xdp')));

    it('on xdp, with no interface named, takes the one that its first send needs', async () => {
      network.run('ip link add other0 type veth peer name other1');
      onTestFinished(() => network.run('ip link del other0'));
      network.run('ip address add 10.78.0.1/24 dev other0');
      for (const name of ['other0', 'other1']) network.run(`ip link set ${name} up`);
      network.run('ip route add default via 10.78.0.2');

      const far = await network.farSocket();
      const socket = dgram.createSocket({ type: 'udp4', backend: 'xdp' });
      onTestFinished(() => socket.close());
      await send(socket, 'x', far.port, network.far);
      await expectDatagrams(far, [[120]]);
      expect(network.run(`ip link show ${network.iface}`)).toContain('prog/xdp');
    });

    it('takes its back end and interface from the environment', async () => {
      vi.stubEnv('RINGSTACK_BACKEND', 'xdp').stubEnv('RINGSTACK_IFACE', network.iface);
      const socket = dgram.createSocket('udp4');
      onTestFinished(() => socket.close());
      await once(socket.bind(), 'listening');
      expect(network.run(`ip link show ${network.iface}`)).toContain('prog/xdp');

      vi.stubEnv('RINGSTACK_IFACE', 'absent0');
      const [error] = await once(dgram.createSocket('udp4').bind(), 'error');
      expect(error.message).toContain('absent0');
    });
  },
  { programs: ['tc', 'sysctl', 'nft'] },
);

describeOnIpv6Veth(
  'udp6 with other sockets',
  (network) => {
    forEach(['kernel', 'xdp'], network, sharing, inGroups);
    describe('groups on xdp', () => groupsOnXdp(network, toolsFor(network, 'xdp')));
  },
  { programs: ['nft'] },
);

afterEach(() => vi.unstubAllEnvs());

describeOnLoopback('ringstack/dgram', '127.0.0.1', (network) => {
  const { create, bound } = toolsFor(network, 'kernel');

  it('has the exports and methods of node:dgram', () => {
    expect({ ...named }).toEqual({ ...dgram, default: dgram });
    const methods = Object.keys(nodeDgram.Socket.prototype).filter((name) => !name.startsWith('_'));
    for (const socket of [create(), create({ backend: 'dgram' })]) {
      expect(socket).toBeInstanceOf(dgram.Socket);
      expect(methods.filter((name) => typeof socket[name] !== 'function')).toEqual([]);
    }
  });

  it('refuses by name what it does not support', () => {
    const socket = create();
    for (const name of ['bindSync', 'connectSync'].filter((name) => name in nodeDgram.Socket.prototype)) {
      expect(() => create({ backend: 'xdp' })[name](9)).toThrow(new RegExp(`^${name}: .* no synchronous`));
    }
    expect(() => socket.bind({ recvStart() {} })).toThrow(thrown('ERR_NOT_SUPPORTED'));
  });

  it('keeps its port when it disconnects', async () => {
    const far = await network.farSocket();
    const socket = await bound();
    await new Promise((resolve) => socket.connect(9, resolve));
    socket.disconnect();
    far.send('a', socket.port);
    await expectDatagrams(socket, [[97]]);
  });

  it('sends all that one tick queued in one system call', async () => {
    const far = await network.farSocket();
    const socket = await bound({ kernelMode: 'mmsg' });
    for (let i = 0; i < 20; i++) socket.send('x', far.port, network.far);
    await until(() => far.received.length === 20);
    expect(socket.stats().counters.sendCalls).toBe(1);
  });
});
