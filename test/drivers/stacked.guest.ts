/** Devices that sit on another. */
import { expect, it } from 'vitest';
import { describeOnLink } from '../socket/network.ts';
import { describeOnNic, doctorOn, expectEchoes, linkIsUp, NICS, shell } from './nics.ts';

const XDP = { backend: 'xdp' };
const KINDS = {
  bond: (nic) => ['ip link add name top type bond mode active-backup', `ip link set ${nic} down master top`],
  bridge: (nic) => ['ip link add name top type bridge', `ip link set ${nic} master top`],
  VLAN: (nic) => [`ip link add link ${nic} name top type vlan id 7`],
  macvlan: (nic) => [
    `ip link add link ${nic} name top type macvlan mode bridge`,
    `echo 1 >/proc/sys/net/ipv4/conf/${nic}/arp_ignore`,
  ],
};

function suite(network) {
  it('works in skb mode, as the doctor foresees', async () => {
    expect(doctorOn(network.iface).driver).toMatchObject({
      level: 'warning',
      text: expect.stringMatching(/skb mode/),
    });
    const socket = await network.open(XDP);
    expect(socket.mode).toBe('skb');
    await linkIsUp(network);
    await expectEchoes(network, socket);
    expect(socket.stats().counters).toMatchObject({ sentViaKernel: 0, receivedViaKernel: 0 });
  });

  it.each(['native', 'zc'])('refuses %s mode, with the remedy', async (xdpMode) => {
    await expect(network.open({ ...XDP, xdpMode })).rejects.toThrow(/use the auto or skb mode/);
  });
}

/** A veth peer leaves its checksums unfinished, and the device above must know to expect that. */
function onVeth(lab, stack) {
  const pair = lab.pair();
  for (const host of Object.values(pair)) {
    const { iface, address } = host;
    const made = [`ip address flush dev ${iface}`, ...stack(iface), `ip link set ${iface} up`];
    shell(host, ...made, `ip address add ${address}/24 dev top`, 'ip link set top up');
    host.iface = 'top';
  }
  return pair;
}

for (const [kind, stack] of Object.entries(KINDS)) {
  describeOnNic(`${kind} on virtio-net`, NICS.virtio4, suite, { stack });
  describeOnLink(`${kind} on veth`, suite, { iface: 'top', connect: (lab) => onVeth(lab, stack) });
}

describeOnLink(
  'macvlan whose NIC answers ARP for it',
  (network) => {
    it('works, and the doctor has the remedy', async () => {
      await expectEchoes(network, await network.open(XDP));
      shell(network.nearHost, doctorOn('top').link.remedy.replaceAll('`', ''));
      expect(doctorOn('top').link.level).toBe('ok');
    });
  },
  { iface: 'top', connect: (lab) => onVeth(lab, (nic) => KINDS.macvlan(nic).slice(0, 1)) },
);
