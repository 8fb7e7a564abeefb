/** The xdp back end on an interface that the host uses too, against the kernel's UDP. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { PROTOCOL_UDP } from '../../../src/ipv4/index.ts';
import { MAX_PAYLOAD, openSocket } from '../../../src/socket/index.ts';
import { describeOnVeth, enter, expectDatagrams, pattern, put, until } from '../network.ts';
import { fragmentFrames, udpDatagram, udpFrame } from '../../support/frames.ts';
import { kernelUdpCounters, start } from '../../support/programs.ts';
import { farWire, macOf, nonZero } from './wire.ts';

const XDP = { backend: 'xdp' };
const SIZES = [0, 1, 333, 1472, 1473, MAX_PAYLOAD];

function sendAll(socket, peer, datagrams) {
  for (const data of datagrams) expect(socket.send(peer, data, 0, data.length)).toBe(true);
  socket.flush();
}

/** Waits without a turn of the event loop, so that no socket is read meanwhile. */
function blockUntil(condition) {
  const deadline = performance.now() + 30_000;
  while (!condition()) {
    if (performance.now() > deadline) throw new Error(`it never came true: ${condition}`);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
  }
}

async function exchange(socket, far, farAddress) {
  const datagrams = SIZES.map(pattern);
  sendAll(socket, socket.peer(farAddress, far.port), datagrams);
  await expectDatagrams(far, datagrams);
  for (const data of datagrams) far.send(data, socket.local.port, socket.local.address);
  await expectDatagrams(socket, datagrams);
  expect(socket.stats().counters).toMatchObject({ sentViaKernel: 0, receivedViaKernel: 0 });
  expect(nonZero(socket.stats().drops)).toEqual({});
}

