/** What src/linux reads, against what `ip` and `ethtool` show of the same namespace. */
import { readdirSync } from 'node:fs';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { listAddresses, getInterface, listInterfaces } from '../../src/linux/interfaces.ts';
import { watchChanges } from '../../src/linux/changes.ts';
import { activeOffloads, driverOf, queueCounts } from '../../src/linux/ethtool.ts';
import { ipToBytes, ipToText } from '../../src/linux/ip.ts';
import { findNeighbour, resolveNeighbour } from '../../src/linux/neighbours.ts';
import { listRoutes, routeTo } from '../../src/linux/routes.ts';
import { xdpFeatures } from '../../src/linux/xdp-features.ts';
import { describeOnVeth, until } from '../socket/network.ts';
import { start } from '../support/programs.ts';

describe('an IP address', () => {
  it.each(['0.0.0.0', '192.0.2.255', '::', '2001:db8::1:0:0:1', '::ffff:192.0.2.1'])(
    '%s survives the way to bytes and back',
    (address) => expect(ipToText(ipToBytes(address))).toBe(address),
  );

  it.each(['', 'localhost', '1.2.3', '1.2.3.256', '1::2::3'])('%j is refused', (text) => {
    expect(() => ipToBytes(text)).toThrow(expect.objectContaining({ code: 'ERR_INVALID_ADDRESS' }));
  });
});

