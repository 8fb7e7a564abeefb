/** In zero-copy mode the driver receives into our frames, so our faults become the whole interface's. */
import { expect, it } from 'vitest';
import { until } from '../socket/network.ts';
import { describeOnNic, doctorOn, expectEchoes, hasMode, linkIsUp, NICS, shell } from './nics.ts';

const XDP = { backend: 'xdp' };

/** Blocks the event loop while three times as many datagrams come as the smallest fill ring holds. */
function stallUnderFlood(network, { local }) {
  const flood = `exec 3>/dev/udp/${local.address}/${local.port}; for _ in {1..1500}; do echo >&3; done`;
  shell(network.farHost, `bash -c '${flood}'`);
}

// On the cable of NICS.virtio a sender waits for a stalled receiver, so the flood would never end.
for (const nic of [NICS.virtio4, NICS.igb].filter((nic) => hasMode(nic, 'zc'))) {
  describeOnNic(`auto on ${nic.driver}`, nic, (network) => {
    it('leaves the host its traffic while the process is stalled', async () => {
      expect(doctorOn(network.iface).driver.text).toMatch(/auto takes native/);
      const socket = await network.open({ ...XDP, ringScale: 0.125 });
      await linkIsUp(network);
      await expectEchoes(network, socket);
      stallUnderFlood(network, socket);
      expect(shell(network.farHost, `ping -c 1 -w 20 ${network.near}`)).toMatch(/1 received/);
      const { rxDropped, rxRingFull } = socket.stats().drops;
      expect(rxDropped + rxRingFull).toBeGreaterThan(0);
    });

    it('takes zero-copy where the host has no address, and hears small and full frames at once', async () => {
      shell(
        network.nearHost,
        `echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; ip address flush dev ${network.iface}`,
      );
      const socket = await network.open({ ...XDP, iface: network.iface, ownAddress: `${network.near}/24` });
      expect(socket.mode).toBe('zc');
      await linkIsUp(network);
      await expectEchoes(network, socket);
    });

    it('hears again after its fill ring has run dry', async () => {
      const own = { ...XDP, iface: network.iface, ownAddress: `${network.near}/24`, ringScale: 0.125 };
      const [flooded, socket] = [await network.open(own), await network.open(own)];
      await linkIsUp(network);
      await expectEchoes(network, socket);
      stallUnderFlood(network, flooded);
      // More than the ring holds, so the driver has taken frames again.
      const far = await network.farSocket();
      await until(() => (far.send('x', flooded.local.port, network.near), flooded.received.length > 600));
      await expectEchoes(network, socket);
    });

    it('hears again after the link has been down', async () => {
      const socket = await network.open({ ...XDP, iface: network.iface, ownAddress: `${network.near}/24` });
      shell(network.nearHost, `ip link set ${network.iface} down; ip link set ${network.iface} up`);
      await linkIsUp(network);
      await expectEchoes(network, socket);
    });
  });
}
