/** What a socket takes from the host beside its route. A kernel socket is the reference, and the far end reads the wire. */
import { closeSync, openSync } from 'node:fs';
import { expect, it, onTestFinished, vi } from 'vitest';
import * as eth from '../../../src/eth/index.ts';
import * as ipv6 from '../../../src/ipv6/index.ts';
import { icmpFrame } from '../../stack/ipv6-host.ts';
import { describeOnIpv6Veth, pattern, put, until } from '../network.ts';
import { farWire, macOf } from './wire.ts';

const [FOUR, SIX, DISTANT] = ['10.77.0.2', 'fd77::2', 'fd99::1'];
const SOON = { timeout: 20_000, interval: 50 };

describeOnIpv6Veth(
  "xdp takes the host's settings",
  (network) => {
    const { iface } = network;
    const during = (command, undo) => {
      network.run(command);
      onTestFinished(() => void network.run(undo));
    };
    const set = (name, value) =>
      during(`sysctl -w ${name}=${value}`, `sysctl -w ${name}=${network.run(`sysctl -n ${name}`).trim()}`);
    const route = (words) => during(`ip route add ${words}`, `ip route del ${words.split(' ')[0]}`);

    async function setUp() {
      const wire = await farWire(network, eth.TYPE_IPV4, eth.TYPE_IPV6);
      for (const address of [FOUR, SIX, 'fe80::2'])
        network.run(`ip neighbour replace ${address} lladdr ${wire.device.mac} dev ${iface}`);
      const kernel = await network.open({ backend: 'kernel', address: '::' });
      const xdp = await network.open({ backend: 'xdp', address: '::', iface });
      const us = { mac: macOf(network, network.nearHost), address: network.near };
      let marks = 0;

      /** The IP header of a datagram from `socket`. */
      async function headerOf(socket, peer) {
        const mark = Buffer.from(`mark ${marks++}.`);
        await put(socket, peer, mark);
        socket.flush();
        const { frame, packet } = await until(() =>
          wire.received.find(({ bytes }) => Buffer.from(bytes).includes(mark)),
        );
        return packet ?? ipv6.parse(frame.payload);
      }
      return { wire, kernel, xdp, us, headerOf };
    }

    it.each([
      ['ip_default_ttl', FOUR, () => set('net.ipv4.ip_default_ttl', 33)],
      ["the interface's hop_limit", SIX, () => set(`net.ipv6.conf.${iface}.hop_limit`, 33)],
      ["an IPv4 route's hoplimit", FOUR, () => route(`${FOUR} dev ${iface} hoplimit 33`)],
      ["an IPv6 route's hoplimit", SIX, () => route(`${SIX} dev ${iface} hoplimit 33`)],
    ])('sends with %s, unless the socket sets its own', async (_, to, change) => {
      const { kernel, xdp, headerOf } = await setUp();
      const peers = [kernel, xdp].map((socket) => socket.peer(to, 9));
      const hops = async () =>
        [await headerOf(kernel, peers[0]), await headerOf(xdp, peers[1])].map((ip) => ip.ttl ?? ip.hopLimit);
      expect(await hops()).toEqual([64, 64]);
      change();
      await vi.waitFor(async () => expect(await hops()).toEqual([33, 33]), SOON);
      for (const socket of [kernel, xdp]) socket.setTtl(64);
      expect(await hops()).toEqual([64, 64]);
      expect(xdp.stats().counters.sentViaKernel).toBe(0);
    });

    it('keeps the sysctls while the process has no file descriptor to read them with', async () => {
      set('net.ipv4.ip_default_ttl', 33);
      const intervals = vi.spyOn(globalThis, 'setInterval');
      onTestFinished(() => intervals.mockRestore());
      const { xdp, headerOf } = await setUp();
      const [checkHost] = intervals.mock.calls.findLast(([, ms]) => ms === 1000);
      const limit = `prlimit --pid ${process.pid} --nofile`;
      during(`${limit}=256:`, `${limit}=${network.run(`${limit} --output SOFT --noheadings`).trim()}:`);
      const held = [];
      try {
        expect(() => {
          for (;;) held.push(openSync('/dev/null'));
        }).toThrow(/EMFILE/);
        // Enough to include a look at the host's NAT rules.
        for (let count = 0; count < 5; count++) checkHost();
      } finally {
        for (const fd of held) closeSync(fd);
      }
      expect((await headerOf(xdp, xdp.peer(FOUR, 9))).ttl).toBe(33);
    });

    it("takes a router advertisement's hop limit and MTU", async () => {
      const { wire, kernel, xdp, headerOf } = await setUp();
      set(`net.ipv6.conf.${iface}.hop_limit`, 64);
      set(`net.ipv6.conf.${iface}.mtu`, 1500);
      const peer = xdp.peer(SIX, 9);
      expect(xdp.maxPayload(peer)).toBe(1452);
      // Two unset timers, and the MTU option with 1,400.
      const payload = Buffer.from('0000000000000000' + '0501000000000578', 'hex');
      const [router, all] = [
        { mac: wire.device.mac, address: 'fe80::2' },
        { mac: '33:33:00:00:00:01', address: 'ff02::1' },
      ];
      wire.send(icmpFrame(router, all, { type: 134, code: 0, rest: 33 << 24, payload }, { hopLimit: 255 }));
      await vi.waitFor(async () => expect((await headerOf(xdp, peer)).hopLimit).toBe(33), SOON);
      expect((await headerOf(kernel, kernel.peer(SIX, 9))).hopLimit).toBe(33);
      expect(xdp.maxPayload(peer)).toBe(1352);
    });

    it('labels each IPv6 flow, as auto_flowlabels says', async () => {
      const { kernel, xdp, headerOf } = await setUp();
      const labelOf = async (socket, port) => (await headerOf(socket, socket.peer(SIX, port))).flowLabel;
      for (const socket of [kernel, xdp]) {
        const labels = [];
        for (const port of [9, 9, 10, 11]) labels.push(await labelOf(socket, port));
        expect(labels[1]).toBe(labels[0]);
        expect(new Set(labels).size).toBeGreaterThan(1);
      }
      set('net.ipv6.auto_flowlabels', 0);
      await vi.waitFor(
        async () => expect([await labelOf(kernel, 9), await labelOf(xdp, 9)]).toEqual([0, 0]),
        SOON,
      );
    });

    it.each(['mtu 1300', 'mtu lock 1300'])(
      'keeps to a route with `%s`, and to an MTU set by sysctl',
      async (metric) => {
        const { xdp } = await setUp();
        const peers = [FOUR, SIX].map((address) => xdp.peer(address, 9));
        const room = () => peers.map((peer) => xdp.maxPayload(peer));
        expect(room()).toEqual([1472, 1452]);
        route(`${FOUR} dev ${iface} ${metric}`);
        await vi.waitFor(() => expect(room()).toEqual([1272, 1452]), SOON);
        set(`net.ipv6.conf.${iface}.mtu`, 1400);
        await vi.waitFor(() => expect(room()).toEqual([1272, 1352]), SOON);
      },
    );

    /** Has `socket` send a full packet to a distant host, and answers as a router with a narrower link would. */
    async function meetNarrowLink({ wire, us }, socket) {
      wire.received.length = 0;
      socket.send(socket.peer(DISTANT, 9), pattern(1400), 0, 1400);
      socket.flush();
      const { frame } = await until(() => wire.received.find(({ bytes }) => bytes.length > 1400));
      const tooBig = {
        type: ipv6.icmp.PACKET_TOO_BIG,
        code: 0,
        rest: 1280,
        payload: frame.payload.subarray(0, 100),
      };
      wire.send(icmpFrame({ mac: wire.device.mac, address: SIX }, us, tooBig));
    }

    it('learns and forgets a path MTU when the kernel does', async () => {
      set('net.ipv6.route.mtu_expires', 3);
      route(`${DISTANT}/64 via ${SIX}`);
      const scene = await setUp();
      const peer = scene.xdp.peer(DISTANT, 9);
      expect(scene.xdp.maxPayload(peer)).toBe(1452);
      await meetNarrowLink(scene, scene.kernel);
      await until(() => scene.xdp.maxPayload(peer) === 1232);
      await until(() => scene.xdp.maxPayload(peer) === 1452);
      expect(network.run(`ip route get ${DISTANT}`)).not.toContain('mtu');
    });

    it('keeps a path MTU of its own for as long as mtu_expires says', async () => {
      set('net.ipv6.route.mtu_expires', 1);
      route(`${DISTANT}/64 via ${SIX}`);
      const scene = await setUp();
      const { xdp } = scene;
      const fragmentsOfOne = () => {
        const before = xdp.stats().counters.fragmentsSent;
        xdp.send(xdp.peer(DISTANT, 9), pattern(1400), 0, 1400);
        xdp.flush();
        return xdp.stats().counters.fragmentsSent - before;
      };
      await meetNarrowLink(scene, xdp);
      await until(() => fragmentsOfOne() === 2);
      await vi.waitUntil(() => fragmentsOfOne() === 0, SOON);
    });

    it('spreads flows over next hops by their ports, where the kernel does', async () => {
      set('net.ipv4.fib_multipath_hash_policy', 1);
      const { wire, xdp, headerOf } = await setUp();
      const macs = { '10.77.0.2': wire.device.mac, '10.77.0.3': '02:00:00:00:00:03' };
      network.run(`ip neighbour replace 10.77.0.3 lladdr ${macs['10.77.0.3']} dev ${iface}`);
      route('10.99.0.1 nexthop via 10.77.0.2 nexthop via 10.77.0.3');
      const bound = await network.open({ backend: 'xdp', address: '10.77.0.1' });
      for (let port = 1; port <= 16; port++) {
        await headerOf(bound, bound.peer('10.99.0.1', port));
        const asked = `ip -j route get 10.99.0.1 from 10.77.0.1 ipproto udp sport ${bound.local.port} dport ${port}`;
        const { frame } = wire.received.findLast(({ datagram }) => datagram);
        expect(frame.destination).toBe(macs[JSON.parse(network.run(asked))[0].gateway]);
      }
      expect(xdp.errors).toEqual([]);
    });

    const NAT_CHAIN = 'add table ip n; add chain ip n in { type nat hook prerouting priority -100; }';
    function warnings() {
      const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
      onTestFinished(() => spy.mockRestore());
      return () => spy.mock.calls.map(([message, { code }]) => `${code} ${message}`);
    }

    it('warns of NAT rules as it opens, but not of an empty chain or a filter', async () => {
      const given = warnings();
      during(`nft ${NAT_CHAIN}`, 'nft flush ruleset');
      network.run(
        'nft add chain ip n f { type filter hook input priority 0; }; add rule ip n f tcp dport 9 drop',
      );
      await network.open({ backend: 'xdp' }).then((socket) => socket.close());
      expect(given()).toEqual([]);
      network.run('nft add rule ip n in udp dport 443 redirect to :8443');
      await network.open({ backend: 'xdp' });
      expect(given()).toEqual([
        expect.stringMatching(/^RINGSTACK_HOST_NAT .*NAT rules \(nftables chain n\/in\)/),
      ]);
    });

    it('warns of an IPsec policy that is added while it runs', async () => {
      const given = warnings();
      await network.open({ backend: 'xdp' });
      expect(given()).toEqual([]);
      during(`ip xfrm policy add dst ${SIX} dir out tmpl proto esp mode transport`, 'ip xfrm policy flush');
      await until(() => given().length > 0);
      expect(given()).toEqual([expect.stringMatching(/^RINGSTACK_HOST_IPSEC /)]);
    });
  },
  { programs: ['nft', 'prlimit', 'sysctl'] },
);
