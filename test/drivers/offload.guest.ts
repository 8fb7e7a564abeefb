/** Jumbo frames and checksum offload on emulated NICs, or their refusal. The far kernel checks every sum itself. */
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, it } from 'vitest';
import { addIpv6, expectRoundTrips, FAMILIES, setMtu } from '../socket/xdp/large-and-offloaded.ts';
import { describeOnNic, doctorOn, hasMode, isLinuxAtLeast, linkIsUp, NICS } from './nics.ts';

const XDP = { backend: 'xdp' };

async function expectBothFamilies(network, options, mtu) {
  for (const { near, far, headers } of FAMILIES) {
    const socket = await network.open({ ...options, address: near });
    await linkIsUp(network);
    // Neighbours are found first, since a link that was reset may lose the first questions.
    network.runFar(`ping -c 1 -w 30 ${near}`);
    // The socket has yet to hear that the carrier is back.
    await sleep(500);
    await expectRoundTrips(network, socket, far, [0, 1, 1001, mtu - headers - 1, mtu - headers]);
  }
}

function prepare(network, nic, mtu) {
  beforeAll(async () => {
    setMtu(network, mtu);
    if (nic !== NICS.virtio) network.runFar(`ethtool -K ${network.farHost.iface} rx off`);
    await linkIsUp(network);
    addIpv6(network);
  });
}

for (const nic of [NICS.virtio, NICS.igb, NICS.e1000e]) {
  const offloads = isLinuxAtLeast('6.8') && nic !== NICS.virtio;
  const OFFLOAD = { ...XDP, checksum: 'offload' };

  describeOnNic(`checksum offload on ${nic.driver}`, nic, (network) => {
    prepare(network, nic, 1500);
    it(offloads ? 'works' : 'is refused', async () => {
      expect(doctorOn(network.iface).checksums.text).toMatch(offloads ? /^offload in .*skb/ : /^no offload/);
      await expect(network.open({ ...OFFLOAD, xdpMode: 'zc' })).rejects.toThrow(
        /cannot have checksum offload/,
      );
      if (offloads) await expectBothFamilies(network, OFFLOAD, 1500);
      else await expect(network.open(OFFLOAD)).rejects.toThrow(/checksum offload.*(Linux 6\.8|virtio_net)/);
    });
  });

  describeOnNic(`jumbo frames on ${nic.driver}`, nic, (network) => {
    prepare(network, nic, 9000);
    const works = isLinuxAtLeast('6.6');
    it(works ? 'works' : 'is refused', async () => {
      expect(doctorOn(network.iface).mtu.level === 'problem').toBe(!works);
      if (!works || hasMode(nic, 'zc'))
        await expect(network.open({ ...XDP, xdpMode: works ? 'zc' : 'auto' })).rejects.toThrow(
          /the limit is 3818/,
        );
      if (works) await expectBothFamilies(network, offloads ? OFFLOAD : XDP, 9000);
    });
  });
}
