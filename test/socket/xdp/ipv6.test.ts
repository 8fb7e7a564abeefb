/** IPv6 on the xdp back end, with the kernel at the far end. */
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { Firewall } from '../../../src/filter/index.ts';
import { scratchFolder } from '../../support/programs.ts';
import { describeOnIpv6Veth, expectDatagrams, pattern, put, until } from '../network.ts';
import { macOf } from './wire.ts';

describeOnIpv6Veth(
  'xdp over IPv6',
  (network) => {
    const folder = scratchFolder();
    const open = (options) => network.open({ backend: 'xdp', iface: network.iface, ...options });
    const viaKernel = ({ sentViaKernel, receivedViaKernel }) => sentViaKernel + receivedViaKernel;
    const send = (socket, peer, data, ecn) => {
      socket.send(peer, data, 0, data.length, ecn);
      socket.flush();
    };
    const during = (command, undo, run = network.run) => {
      run(command);
      onTestFinished(() => run(undo));
    };

    /** The far end asks at `at`, and the socket answers. Returns the peer, and whom the far end saw. */
    async function exchange(socket, far, at, data = pattern(5)) {
      socket.received.length = far.received.length = 0;
      far.send(data, socket.local.port, at);
      await expectDatagrams(socket, [data]);
      const { peer } = socket.received[0];
      send(socket, peer, data);
      await expectDatagrams(far, [data]);
      return [`${peer.family} ${peer.address}`, far.received[0].address];
    }

    it('serves both families on `::`, and names peers as a kernel socket does', async () => {
      const asked = [
        [await network.farSocket(), 'fd77::1'],
        [await network.farSocket({ address: '10.77.0.2' }), '10.77.0.1'],
      ];
      for (const backend of ['kernel', 'xdp']) {
        const socket = await open({ backend, address: '::' });
        expect(await exchange(socket, ...asked[0])).toEqual(['IPv6 fd77::2', 'fd77::1']);
        expect(await exchange(socket, ...asked[1])).toEqual(['IPv6 ::ffff:10.77.0.2', '10.77.0.1']);
        send(socket, socket.peer('10.77.0.2', asked[1][0].port), pattern(1));
        await until(() => asked[1][0].received.length === 2);
        if (backend === 'xdp') expect(viaKernel(socket.stats().counters)).toBe(0);
      }
    });

    it('leaves IPv4 to another socket with ipv6Only, and takes only IPv4 at a mapped address', async () => {
      const far = await network.farSocket({ address: '10.77.0.2' });
      const six = await open({ address: '::', ipv6Only: true });
      const four = await open({ address: '::ffff:10.77.0.1', port: six.local.port });
      expect(await exchange(four, far, '10.77.0.1')).toEqual(['IPv6 ::ffff:10.77.0.2', '10.77.0.1']);
      expect(viaKernel(four.stats().counters)).toBe(0);
      send(six, six.peer('10.77.0.2', far.port), pattern(1));
      await until(() => six.errors.length > 0);
      expect([six.errors[0].code, six.received]).toEqual(['ENETUNREACH', []]);
    });

    it('reaches a link-local peer by its zone, and refuses a zone that is not there', async () => {
      const far = await network.farSocket({ address: '::' });
      const socket = await open({ address: `fe80::1%${network.iface}`, iface: undefined });
      await put(socket, socket.peer(`FE80:0::2%${network.iface}`, far.port), pattern(3));
      socket.flush();
      await expectDatagrams(far, [pattern(3)]);
      // The far end has one link, so it needs no zone.
      expect((await exchange(socket, far, 'fe80::1'))[0]).toBe(`IPv6 fe80::2%${network.iface}`);
      expect(viaKernel(socket.stats().counters)).toBe(0);
      expect(() => socket.peer('fe80::2%nowhere', 9)).toThrow(expect.objectContaining({ code: 'ENODEV' }));
    });

    it("goes by way of the kernel to the host's own sockets, and leaves the host its IPv6", async () => {
      const socket = await open({ address: '::' });
      const other = await network.open({ backend: 'kernel', address: '::' });
      for (const address of ['::1', 'fd77::1', '::ffff:127.0.0.1']) {
        other.received.length = socket.received.length = 0;
        send(other, other.peer(address, socket.local.port), pattern(2));
        await until(() => socket.received.length === 1);
        send(socket, socket.received[0].peer, pattern(2));
        await until(() => other.received.length === 1);
        expect(other.received[0].peer.address).toBe(address);
      }
      network.runFar('ip neighbour flush all');
      await exchange(other, await network.farSocket(), 'fd77::1', pattern(9000));
      expect(socket.stats().counters.datagramsReassembled).toBe(0);
    });

    it("keeps to the link's MTU for IPv6, and leaves IPv4 its own", async () => {
      const setMtu = (mtu) => writeFileSync(`/proc/sys/net/ipv6/conf/${network.iface}/mtu`, `${mtu}`);
      setMtu(1400);
      onTestFinished(() => setMtu(1500));
      const socket = await open({ address: '::' });
      const peers = ['fd77::2', `fe80::2%${network.iface}`, '10.77.0.2'].map((to) => socket.peer(to, 9));
      expect(peers.map((peer) => socket.maxPayload(peer))).toEqual([1352, 1352, 1472]);
      await exchange(socket, await network.farSocket(), 'fd77::1', pattern(1400));
      expect(socket.stats().counters.fragmentsSent).toBe(2);
    });

    it.each(['kernel', 'own', 'learn'])('finds neighbours with arp: %s', async (arp) => {
      const socket = await open({ arp });
      await exchange(socket, await network.farSocket(), 'fd77::1');
      expect(socket.stats().counters.solicitationsSent).toBe(arp === 'own' ? 1 : 0);
    });

    it('uses a static neighbour, and a gateway of its own', async () => {
      during('ip address add fd79::1 dev lo', 'ip address del fd79::1 dev lo', network.runFar);
      const far = await network.farSocket({ address: 'fd79::1' });
      const neighbours = { 'FE80::99': macOf(network, network.farHost) };
      const socket = await open({ address: '::', arp: 'learn', gateway: 'fe80::99', neighbours });
      send(socket, socket.peer('fd79::1', far.port), pattern(1));
      await until(() => far.received.length === 1);
      expect(far.received[0].address).toBe('fd77::1');
    });

    it.each(['fd77::abc:9', 'fe80::abc:9'])(
      'owns %s, and joins its solicited-node group meanwhile',
      async (address) => {
        const groups = () => network.run(`ip maddress show dev ${network.iface}`);
        const socket = await open({ address: undefined, ownAddress: `${address}/64` });
        const far = await network.farSocket({ address: '::' });
        expect((await exchange(socket, far, address, pattern(4000)))[1].split('%')[0]).toBe(address);
        expect(groups()).toContain('33:33:ff:bc:00:09');
        socket.close();
        expect(groups()).not.toContain('33:33:ff:bc:00:09');
      },
    );

    it("answers the kernel's test for a duplicate, and its datagram to a closed port", async () => {
      const socket = await open({ address: '::', ownAddress: 'fd77::9/64' });
      const far = await network.farSocket();
      await new Promise((resolve) => far.connect(socket.local.port ^ 1, 'fd77::9', resolve));
      far.send('anyone?');
      expect((await new Promise((resolve) => far.once('error', resolve))).code).toBe('ECONNREFUSED');
      during(
        'ip address add fd77::9/64 dev veth-client',
        'ip address del fd77::9/64 dev veth-client',
        network.runFar,
      );
      await until(() => network.runFar('ip address show dev veth-client').includes('dadfailed'));
    });

    it.each([
      [{ ownAddress: 'fd77::1/64', address: '::' }, 'EADDRINUSE'],
      [{ ownAddress: 'ff02::1/64', address: '::' }, 'ERR_INVALID_ARG_VALUE'],
      [{ ownAddress: 'fd77::9/64', address: '0.0.0.0' }, 'ERR_INVALID_ARG_VALUE'],
      [{ ownAddress: 'fd77::9/64', address: undefined, remote: '10.77.0.2' }, 'EAFNOSUPPORT'],
      [{ address: '::1' }, 'ERR_NOT_SUPPORTED'],
    ])('refuses %o', (options, code) => expect(open(options)).rejects.toMatchObject({ code }));

    it.each(['xdp', 'stack'])(
      'applies rules in %s to IPv6, but not to neighbour discovery',
      async (firewallIn) => {
        const [allowed, other] = [await network.farSocket(), await network.farSocket()];
        const firewall = new Firewall(
          `allow from 10.0.0.0/8; allow udp from fd77::/64 port ${allowed.port}; drop`,
        );
        const socket = await open({ address: '::', ownAddress: 'fd77::8/64', firewall, firewallIn });
        network.runFar('ip neighbour flush all');
        other.send('no', socket.local.port, 'fd77::8');
        await exchange(socket, allowed, 'fd77::8');
        expect(firewall.counters().map(({ packets }) => packets)).toEqual([0, 1, 1]);
      },
    );

    it('applies rules to IPv6 from the kernel, and warns of rules that overlook it', async () => {
      const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
      onTestFinished(() => warn.mockRestore());
      const firewall = new Firewall('drop from 0.0.0.0/0');
      await open({ address: '0.0.0.0', firewall });
      expect(warn).not.toHaveBeenCalled();
      const socket = await open({ address: '::' });
      expect(warn.mock.calls).toMatchObject([[expect.any(String), { code: 'RINGSTACK_FIREWALL_IPV6' }]]);
      firewall.replace('drop from ::1 to ::1');
      const local = await network.open({ backend: 'kernel', address: '::1' });
      send(local, local.peer('::1', socket.local.port), pattern(2));
      await until(() => socket.stats().drops.filtered === 1);
      expect([firewall.counters()[0].bytes, socket.received]).toEqual([50, []]);
    });

    it('sends what tshark finds sound', async () => {
      const pcap = join(folder, 'ipv6.pcap');
      const socket = await open({ address: '::', ownAddress: 'fd77::7/64', arp: 'own', pcap });
      const far = await network.farSocket();
      socket.setTos(0xb8);
      socket.setTtl(9);
      send(socket, socket.peer(network.far, far.port), pattern(3001), 2);
      await expectDatagrams(far, [pattern(3001)]);
      const fields = [
        'ipv6.hlim',
        'ipv6.tclass',
        'icmpv6.type',
        'icmpv6.checksum.status',
        'udp.checksum.status',
        '_ws.malformed',
      ];
      const args = [
        '-r',
        pcap,
        '-Y',
        'ipv6.src==fd77::7 || icmpv6.nd.ns.target_address==fd77::2',
        '-oudp.check_checksum:TRUE',
        // Left to guess, tshark takes some ports for protocols that the payload would not fit.
        '-dudp.port==1-65535,data',
        '-Tfields',
        '-Eseparator=,',
        ...fields.map((name) => `-e${name}`),
      ];
      const rows = execFileSync('tshark', args, { encoding: 'utf8', stdio: 'pipe' }).trim().split('\n');
      expect([...new Set(rows)]).toEqual([
        '255,0x00000000,136,1,,',
        '255,0x00000000,135,1,,',
        '9,0x000000ba,,,,',
        '9,0x000000ba,,,1,',
      ]);
    });

    it("learns a path's MTU from the kernel as a router", async () => {
      const socket = await open({ gateway: 'fd77::2' });
      during(
        'sysctl -w net.ipv6.conf.all.forwarding=1',
        'sysctl -w net.ipv6.conf.all.forwarding=0',
        network.runFar,
      );
      during(
        'ip link add narrow0 mtu 1280 up type veth peer name narrow1',
        'ip link del narrow0',
        network.runFar,
      );
      for (const command of ['link set narrow1 up', 'route add fd7a::/64 dev narrow0'])
        network.runFar(`ip ${command}`);
      const peer = socket.peer('fd7a::1', 9);
      send(socket, peer, pattern(1400));
      await until(() => socket.errors.length > 0);
      send(socket, peer, pattern(1400));
      expect([socket.errors[0].code, socket.stats().counters.fragmentsSent]).toEqual(['EMSGSIZE', 2]);
    });

    it('takes a new address once the kernel has found it unique', async () => {
      const socket = await open({ address: '::' });
      during(
        `ip address add fd77::6/64 dev ${network.iface}`,
        `ip address del fd77::6/64 dev ${network.iface}`,
      );
      await until(() => !network.run(`ip address show dev ${network.iface}`).includes('tentative'));
      const far = await network.farSocket();
      // Until the notice has been read, the kernel delivers.
      const isBypassed = async () => {
        const before = viaKernel(socket.stats().counters);
        expect((await exchange(socket, far, 'fd77::6'))[1]).toBe('fd77::6');
        return viaKernel(socket.stats().counters) === before;
      };
      await until(isBypassed);
    });

    it('owns an address where the host has IPv6 turned off', async () => {
      const setting = `sysctl -w net.ipv6.conf.${network.iface}.disable_ipv6`;
      network.run(`${setting}=1`);
      onTestFinished(() => {
        network.run(`${setting}=0`);
        network.run(`ip address add fd77::1/64 dev ${network.iface} nodad`);
      });
      const socket = await open({ address: undefined, ownAddress: 'fd77::4/64' });
      const far = await network.farSocket();
      send(socket, socket.peer(network.far, far.port), pattern(1));
      await expectDatagrams(far, [pattern(1)]);
      await exchange(socket, far, 'fd77::4');
      expect(network.run(`ip maddress show dev ${network.iface}`)).toContain('33:33:ff:00:00:04');
    });

    it('follows addresses, routes, rules, neighbours and the link', async () => {
      during('ip address add fd79::1 dev lo', 'ip address del fd79::1 dev lo', network.runFar);
      const far = await network.farSocket({ address: '::' });
      const socket = await open({ address: '::' });
      const peer = socket.peer('fd79::1', far.port);
      const dev = `dev ${network.iface}`;
      const steps = [
        [[], 'ENETUNREACH'],
        [[`route add fd79::/64 via fe80::2 ${dev}`], 'fd77::1'],
        [[`address add fd77::5/64 ${dev} nodad`, `address del fd77::1/64 ${dev}`], 'fd77::5'],
        [[`rule add ipproto udp dport ${far.port} prohibit`], 'EACCES'],
        [[`rule del ipproto udp dport ${far.port} prohibit`], 'fd77::5'],
        [[`neighbour replace fe80::2 lladdr 02:00:00:00:00:99 ${dev}`], 'lost'],
        [[`neighbour del fe80::2 ${dev}`], 'fd77::5'],
        [[`link set ${dev} down`], 'ENETUNREACH'],
        [
          [
            `link set ${dev} up`,
            `address add fd77::1/64 ${dev} nodad`,
            `route add default via fd77::2 mtu 1300`,
          ],
          'fd77::1',
        ],
      ];
      for (const [commands, expected] of steps) {
        for (const command of commands) network.run(`ip -6 ${command}`);
        const attempt = async () => {
          const before = socket.stats().counters.sentViaKernel;
          socket.errors.length = far.received.length = 0;
          send(socket, peer, pattern(1));
          await new Promise((resolve) => setTimeout(resolve, 20));
          expect(far.received[0]?.address ?? socket.errors[0]?.code ?? 'lost', commands.join()).toBe(
            expected,
          );
          if (far.received[0]) expect(socket.stats().counters.sentViaKernel).toBe(before);
        };
        await vi.waitFor(attempt, { timeout: 10_000, interval: 5 });
      }
      expect(socket.maxPayload(peer)).toBe(1252);
      await exchange(socket, far, 'fd77::1');
      expect(socket.stats().counters.receivedViaKernel).toBe(0);
    });
  },
  { programs: ['tshark', 'sysctl'] },
);
