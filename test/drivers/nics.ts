/** Suites on the guest's NICs. */
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { release } from 'node:os';
import { afterAll, beforeAll, describe, it } from 'vitest';
import { checkLink, surveyLinks } from '../../src/cli/doctor/link.ts';
import { surveyMachine } from '../../src/cli/doctor/machine.ts';
import { getInterface } from '../../src/linux/interfaces.ts';
import { xdpFeatures } from '../../src/linux/xdp-features.ts';
import { describeOnLink, enter, expectDatagrams, pattern, put, until } from '../socket/network.ts';

/** `pair` is the guest's name for it. `since` has the first Linux on which each mode must work. */
const VIRTIO = { driver: 'virtio-net', since: { skb: '0', native: '0', zc: '6.14' } };
const IGB = { driver: 'igb', pair: 'igb', since: { skb: '0', native: '0', zc: '6.14' } };
export const NICS = {
  virtio: { ...VIRTIO, pair: 'virtio', queues: 1 },
  virtio4: { ...VIRTIO, pair: 'virtio-mq', queues: 4 },
  igb: { ...IGB, queues: 1 },
  igb4: { ...IGB, queues: 4 },
  e1000e: { driver: 'e1000e', pair: 'e1000e', queues: 1, since: { skb: '0' } },
};

export const nameOf = ({ driver, queues }) => `${driver}, ${queues} ${queues === 1 ? 'queue' : 'queues'}`;

const isPresent = ({ pair }) => existsSync(`/sys/class/net/${pair}-a`);

export const isLinuxAtLeast = (version) => release().localeCompare(version, 'en', { numeric: true }) >= 0;

/** A mode that the driver has gained since `NICS` was written is tested too. */
export function hasMode(nic, mode) {
  if (mode in nic.since && isLinuxAtLeast(nic.since[mode])) return true;
  const features = isPresent(nic) ? xdpFeatures(getInterface(`${nic.pair}-a`).index) : undefined;
  return (mode === 'zc' ? features?.zeroCopy : features?.native) ?? false;
}

/** Runs shell commands in the namespace of `host`, in one process, since each costs much here. */
export function shell(host, ...commands) {
  const command = ['netns', 'exec', host.namespace, 'sh', '-ec', commands.join('\n')];
  return execFileSync('ip', command, { encoding: 'utf8', stdio: 'pipe', timeout: 60_000 });
}

/** Waits until both ends have a carrier. Attaching a program resets some links. */
export function linkIsUp({ nearHost, farHost }) {
  const hasCarrier = (host) => {
    const leave = enter(host);
    try {
      return getInterface(host.iface).carrier;
    } finally {
      leave();
    }
  };
  return until(() => [nearHost, farHost].every(hasCarrier));
}

/**
 * As `describeOnVeth`, on a pair of NICs. `stack` may put another device on each: it is given the NIC's name,
 * and returns the commands that make the device `top`.
 */
export function describeOnNic(name, nic, body, { stack } = {}) {
  if (!isPresent(nic)) {
    return describe(name, () => it('runs', (context) => context.skip(`this machine has no ${nic.pair}-a`)));
  }
  const hosts = [];
  function addHost(lab, device, address, queues) {
    const host = { namespace: lab.addNamespace(), iface: stack ? 'top' : device, device, address };
    execFileSync('ip', ['link', 'set', device, 'netns', host.namespace]);
    hosts.push(host);
    shell(
      host,
      'echo 0 >/proc/sys/net/ipv4/icmp_ratemask',
      // The kernel frees the last suite's queues late, and until then refuses to lower their number.
      ...(nic.pair === 'e1000e' ? [] : [`until ethtool -L ${device} combined ${queues}; do sleep 0.1; done`]),
      // QEMU's igb offers to cut up UDP GSO sends, and does not.
      ...(nic.pair === 'igb' ? [`ethtool -K ${device} tx-udp-segmentation off`] : []),
      ...(stack ? [...stack(device), `ip link set ${device} up`] : []),
      `ip address add ${address}/24 broadcast + dev ${host.iface}`,
      `ip link set ${host.iface} up`,
    );
    return host;
  }
  const connect = (lab) => ({
    server: addHost(lab, `${nic.pair}-a`, '10.77.0.1', nic.queues),
    // With one queue the far end sees what we send in the order that we sent it.
    client: addHost(lab, `${nic.pair}-b`, '10.77.0.2', 1),
  });
  const suite = (network) => {
    network.queues = nic.queues;
    beforeAll(() => linkIsUp(network));
    // A namespace that is deleted gives its NICs back too, but only some time later.
    afterAll(() => {
      for (const host of hosts) {
        shell(host, stack ? 'ip link delete top' : '', `ip link set ${host.device} netns 1 mtu 1500`);
      }
    });
    body(network);
  };
  describeOnLink(name, suite, { iface: stack ? 'top' : `${nic.pair}-a`, connect });
}

/** Sends each size from the far end, and back. */
export async function expectEchoes(network, socket, sizes = [9, 1472]) {
  const far = await network.farSocket();
  const datagrams = sizes.map((size) => pattern(size));
  socket.received.length = 0;
  for (const data of datagrams) far.send(data, socket.local.port, socket.local.address);
  await expectDatagrams(socket, datagrams);
  for (const { peer, data } of socket.received) await put(socket, peer, data);
  socket.flush();
  await expectDatagrams(far, datagrams);
}

/** What `ringstack doctor` finds for an interface. */
export const doctorOn = (iface) => checkLink(surveyLinks(iface)[0], surveyMachine());
