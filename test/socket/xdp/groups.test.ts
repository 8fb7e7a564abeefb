/** Which of a group's frames an xdp socket takes, and how its firewall judges them. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { Firewall } from '../../../src/filter/index.ts';
import { udpFrame as ipv6Frame } from '../../stack/ipv6-host.ts';
import { udpFrame as ipv4Frame } from '../../support/frames.ts';
import { describeOnIpv6Veth, expectDatagrams, pattern } from '../network.ts';
import { farWire } from './wire.ts';

const PORT = 7000;

describeOnIpv6Veth('groups on xdp', (network) => {
  const isIpv6 = (group) => group.includes(':');
  const via = (group) => (isIpv6(group) ? `::%${network.iface}` : '10.77.0.1');

  async function member(groups, options) {
    const socket = await network.open({ backend: 'xdp', iface: network.iface, port: PORT, ...options });
    for (const group of groups) socket.multicast.setMembership({ group, via: via(group) }, true);
    return socket;
  }

  async function hostMember(groups, options) {
    const socket = createSocket({ type: isIpv6(groups[0]) ? 'udp6' : 'udp4', ...options });
    onTestFinished(() => socket[Symbol.asyncDispose]());
    await once(socket.bind(PORT), 'listening');
    for (const group of groups) socket.addMembership(group, via(group));
    const received = [];
    return Object.assign(
      socket.on('message', (data) => received.push({ data })),
      { received },
    );
  }

  /** Each group ends in 7. */
  function frame(wire, group, data, more) {
    const [build, address, mac] = isIpv6(group)
      ? [ipv6Frame, 'fd77::2', '33:33:00:00:00:07']
      : [ipv4Frame, '10.77.0.2', '01:00:5e:00:00:07'];
    return build({ ...wire.station, address }, { mac, address: group, port: PORT }, data, more);
  }

  it.each([
    ['0.0.0.0', '238.0.0.7', '239.0.0.7'],
    ['::', '238.0.0.7', '239.0.0.7'],
    ['::', 'ff12::7', 'ff15::7'],
  ])('on %s, drops %s by its rule beside another member, who still hears it', async (address, ...groups) => {
    const wire = await farWire(network);
    const firewall = new Firewall(`allow udp to ${groups[1]}; drop`);
    const socket = await member(groups, { address, reuseAddress: true, firewall });
    const other = await hostMember(groups, { reuseAddr: true });
    wire.send(frame(wire, groups[0], pattern(1)), frame(wire, groups[1], pattern(2)));
    await expectDatagrams(other, [pattern(1), pattern(2)]);
    await expectDatagrams(socket, [pattern(2)]);
    expect(firewall.counters().map(({ packets }) => packets)).toEqual([1, 1]);
  });

  it.each(['239.0.0.7', 'ff15::7'])('hears nothing of %s in a VLAN', async (group) => {
    const wire = await farWire(network);
    const socket = await member([group], { address: '::' });
    wire.send(frame(wire, group, pattern(1), { tags: [{ id: 5 }] }), frame(wire, group, pattern(2)));
    await expectDatagrams(socket, [pattern(2)]);
    expect(socket.stats().counters.receivedViaKernel).toBe(0);
  });

  it('hears nothing from the link in an interface-local group', async () => {
    const wire = await farWire(network);
    const socket = await member(['ff11::7', 'ff12::7'], { address: '::' });
    wire.send(frame(wire, 'ff11::7', pattern(1)), frame(wire, 'ff12::7', pattern(2)));
    await expectDatagrams(socket, [pattern(2)]);
  });

  it('leaves an IPv4 group to the host with ipv6Only', async () => {
    const wire = await farWire(network);
    await member(['239.0.0.7'], { address: '::', ipv6Only: true });
    const other = await hostMember(['239.0.0.7']);
    wire.send(frame(wire, '239.0.0.7', pattern(1)));
    await expectDatagrams(other, [pattern(1)]);
  });
});
