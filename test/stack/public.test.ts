/** `ringstack/stack` as its users see it. Its sockets also run the suite of test/socket/contract.ts. */
import { describe, expect, it, onTestFinished } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import { fetch, serve } from '../../src/http/index.ts';
import { connect, listen, selfSignedCertificate } from '../../src/quic/index.ts';
import { openSocket } from '../../src/socket/index.ts';
import { memoryLink, Stack, withFaults } from '../../src/stack/index.ts';
import { expectDatagrams, pattern, put, until } from '../socket/network.ts';
import { arpFrame, dissect } from '../support/frames.ts';

const thrown = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

function open(device, options) {
  const stack = new Stack(device, options);
  onTestFinished(() => stack.close());
  return stack;
}

function pair(near = { address: '10.0.0.1/24' }, far = { address: '10.0.0.2/24' }) {
  return memoryLink().map((device, end) => open(device, [near, far][end]));
}

function gather(socket) {
  Object.assign(socket, { received: [], errors: [] });
  socket.onBatch = ({ count, bytes, offsets, lengths, peers }) => {
    for (let i = 0; i < count; i++)
      socket.received.push({
        data: bytes.slice(offsets[i], offsets[i] + lengths[i]),
        from: peers[i].address,
      });
  };
  socket.onError = (error) => socket.errors.push(error.code);
  return socket;
}

function send(socket, address, port, data = pattern(5)) {
  socket.send(socket.peer(address, port), data, 0, data.length);
  socket.flush();
}

describe('a Stack', () => {
  it.each([
    [undefined, 'address'],
    [{ address: '10.0.0.1' }, 'prefix length'],
    [{ address: [] }, 'at least one'],
    [{ address: '224.0.0.1/24' }, "a host's address"],
    [{ address: '10.0.0.1/24', gateway: '10.0.1.1' }, 'gateway'],
    [{ address: '10.0.0.1/24', gateway: 'fe80::1' }, 'gateway'],
    [{ address: '10.0.0.1/24', gateway: ['10.0.0.2', '10.0.0.3'] }, 'each family'],
    [{ address: '10.0.0.1/24', mac: 'ff:ff:ff:ff:ff:ff' }, 'mac'],
    [{ address: 'fd00::1/64', mtu: 1000 }, 'mtu'],
    [{ address: '10.0.0.1/24', pcap: true }, 'pcap'],
  ])('refuses %j', (options, text) =>
    expect(() => new Stack(memoryLink()[0], options)).toThrow(thrown('ERR_INVALID_ARG_VALUE', text)),
  );

  it('names what a device lacks', () => {
    expect(() => new Stack(memoryLink(), { address: '10.0.0.1/24' })).toThrow('one end of a link');
    const options = { address: '10.0.0.1/24' };
    expect(() => new Stack(memoryLink(), options)).toThrow(/device must be a Device/);
    const mute = Object.assign(memoryLink()[0], { onReadable: undefined });
    expect(() => new Stack(withFaults(mute, {}), options)).toThrow(/onReadable/);
    expect(() => withFaults(mute, { loss: 5 })).toThrow(/loss must be a chance/);
  });

  it('serves both families on one socket, link-local addresses too', async () => {
    const [near, far] = pair(
      { address: ['10.0.0.1/24', 'fd00::1/64', 'fe80::1/64'] },
      { address: ['10.0.0.2/24', 'fd00::2/64', 'fe80::2/64'] },
    );
    const server = gather(far.bind({ address: '::', port: 7 }));
    const client = near.bind({ address: '::' });
    for (const address of ['10.0.0.2', 'fd00::2', 'fe80::2']) send(client, address, 7);
    await until(() => server.received.length === 3);
    expect(server.received.map(({ from }) => from).sort()).toEqual(['::ffff:10.0.0.1', 'fd00::1', 'fe80::1']);
    expect(() => far.bind({ port: 7 })).toThrow(thrown('EADDRINUSE', '10.0.0.2:7'));
  });

  it('sends to other networks through its gateway, with its MAC and MTU', async () => {
    const [device] = memoryLink();
    const us = { mac: '02:00:00:00:00:01', address: '10.0.0.1' };
    const router = { mac: '02:00:00:00:00:fe', address: '10.0.0.254' };
    const socket = open(device, {
      address: '10.0.0.1/24',
      mac: us.mac,
      gateway: router.address,
      mtu: 600,
    }).bind();
    const seen = [];
    device.onFrame = (frame) => {
      seen.push(dissect(frame));
      if (seen.at(-1).arp?.targetAddress === router.address) device.inject(arpFrame(arp.REPLY, router, us));
    };
    expect(socket.maxPayload(socket.peer('192.0.2.1', 9))).toBe(572);
    send(socket, '192.0.2.1', 9);
    await until(() => seen.at(-1)?.datagram);
    expect(seen.at(-1).frame).toMatchObject({ source: us.mac, destination: router.mac });
  });

  it('reports what it cannot reach, and broadcasts once that is allowed', async () => {
    const [near, far] = pair();
    const [socket, listener] = [near.bind(), far.bind({ address: '0.0.0.0', port: 7 })].map(gather);
    for (const address of ['192.0.2.1', '10.0.0.1', '224.0.0.1', '10.0.0.255']) send(socket, address, 7);
    await until(() => socket.errors.length === 4);
    expect(socket.errors).toEqual(['ENETUNREACH', 'ENETUNREACH', 'ENETUNREACH', 'EACCES']);
    expect(socket.stats().drops.sendRefused).toBe(4);
    socket.setBroadcast(true);
    send(socket, '10.0.0.255', 7);
    await expectDatagrams(listener, [pattern(5)]);
  });

  it('holds back a sender that outruns a memory link, and sends it all before it closes', async () => {
    const [near, far] = pair();
    const [socket, receiver] = [near.bind(), gather(far.bind({ port: 7 }))];
    const peer = socket.peer('10.0.0.2', 7);
    const datagrams = Array.from({ length: 3000 }, (_, index) => pattern(20, index));
    let waits = 0;
    for (const data of datagrams) waits += await put(socket, peer, data);
    socket.flush();
    await near.close();
    await expectDatagrams(receiver, datagrams);
    expect(waits).toBeGreaterThan(1);
    expect(() => near.bind()).toThrow(thrown('ERR_SOCKET_CLOSED'));
  });

  it('counts the faults of its device, and the damage that it finds', async () => {
    const [left, right] = memoryLink();
    const near = open(withFaults(left, { loss: 0.1, corrupt: 0.1, seed: 3 }), { address: '10.0.0.1/24' });
    const far = open(right, { address: '10.0.0.2/24' });
    const [socket, receiver] = [near.bind(), gather(far.bind({ port: 7 }))];
    const peer = socket.peer('10.0.0.2', 7);
    send(far.bind(), '10.0.0.1', socket.local.port);
    await until(() => socket.stats().datagramsReceived === 1);
    for (let count = 0; count < 200; count++) await put(socket, peer, pattern(1000));
    socket.flush();
    await until(() => receiver.received.length > 100 && far.stats().drops.badUdpChecksum > 0);
    expect(near.stats().drops.faultDrops).toBeGreaterThan(0);
    for (const { data } of receiver.received) expect(pattern(1000).equals(data)).toBe(true);
  });
});