function suite(network) {
  const { iface } = network;
  const ip = (command) => JSON.parse(network.run(`ip -json -details ${command}`));
  const indexOf = (name) => (name ? ip(`link show ${name}`)[0].ifindex : 0);
  const change = (command, undo) => {
    network.run(command);
    onTestFinished(() => network.run(undo));
  };
  const watch = () => {
    const handlers = { onChange: vi.fn(), onNeighbour: vi.fn() };
    const watcher = watchChanges(handlers);
    onTestFinished(() => watcher.close());
    return { ...handlers, watcher };
  };

  beforeAll(() => {
    const commands = [
      'link add spare-a mtu 9000 type veth peer name spare-b',
      'link add bridge0 type bridge',
      'link set spare-a up arp off',
      'link set spare-b master bridge0',
      `address add 10.77.0.9/24 dev ${iface}`,
      `address add 10.78.0.1 peer 10.78.0.2 dev ${iface}`,
      `address add fd77::1/64 dev ${iface} nodad`,
      'route add 10.80.0.0/16 via 10.77.0.2 metric 7 src 10.77.0.9 mtu 1300',
      'route add 10.80.1.0/24 via 10.77.0.3',
      'route add 10.81.0.0/16 nexthop via 10.77.0.4 nexthop via 10.77.0.5',
      'route add unreachable 10.82.0.0/16',
      'route add blackhole 10.83.0.0/16',
      'route add prohibit 10.84.0.0/16',
      'route add 10.85.0.0/16 via 10.77.0.6 table 9',
      'route add fd78::/64 via fd77::2',
    ];
    for (const command of commands) network.run(`ip ${command}`);
  });

  it('lists the interfaces as `ip link` does', () => {
    const expected = ip('link').map((link) => ({
      index: link.ifindex,
      name: link.ifname,
      mac: link.link_type === 'ether' || link.link_type === 'loopback' ? link.address : undefined,
      mtu: link.mtu,
      ipv6Mtu: Number(network.run(`cat /proc/sys/net/ipv6/conf/${link.ifname}/mtu`)),
      up: link.flags.includes('UP'),
      carrier: link.flags.includes('LOWER_UP'),
      carrierChanges: Number(network.run(`cat /sys/class/net/${link.ifname}/carrier_changes`)),
      loopback: link.flags.includes('LOOPBACK'),
      ethernet: link.link_type === 'ether',
      usesArp: !link.flags.includes('NOARP'),
      kind: link.linkinfo?.info_kind,
      master: indexOf(link.master) || undefined,
      maxQueues: { rx: link.num_rx_queues, tx: link.num_tx_queues },
      xdpPrograms: [],
    }));
    expect(expected.length).toBeGreaterThanOrEqual(5);
    expect(listInterfaces()).toEqual(expected);
    for (const link of expected)
      expect([getInterface(link.name), getInterface(link.index)]).toEqual([link, link]);
  });

  it.each(['absent0', 9999, '', 'veth-server\0', 'a-name-longer-than-any-interface'])(
    'answers a request for the interface %j with the names that exist',
    (name) => {
      const error = { code: 'ENODEV', message: expect.stringContaining(iface) };
      expect(() => getInterface(name)).toThrow(expect.objectContaining(error));
    },
  );

  it.each([
    ['IPv4', '-4'],
    ['IPv6', '-6'],
  ] as const)('lists the %s addresses as `ip address` does', (family, flag) =>
    // An address may stop being tentative between the two listings.
    vi.waitFor(() => {
      const expected = ip(`${flag} address`).flatMap(({ ifindex, addr_info }) =>
        addr_info.map(({ local, prefixlen, tentative }) => ({
          interfaceIndex: ifindex,
          address: local,
          prefixLength: prefixlen,
          tentative,
        })),
      );
      expect(expected.length).toBeGreaterThan(1);
      expect(listAddresses(family)).toEqual(expected);
    }, 10_000),
  );

  it('lists the main table as `ip route` does, with the first of several next hops', () => {
    change('ip route add default via 10.77.0.2', 'ip route del default');
    const expected = ip('route').map((route) => {
      const [destination, length = 32] = route.dst.replace('default', '0.0.0.0/0').split('/');
      const hop = route.nexthops?.[0] ?? route;
      return {
        type: route.type === 'unicast' ? 'unicast' : 'unreachable',
        destination,
        prefixLength: Number(length),
        interfaceIndex: indexOf(hop.dev),
        gateway: hop.gateway,
        source: route.prefsrc,
        metric: route.metric ?? 0,
        mtu: route.metrics?.[0].mtu,
      };
    });
    expect(expected).toHaveLength(9);
    expect(listRoutes()).toEqual(expected);
  });

  it('lists a table that takes many reads', async () => {
    const before = listRoutes().length;
    const batch = start(['ip', '-n', network.nearHost.namespace, '-batch', '-'], { stdio: 'pipe' });
    const prefixes = Array.from({ length: 3000 }, (_, n) => `10.90.${n >> 8}.${n & 255}`);
    onTestFinished(() => network.run('ip route flush root 10.90.0.0/16'));
    batch.child.stdin.end(prefixes.map((prefix) => `route add ${prefix} via 10.77.0.2\n`).join(''));
    await batch.succeeds();
    expect(listRoutes()).toHaveLength(before + 3000);
  });

  it.each(['10.77.0.2', '10.77.0.1', '10.77.0.255', '10.80.0.1', '10.80.1.1', '10.85.0.1', 'fd78::1'])(
    'finds the way to %s as `ip route get` does, policy rules included',
    (address) => {
      change('ip rule add to 10.85.0.0/16 table 9', 'ip rule del table 9');
      const [{ type, dev, gateway, prefsrc }] = ip(`route get ${address}`);
      expect(routeTo(address)).toMatchObject({
        type,
        interfaceIndex: indexOf(dev),
        gateway,
        source: prefsrc,
      });
    },
  );

  it.each(['192.0.2.1', '10.82.0.1', '10.83.0.1', '10.84.0.1', 'fd79::1'])(
    'finds no way to %s',
    (address) => {
      expect(routeTo(address)).toBeUndefined();
    },
  );

  it('finds the neighbours that `ip neighbour` lists', () => {
    onTestFinished(() => network.run(`ip neighbour flush dev ${iface} nud all`));
    for (const [n, state] of ['permanent', 'reachable', 'stale'].entries()) {
      network.run(`ip neighbour add 10.77.0.2${n} lladdr 02:00:00:00:00:0${n} nud ${state} dev ${iface}`);
    }
    network.run('ip neighbour replace 10.77.0.30 lladdr 02:00:00:00:00:30 dev spare-a');
    const interfaceIndex = indexOf(iface);
    const expected = ip(`-4 neighbour show nud all dev ${iface}`).map(({ dst, lladdr, state }) => ({
      interfaceIndex,
      address: dst,
      mac: lladdr,
      state: state[0].toLowerCase(),
    }));
    expect(expected.length).toBeGreaterThanOrEqual(3);
    for (const entry of expected) expect(findNeighbour(interfaceIndex, entry.address)).toEqual(entry);
    expect(findNeighbour(interfaceIndex, '10.77.0.30')).toBeUndefined();
  });

  it('has the kernel resolve a neighbour, and hears of its coming and going', async () => {
    const { onNeighbour } = watch();
    const heard = (mac) =>
      onNeighbour.mock.calls.some(([it]) => it.address === network.far && it.mac === mac);
    const [{ address: mac }] = JSON.parse(network.runFar(`ip -json link show ${network.farHost.iface}`));
    resolveNeighbour(indexOf(iface), network.far);
    await until(() => heard(mac));
    expect(ip(`neighbour show ${network.far}`)).toMatchObject([{ lladdr: mac }]);

    onNeighbour.mockClear();
    network.run(`ip neighbour del ${network.far} dev ${iface}`);
    await until(() => heard(undefined));
  });

  it("leaves an administrator's permanent entry as it is", () => {
    const entry = `10.77.0.40 dev ${iface}`;
    change(`ip neighbour add ${entry} lladdr 02:00:00:00:00:40`, `ip neighbour del ${entry}`);
    resolveNeighbour(indexOf(iface), '10.77.0.40');
    expect(ip(`neighbour show ${entry}`)).toMatchObject([{ state: ['PERMANENT'] }]);
  });

  it.each([
    [`ip link set ${iface} mtu 1400`, `ip link set ${iface} mtu 1500`],
    [`ip address add 10.79.0.1/24 dev ${iface}`, `ip address del 10.79.0.1/24 dev ${iface}`],
    ['ip route add 10.86.0.0/16 via 10.77.0.2', 'ip route del 10.86.0.0/16'],
  ])('hears of `%s`, unless it has stopped watching', async (command, undo) => {
    const [stopped, watching] = [watch(), watch()];
    stopped.watcher.close();
    change(command, undo);
    await until(() => watching.onChange.mock.calls.length > 0);
    expect(stopped.onChange).not.toHaveBeenCalled();
  });

  it('reads the driver and the queues in use as ethtool does', () => {
    expect(network.run(`ethtool -i ${iface}`)).toContain(`driver: ${driverOf(iface)}\n`);
    expect(queueCounts(iface)).toEqual({ rx: 4, tx: 4 });
    change(`ethtool -L ${iface} rx 2 tx 3`, `ethtool -L ${iface} rx 4 tx 4`);
    expect(queueCounts(iface)).toEqual({ rx: 2, tx: 3 });
    expect([driverOf('lo'), queueCounts('lo')]).toEqual([undefined, { rx: 1, tx: 1 }]);
  });

  it('reads the offloads as ethtool does', () => {
    change(
      `ethtool -K ${iface} gro on tx-udp-segmentation off`,
      `ethtool -K ${iface} gro off tx-udp-segmentation on`,
    );
    const [shown] = JSON.parse(network.run(`ethtool --json -k ${iface}`));
    const active = activeOffloads(iface);
    // ethtool shows the oldest offloads by names of its own.
    const sameName = Object.keys(shown).filter((name) =>
      /^(tx-(udp|gre|checksum-)|rx-(gro|udp|vlan-stag))/.test(name),
    );
    expect(sameName.filter((name) => active.has(name))).toEqual(
      sameName.filter((name) => shown[name].active),
    );
    expect(active).toContain('tx-checksum-ip-generic');
    expect(active).toContain('rx-gro');
    expect(active).not.toContain('tx-udp-segmentation');
  });

  it('tells which drivers have XDP of their own', () => {
    expect(xdpFeatures(indexOf(iface))).toMatchObject({
      native: true,
      zeroCopy: false,
      zeroCopyChecksum: false,
    });
    expect(xdpFeatures(indexOf('bridge0'))).toMatchObject({
      native: false,
      multiBuffer: false,
      zeroCopy: false,
    });
  });

  it('leaks no fd, whether a request succeeds or fails', () => {
    const before = readdirSync('/proc/self/fd').length;
    for (let round = 0; round < 100; round++) {
      listInterfaces();
      routeTo('192.0.2.1');
      activeOffloads('absent0');
      watchChanges({ onChange() {} }).close();
    }
    expect(readdirSync('/proc/self/fd')).toHaveLength(before);
  });
}

describeOnVeth("the host's network configuration", suite, { queues: 4, programs: ['ethtool'] });
