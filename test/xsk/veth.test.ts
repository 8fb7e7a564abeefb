/** Forwarding over real AF_XDP, between sockets of the kernel. */
import { expect, it, onTestFinished } from 'vitest';
import { NO_FRAME, XskDevice } from '../../src/xsk/index.ts';
import { describeOnLink, expectDatagrams, pattern, until } from '../socket/network.ts';
import { macOf } from '../socket/xdp/wire.ts';
import { udpFrame } from '../support/frames.ts';

const IN = { iface: 'veth-server', ringScale: 0.125 };
const OUT = { iface: 'veth-out', ringScale: 0.125 };
const FAR_OUT = { iface: 'veth-in', address: '10.78.0.2' };
const PORT = 5005;

function connect(lab) {
  const hosts = lab.pair({ queues: 2 });
  lab.link({ ...hosts.server, ...OUT, address: '10.78.0.1' }, { ...hosts.client, ...FAR_OUT });
  return hosts;
}

function closing(devices) {
  onTestFinished(() => devices.forEach((device) => device.close()));
  return devices;
}

const together = async (...list) => closing(await XskDevice.openTogether(list));
const apart = async (...list) => closing(await Promise.all(list.map((options) => XskDevice.open(options))));

describeOnLink(
  'two interfaces',
  (network) => {
    /** Sends the datagrams that `from` receives on through `to`, with headers that are longer by `tags`. */
    async function relay(from, to, { tags, flushes = true } = {}) {
      const isBack = to.mac === macOf(network, network.nearHost);
      const [near, far] = isBack
        ? [network.near, network.farHost]
        : ['10.78.0.1', { ...network.farHost, ...FAR_OUT }];
      const [sender, receiver] = [
        await network.farSocket(),
        await network.farSocket({ address: far.address }),
      ];
      const source = { mac: to.mac, address: near, port: PORT };
      const destination = { mac: macOf(network, far), address: far.address, port: receiver.port };
      from.claims.port('10.77.0.0/31', [5000, 5009]);
      from.onReadable = () =>
        from.receive(({ count, offsets, lengths }) => {
          for (let i = 0; i < count; i++) {
            const end = offsets[i] + lengths[i];
            const headers = udpFrame(source, destination, from.memory.subarray(offsets[i] + 42, end), {
              tags,
            }).subarray(0, tags ? 46 : 42);
            const start = offsets[i] + 42 - headers.length;
            from.memory.set(headers, start);
            from.forward(start, end - start, to);
          }
          if (flushes) to.flush();
        });
      /** A few at a time, so that no ring overflows. */
      const send = async (count, length = 100) => {
        const datagrams = Array.from({ length: count }, (_, seed) => Buffer.from(pattern(length, seed)));
        for (const [index, datagram] of datagrams.entries()) datagram.writeUInt16BE(index);
        for (let first = 0; first < count; first += 100) {
          const burst = datagrams.slice(first, first + 100);
          const goal = from.stats().framesReceived + burst.length;
          for (const datagram of burst) sender.send(datagram, PORT, network.near);
          await until(() => from.stats().framesReceived === goal);
        }
        return datagrams;
      };
      return { send, receiver };
    }

    function withMtu(mtu, ...links) {
      const set = (value) => {
        for (const [near, far] of links) {
          network.run(`ip link set ${near} mtu ${value}`);
          network.runFar(`ip link set ${far} mtu ${value}`);
        }
      };
      set(mtu);
      onTestFinished(() => set(1500));
    }
    const [FIRST_LINK, SECOND_LINK] = [
      ['veth-server', 'veth-client'],
      ['veth-out', 'veth-in'],
    ];

    it.each([
      ['back through one device', () => apart(IN), 0],
      ['between devices that were opened together', () => together(IN, OUT), 0],
      ['between such devices in different modes', () => together({ ...IN, mode: 'skb' }, OUT), 0],
      ['between devices that were opened apart', () => apart(IN, OUT), 1200],
      ['to a device with checksum offload', () => together(IN, { ...OUT, checksumOffload: true }), 1200],
    ])('carry more frames than the rings hold %s', async (_, open, forwardCopies) => {
      const [from, to = from] = await open();
      const { send, receiver } = await relay(from, to);
      await expectDatagrams(receiver, await send(1200));
      expect(from.stats()).toMatchObject({ framesForwarded: 1200, forwardCopies, forwardNoRoom: 0 });
      expect(to.stats()).toMatchObject({ framesSent: 1200, txInvalidDescriptors: 0 });
    });

    it.each([
      [1500, 100, 0],
      [3000, 2900, 0],
      [9000, 100, 40],
      [9000, 8900, 40],
    ])('add a header in front, with an MTU of %i and %i bytes', async (mtu, length, forwardCopies) => {
      withMtu(mtu, FIRST_LINK, SECOND_LINK);
      const [from, to] = await together(IN, OUT);
      // The kernel takes VLAN 0 for no VLAN.
      const { send, receiver } = await relay(from, to, { tags: [{ id: 0 }] });
      await expectDatagrams(receiver, await send(40, length));
      expect(from.stats()).toMatchObject({ forwardCopies });
    });

    it('share frames though their MTUs differ, and count a frame that is too long for the second', async () => {
      withMtu(3000, FIRST_LINK);
      const [from, to] = await together(IN, OUT);
      const { send, receiver } = await relay(from, to);
      await send(1, 2000);
      await expectDatagrams(receiver, await send(600, 1472));
      expect(from.stats()).toMatchObject({ framesForwarded: 600, forwardCopies: 0, forwardTooLong: 1 });
    });

    it('go on receiving while the second has no room, and send what it took', async () => {
      const [from, to] = await together(IN, OUT);
      const { send, receiver } = await relay(from, to, { flushes: false });
      const sent = await send(1000);
      expect(from.stats()).toMatchObject({ framesForwarded: 256, forwardNoRoom: 744 });
      await until(() => to.flush());
      await expectDatagrams(receiver, sent.slice(0, 256));
      const frames = Array.from({ length: 256 }, () => to.reserve());
      expect(new Set([...frames, NO_FRAME]).size).toBe(257);
      for (const frame of frames) to.release(frame);
    });

    it('send queued frames after the device that received them is closed', async () => {
      const [from, to] = await together(IN, OUT);
      const { send, receiver } = await relay(from, to, { flushes: false });
      const sent = await send(200);
      from.close();
      await until(() => to.flush());
      await expectDatagrams(receiver, sent);
      to.close();
      expect(to.memory.some(Boolean)).toBe(false);
    });

    it('keep every frame of the first after the second is closed', async () => {
      const [from, to] = await together(IN, OUT);
      const onwards = await relay(from, to, { flushes: false });
      await onwards.send(200);
      to.close();
      await onwards.send(10);
      expect(from.stats()).toMatchObject({ framesForwarded: 200, forwardNoRoom: 10 });
      const { send, receiver } = await relay(from, from);
      await expectDatagrams(receiver, await send(1200));
    });

    it('are opened both or not at all', async () => {
      await expect(together(IN, { ...OUT, mode: 'zc' })).rejects.toThrow(/zero-copy/);
      await expect(together(IN, { iface: 'missing' })).rejects.toThrow(/missing/);
      await expect(together(IN, IN)).rejects.toThrow(/each for a different interface/);
      await expect(XskDevice.openTogether(IN)).rejects.toThrow(/an array/);
      expect(network.run('ip link')).not.toMatch(/xdp/);
      const [first, second] = await together(IN, OUT);
      expect(first.memory === second.memory).toBe(true);
    });
  },
  { iface: IN.iface, connect },
);