describeOnVeth(
  'xdp beside the kernel',
  (network) => {
    const far = (...command) => start(command, { host: network.farHost }).succeeds();

    it.each(['native', 'skb'])(
      "in %s mode carries every size both ways, and the kernel's counters stand still",
      async (xdpMode) => {
        const before = kernelUdpCounters(network.nearHost);
        const socket = await network.open({ ...XDP, xdpMode });
        await exchange(socket, await network.farSocket(), network.far);
        expect(kernelUdpCounters(network.nearHost)).toEqual(before);
        expect(socket.stats().counters.partialChecksums).toBeGreaterThan(0);
      },
    );

    it('leaves TCP, ping, IPv6 and other ports, fragments included, to the host', async () => {
      const socket = await network.open(XDP);
      const server = createServer((connection) => connection.end('over TCP'));
      await once(server.listen(socket.local.port, network.near), 'listening');
      onTestFinished(() => server.close());
      const fetchTcp = `net.connect(${socket.local.port}, '${network.near}').pipe(process.stdout)`;
      expect((await far(process.execPath, '-e', fetchTcp)).stdout).toBe('over TCP');

      network.run(`ip address add fd00::1/64 dev ${network.iface} nodad`);
      network.runFar(`ip address add fd00::2/64 dev ${network.farHost.iface} nodad`);
      for (const address of [network.near, 'fd00::1']) await far('ping', '-c1', '-s5000', '-W20', address);

      const other = await network.open({ backend: 'kernel' });
      const sender = await network.farSocket();
      for (const size of SIZES)
        for (const to of [other, socket]) sender.send(pattern(size), to.local.port, network.near);
      for (const receiver of [other, socket])
        await expectDatagrams(
          receiver,
          SIZES.map((size) => pattern(size)),
        );
    });

    it('gets a datagram whose first fragment comes last, by way of the kernel', async () => {
      const socket = await network.open(XDP);
      const wire = await farWire(network);
      const [from, to] = [wire.station, wire.stationOf(socket)];
      wire.send(...fragmentFrames(from, to, PROTOCOL_UDP, udpDatagram(from, to, pattern(4000))).reverse());
      await expectDatagrams(socket, [pattern(4000)]);
      expect(socket.stats().counters).toMatchObject({ fragmentedViaKernel: 1, receivedViaKernel: 1 });
    });

    it('talks to the host itself through the kernel', async () => {
      const socket = await network.open({ ...XDP, address: '0.0.0.0' });
      const local = await network.open({ backend: 'kernel', address: '127.0.0.1' });
      const datagrams = [pattern(5), pattern(20_000)];
      sendAll(local, local.peer('127.0.0.1', socket.local.port), datagrams);
      await expectDatagrams(socket, datagrams);
      sendAll(socket, socket.received[0].peer, datagrams);
      await expectDatagrams(local, datagrams);
      expect(socket.stats().counters).toMatchObject({ sentViaKernel: 2, receivedViaKernel: 2 });
    });

    it('shares the interface among sockets, and lets it go with the last', async () => {
      const sockets = await Promise.all([1, 2, 3].map(() => network.open(XDP)));
      const sender = await network.farSocket();
      sockets.shift().close();
      sockets.forEach((socket, index) => sender.send(pattern(9, index), socket.local.port, network.near));
      for (const [index, socket] of sockets.entries()) await expectDatagrams(socket, [pattern(9, index)]);

      await expect(network.open({ ...XDP, checksum: 'no-udp' })).rejects.toThrow(
        /already open with checksum: 'full'/,
      );
      for (const socket of sockets) socket.close();
      expect(network.run(`ip link show ${network.iface}`)).not.toContain('xdp');
    });

    it('answers tagged frames with their tags', async () => {
      const socket = await network.open(XDP);
      const wire = await farWire(network, 0x0800);
      const paths = [
        [{ type: 0x8100, id: 7, priority: 5 }],
        [
          { type: 0x88a8, id: 200 },
          { type: 0x8100, id: 7 },
        ],
      ];
      wire.send(...paths.map((tags) => udpFrame(wire.station, wire.stationOf(socket), pattern(3), { tags })));
      await expectDatagrams(socket, [pattern(3), pattern(3)]);
      // One at a time, since two tags take the ring, and can overtake another flow's frame.
      for (const [index, { peer }] of socket.received.entries()) {
        await put(socket, peer, pattern(4));
        socket.flush();
        await until(() => wire.received.length === index + 1);
      }
      expect(wire.received).toMatchObject(
        paths.map((tags) => ({ frame: { tags }, datagram: { checksum: 'good' } })),
      );
    });

    it('drops partial checksums where they are not expected', async () => {
      const socket = await network.open({ ...XDP, partialChecksums: false });
      (await network.farSocket()).send('x', socket.local.port, network.near);
      await until(() => socket.stats().drops.partialUdpChecksum === 1);
      expect(socket.received).toEqual([]);
    });

    async function sendWithGso(socket, datagrams) {
      const leave = enter(network.farHost);
      const sender = await openSocket({ backend: 'kernel', kernelMode: 'gso', address: network.far }).finally(
        leave,
      );
      onTestFinished(() => sender.close());
      const peer = sender.peer(network.near, socket.local.port);
      for (const data of datagrams) await put(sender, peer, data);
      sender.flush();
      expect(sender.stats().counters.messagesSent).toBe(1);
    }
    const segments = Array.from({ length: 10 }, (_, index) => pattern(1200, index));

    it("takes a peer's GSO sends in native mode", async () => {
      const socket = await network.open({ ...XDP, xdpMode: 'native' });
      await sendWithGso(socket, segments);
      await expectDatagrams(socket, segments);
    });

    it('counts them in skb mode, and names the remedy', async () => {
      const socket = await network.open({ ...XDP, xdpMode: 'skb' });
      const warnings = [];
      const note = ({ message }) => warnings.push(message);
      process.on('warning', note);
      onTestFinished(() => process.off('warning', note));
      await sendWithGso(socket, segments);
      await until(() => warnings.some((message) => /ethtool -K PEER tx-udp-segmentation off/.test(message)));
      expect([nonZero(socket.stats().drops), socket.received]).toEqual([{ oversized: 1 }, []]);
    });

    it('counts what it loses while the program is too busy to read, and then goes on', async () => {
      const socket = await network.open({ ...XDP, ringScale: 1 / 8 });
      const wire = await farWire(network);
      const frame = udpFrame(wire.station, wire.stationOf(socket), pattern(1));
      const arrived = () =>
        JSON.parse(network.run(`ip -j -s link show ${network.iface}`))[0].stats64.rx.packets;
      // The veth drops what its own ring of 256 cannot hold, and a busy kernel empties that late.
      for (let burst = 0; burst < 10; burst++) {
        const before = arrived();
        wire.send(...Array(100).fill(frame));
        blockUntil(() => arrived() >= before + 100);
      }
      blockUntil(() => socket.stats().drops.rxDropped >= 488);
      const { counters, drops } = socket.stats();
      expect([counters.rxRingSize, drops.rxDropped]).toEqual([512, 488]);
      await until(() => socket.received.length === 512);
      wire.send(frame);
      await until(() => socket.received.length === 513);
    });

    it('owns an address that the kernel does not have', async () => {
      const address = '10.77.0.50';
      const socket = await network.open({ ...XDP, address: undefined, ownAddress: `${address}/24` });
      const peer = await network.farSocket();
      await exchange(socket, peer, network.far);
      expect(peer.received[0].address).toBe(address);

      network.runFar('ip neighbour flush all');
      for (const size of ['-s56', '-s5000']) await far('ping', '-c1', size, '-W20', address);
      peer.connect(1, address, () => peer.send('x'));
      expect((await once(peer, 'error'))[0].code).toBe('ECONNREFUSED');
      expect(socket.stats().counters.arpRepliesSent).toBeGreaterThan(0);
      await expect(network.open({ ...XDP, ownAddress: `${network.near}/24` })).rejects.toThrow(
        /the kernel has it/,
      );
    });

    it.each([
      ['kernel', { kernelKnows: true, arpRequestsSent: 0 }],
      ['own', { kernelKnows: false, arpRequestsSent: 1 }],
      ['learn', { kernelKnows: false, arpRequestsSent: 0 }],
    ])("finds a MAC with arp: %s, and the host's ARP still works", async (arp, expected) => {
      network.run('ip neighbour flush all');
      const neighbours = arp === 'learn' ? { [network.far]: macOf(network, network.farHost) } : undefined;
      const socket = await network.open({ ...XDP, arp, neighbours });
      const peer = await network.farSocket();
      sendAll(socket, socket.peer(network.far, peer.port), [pattern(1)]);
      await expectDatagrams(peer, [pattern(1)]);
      const kernelKnows = network.run('ip -4 neighbour').includes('lladdr');
      expect({ kernelKnows, arpRequestsSent: socket.stats().counters.arpRequestsSent }).toEqual(expected);
      await start(['ping', '-c1', '-W20', network.far], { host: network.nearHost }).succeeds();
    });

    it('goes through a router, whose far link has a smaller MTU', async () => {
      const { lab } = network;
      const router = { ...network.farHost, iface: 'veth-router', address: '10.88.0.1' };
      const distant = { namespace: lab.addNamespace(), iface: 'veth-distant', address: '10.88.0.2' };
      lab.link(router, distant, { mtu: 1280 });
      lab.run(distant, 'ip', 'route', 'add', 'default', 'via', router.address);
      network.runFar('sysctl -w net.ipv4.ip_forward=1 net.ipv4.icmp_ratemask=0');

      // The route comes after the socket, which has to notice.
      const socket = await network.open(XDP);
      const peer = await network.farSocket.call({ farHost: distant, far: distant.address });
      const to = socket.peer(distant.address, peer.port);
      network.run(`ip route add 10.88.0.0/24 via ${network.far} mtu 1400`);
      await until(() => socket.maxPayload(to) === 1372);
      await exchange(socket, peer, distant.address);

      await put(socket, to, pattern(1372));
      socket.setTtl(1);
      await put(socket, to, pattern(1));
      socket.flush();
      await until(() => socket.errors.length === 2);
      expect(socket.errors.map(({ code }) => code)).toEqual(['EMSGSIZE', 'EHOSTUNREACH']);
    });
  },
  { programs: ['ping', 'sysctl'] },
);

describeOnVeth(
  'xdp on four queues',
  (network) => {
    it('loses nothing of 64 flows', async () => {
      const socket = await network.open(XDP);
      const senders = await Promise.all(Array.from({ length: 64 }, () => network.farSocket()));
      socket.onBatch = ({ count, bytes, offsets, lengths, peers }) => {
        for (let i = 0; i < count; i++) {
          socket.send(peers[i], bytes, offsets[i], lengths[i]);
          socket.flush();
        }
      };
      const datagrams = Array.from({ length: 40 }, (_, index) => pattern(100, index));
      for (const [index, data] of datagrams.entries()) {
        for (const sender of senders) sender.send(data, socket.local.port, network.near);
        await until(() => senders.every(({ received }) => received.length > index));
      }
      for (const sender of senders) await expectDatagrams(sender, datagrams);

      expect(socket.stats().counters).toMatchObject({ queues: 4, unboundQueue: 0, receivedViaKernel: 0 });
      const redirected = network.run(`ethtool -S ${network.iface}`).match(/rx_queue_\d_xdp_redirect: [1-9]/g);
      expect(redirected).toHaveLength(4);
    });
  },
  { queues: 4, programs: ['ethtool'] },
);