describe('a server that is given a socket', async () => {
  const identity = await selfSignedCertificate(['10.0.0.2']);
  const options = { cert: identity.cert, key: identity.key, alpn: ['test'], onConnection() {} };
  const client = { hostname: '10.0.0.2', port: 443, alpn: ['test'], ca: identity.cert };

  it('listens on it, has it alone, and gives it back open', async () => {
    const [near, far] = pair();
    const socket = gather(far.bind({ port: 443 }));
    const server = await listen({ ...options, socket });
    expect(server.address).toEqual(socket.local);
    await expect(listen({ ...options, socket })).rejects.toThrow(/no server is using/);
    await expect(connect({ ...client, socket })).rejects.toThrow(/no server is using/);
    const connection = await connect({ ...client, socket: near.bind() });
    await until(() => server.stats().connections === 1);
    await server.close();
    await until(() => connection.closed);

    send(near.bind(), '10.0.0.2', 443);
    await until(() => socket.received.some(({ data }) => data.length === 5));
    await (await listen({ ...options, socket })).close();
  });

  it("refuses a client's socket until its connections have closed", async () => {
    const [near, far] = pair();
    const server = await listen({ ...options, socket: far.bind({ port: 443 }) });
    const socket = near.bind();
    const connection = await connect({ ...client, socket });
    await expect(listen({ ...options, socket })).rejects.toThrow(/no open connection of a client/);
    connection.close();
    await until(() => connection.closed);

    // This client is still looking up its address when the server takes the socket.
    const late = expect(connect({ ...client, socket })).rejects.toThrow(/no server is using/);
    const second = await listen({ ...options, socket });
    await late;
    await second.close();
    (await connect({ ...client, socket })).close();
    await server.close();
  });

  it.each([{ hostname: '::' }, { port: 0 }, { ipv6Only: true }, { backend: 'dgram' }, { pcap: 'x' }])(
    'refuses %j beside it',
    async (more) => {
      const socket = pair()[0].bind();
      const error = thrown('ERR_INVALID_ARG_VALUE', `${Object.keys(more)[0]} must be left out`);
      await expect(listen({ ...options, socket, ...more })).rejects.toEqual(error);
      await expect(serve({ fetch() {}, socket, ...more })).rejects.toEqual(error);
    },
  );

  it('refuses http2, and what is no socket', async () => {
    await expect(serve({ fetch() {}, socket: pair()[0].bind(), http2: true })).rejects.toThrow(/http2/);
    await expect(serve({ fetch() {}, socket: {} })).rejects.toThrow(/socket must be a DatagramSocket/);
  });

  it('serves HTTP/3 at its url, on two links that have the same addresses', async () => {
    const servers = [];
    for (const name of ['first', 'second']) {
      const [near, far] = pair({ address: 'fd00::1/64' }, { address: 'fd00::2/64' });
      const server = await serve({ socket: far.bind(), fetch: () => new Response(name) });
      servers.push(server);
      expect(await (await fetch(server.url, { socket: near.bind(), insecure: true })).text()).toBe(name);
    }
    await Promise.all(servers.map((server) => server.close()));
  });

  it("serves on one of the kernel's", async () => {
    const socket = await openSocket({ address: '127.0.0.1' });
    onTestFinished(() => socket.close());
    const server = await serve({ socket, fetch: () => new Response('hello') });
    expect(await (await fetch(server.url, { ca: server.cert })).text()).toBe('hello');
    await server.close();
  });
});
