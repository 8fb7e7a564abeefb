/** One caller's mistake, or its async context, must not reach another. */
import { AsyncLocalStorage, AsyncResource, createHook } from 'node:async_hooks';
import { expect, it, onTestFinished } from 'vitest';
import { connect, listen } from '../../../src/quic/index.ts';
import { NO_FRAME, XskDevice } from '../../../src/xsk/index.ts';
import { makeServerCertificate } from '../../support/certificates.ts';
import { describeOnVeth, enter, pattern, put, until } from '../network.ts';
import { farWire } from './wire.ts';

const INVALID = expect.objectContaining({ code: 'ERR_INVALID_ARG_VALUE' });

function reserveAll(device) {
  const frames = [];
  for (let at; (at = device.reserve()) !== NO_FRAME;) frames.push(at);
  return frames;
}

describeOnVeth('an XskDevice', (network) => {
  it.each([
    ['plain frames', 1500, {}],
    ['checksum offload', 1500, { checksumOffload: true }],
    ['jumbo frames', 9000, {}],
  ])('with %s takes back only reserved frames, and keeps its pool whole', async (_, mtu, options) => {
    network.run(`ip link set ${network.iface} mtu ${mtu}`);
    onTestFinished(() => network.run(`ip link set ${network.iface} mtu 1500`));
    const device = await XskDevice.open({ iface: network.iface, ringScale: 1 / 8, ...options });
    onTestFinished(() => device.close());
    const wire = await farWire(network, 0x88b5);
    const frame = Uint8Array.of(...Array(12).fill(2), 0x88, 0xb5, ...pattern(46));
    const pool = reserveAll(device);
    const [held, committed, released] = pool;
    for (const at of pool.slice(2)) device.release(at);
    for (const at of [held, committed]) device.memory.set(frame, at);
    device.commit(committed, 60);

    let received;
    device.claims.etherType(0x88b5);
    device.onReadable = () => device.receive(({ offsets }) => (received = offsets[0]));
    wire.send(frame);
    await until(() => received);

    const nearly = [held + 1, held + 0.5, held + 2 ** 32, String(held), BigInt(held)];
    for (const offset of [NO_FRAME, committed, released, received, ...nearly, NaN, undefined, null]) {
      expect(() => device.commit(offset, 60), String(offset)).toThrow(INVALID);
      expect(() => device.release(offset), String(offset)).toThrow(INVALID);
    }
    for (const length of [0, -1, 60.5, '60', NaN, undefined, device.frameCapacity + 1])
      expect(() => device.commit(held, length), String(length)).toThrow(INVALID);
    expect(() => device.setMtu(NaN)).toThrow(INVALID);

    device.commit(held, 60);
    await until(() => device.flush() && wire.received.length === 2);
    const again = [];
    await until(() => again.push(...reserveAll(device)) >= pool.length);
    expect(again.toSorted()).toEqual(pool.toSorted());

    device.close();
    device.commit(again[0], 60);
    device.release(again[1]);
    expect(() => device.release(again[1])).toThrow(INVALID);
    expect(device.reserve()).toBe(NO_FRAME);
  });
});

describeOnVeth('the async context on xdp', (network) => {
  const storage = new AsyncLocalStorage();

  it("is each socket's own in every handler, whatever an earlier handler entered", async () => {
    const remote = await network.farSocket();
    const seen = [];
    const sockets = [];
    for (const name of ['a', 'b']) {
      const socket = await storage.run(name, () => network.open({ backend: 'xdp' }));
      socket.onBatch = socket.onError = () => {
        seen.push(`${name} sees ${storage.getStore()}`);
        storage.enterWith('leaked');
      };
      sockets.push(socket);
    }
    // They arrive together, so one look at the ring serves both sockets twice.
    for (const { local } of [...sockets, ...sockets]) remote.send('x', local.port, network.near);
    await until(() => seen.length === 4);
    await storage.run('sender', async () => {
      await put(sockets[1], sockets[1].peer('10.77.0.255', 9), pattern(1));
      sockets[1].flush();
    });
    await until(() => seen.length === 5);
    expect(seen).toEqual(['a sees a', 'b sees b', 'a sees a', 'b sees b', 'b sees b']);
  });

  it("is each QUIC connection's and each stream's own", async () => {
    const { ca, ...identity } = await makeServerCertificate();
    const seen = [];
    const note = (what) => seen.push(`${what} sees ${storage.getStore()}`);
    const onConnection = (connection) => {
      note('onConnection');
      storage.enterWith('a client');
      connection.onStream = (stream) => {
        storage.enterWith(`stream ${stream.id}`);
        stream.onEnd = () => (note(`stream ${stream.id}`), stream.end());
      };
    };
    const shared = { hostname: network.near, alpn: ['test'] };
    const server = await storage.run('listener', listen, {
      ...shared,
      ...identity,
      backend: 'xdp',
      onConnection,
    });
    onTestFinished(() => server.close());
    for (let count = 0; count < 2; count++) {
      const leave = enter(network.farHost);
      const options = {
        ...shared,
        port: server.address.port,
        ca,
        servername: 'localhost',
        backend: 'kernel',
      };
      const client = await connect(options).finally(leave);
      const ask = (stream) => new Promise((resolve) => ((stream.onEnd = resolve), stream.end()));
      await Promise.all([client.openStream(), client.openStream()].map(ask));
      client.close();
    }
    // Before Node 24, `enterWith` lasts into a resource's later callbacks. From then on it does not.
    const asNode = (name) => {
      const resource = storage.run('listener', () => new AsyncResource('test'));
      resource.runInAsyncScope(() => storage.enterWith(name));
      return `${name} sees ${resource.runInAsyncScope(() => storage.getStore())}`;
    };
    const each = ['onConnection sees listener', asNode('stream 0'), asNode('stream 4')];
    expect(seen).toEqual([...each, ...each]);
  });

  it("of a sender is not kept by the polling loop or the driver's timers", async () => {
    const socket = await storage.run('opener', () => network.open({ backend: 'xdp' }));
    const started = [];
    const hook = createHook({
      init: (_, type) =>
        ['Immediate', 'Timeout'].includes(type) && started.push(`${type} ${storage.getStore()}`),
    });
    // A whole batch starts the loop, and a neighbour that does not answer starts a timer.
    const nobody = socket.peer('10.77.0.99', 9);
    for (let count = 0; count < 32; count++) await put(socket, nobody, pattern(1));
    hook.enable();
    storage.run('sender', () => socket.flush());
    hook.disable();
    expect(started).toEqual(['Immediate opener', 'Timeout opener']);
  });
});
