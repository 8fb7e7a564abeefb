/** veth hands an unfinished checksum on as trusted. With its offloads off, one kernel finishes it and the other checks. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { scratchFolder, start } from '../../support/programs.ts';
import { udpFrame } from '../../support/frames.ts';
import { describeOnVeth, expectDatagrams, pattern, put, until } from '../network.ts';
import {
  addIpv6,
  expectRoundTrips,
  FAMILIES,
  farChecksumErrors,
  setMtu,
  summingToZero,
} from './large-and-offloaded.ts';
import { farWire } from './wire.ts';

const OFFLOAD = { backend: 'xdp', checksum: 'offload' };
const FIELDS = ['udp.length', 'udp.checksum', 'udp.checksum.status'].flatMap((name) => ['-e', name]);
const VERDICTS = ['-n', '-o', 'udp.check_checksum:true', '-T', 'fields', ...FIELDS];
const scratch = scratchFolder();

function suite(network) {
  const setOffload = (state) => network.run(`ethtool -K ${network.iface} tx ${state}`);
  beforeAll(() => {
    addIpv6(network);
    setOffload('off');
    network.runFar('ethtool -K veth-client rx off tx off');
  });

  it.each(FAMILIES)(
    'is right over $family at every length, in one buffer and in several',
    async ({ near, far, headers }) => {
      onTestFinished(() => setMtu(network, 1500));
      for (const [mtu, sizes] of [
        [1500, [0, 1, 17, 18, 19, 1001]],
        [9000, [3, 4009, 4010, 4011, 4030, 4031, 8083, 8103]],
      ]) {
        setMtu(network, mtu);
        const socket = await network.open({ ...OFFLOAD, address: near, xdpMode: 'skb' });
        await expectRoundTrips(network, socket, far, [...sizes, mtu - headers - 1, mtu - headers]);
        socket.close();
      }
    },
  );

  it('leaves the sum to the link, unless the frame is padded', async () => {
    setOffload('on');
    onTestFinished(() => setOffload('off'));
    const socket = await network.open(OFFLOAD);
    const wire = await farWire(network);
    wire.device.claims.port(network.far, 9000);
    for (const size of [17, 18]) await put(socket, socket.peer(network.far, 9000), pattern(size));
    socket.flush();
    await until(() => wire.received.length === 2);
    expect(wire.received.map(({ datagram }) => datagram.checksum)).toEqual(['good', 'partial']);
  });

  it('gives tshark good checksums on the wire and in a capture, with tags, fragments and a sum of zero', async () => {
    const filter = ['-Y', 'udp && !icmp && !icmpv6 && (ip.src == 10.77.0.1 || ipv6.src == fd77::1)'];
    const live = start(['tshark', '-l', '-i', 'veth-client', ...filter, ...VERDICTS], {
      host: network.farHost,
      env: { TMPDIR: scratch },
    });
    await live.prints(/Capture started/, 'stderr');
    const pcap = join(scratch, 'offload.pcap');
    const options = { ...OFFLOAD, pcap, qdisc: { type: 'fifo' } };
    for (const { near, far: address } of FAMILIES) {
      const socket = await network.open({ ...options, address: near });
      const far = await network.farSocket({ address });
      const peer = socket.peer(address, far.port);
      const datagrams = [summingToZero(socket.local, peer), pattern(33), pattern(4001)];
      for (const data of datagrams) socket.send(peer, data, 0, data.length);
      socket.flush();
      await expectDatagrams(far, datagrams);
    }

    const socket = await network.open(options);
    const far = await network.farSocket();
    const wire = await farWire(network);
    // A kernel takes VLAN 0 as its own, and so checks these too.
    const tag = { type: 0x8100, id: 0, priority: 1 };
    for (const tags of [[tag], [{ ...tag, type: 0x88a8 }, tag]])
      wire.send(
        udpFrame({ ...wire.station, port: far.port }, wire.stationOf(socket), pattern(50 + tags.length), {
          tags,
        }),
      );
    await until(() => socket.received.length === 2);
    wire.device.close();
    for (const { peer, data } of socket.received) await put(socket, peer, data);
    socket.flush();
    await expectDatagrams(far, [pattern(51), pattern(52)]);
    expect(farChecksumErrors(network)).toBe(0);

    await live.prints(/^60\t.*\n/m);
    const good = (length, checksum = '0x\\w+') => `${length}\t${checksum}\t1\n`;
    expect(live.stdout).toMatch(
      new RegExp(`^(${good(30, '0xffff')}${good(41)}${good(4009)}){2}${good(59)}${good(60)}$`),
    );
    expect(
      execFileSync('tshark', ['-r', pcap, ...filter, ...VERDICTS], { encoding: 'utf8', stdio: 'pipe' }),
    ).toBe(live.stdout);
  });
}

describeOnVeth('checksum offload', suite, { programs: ['ethtool', 'tshark'], queues: 2 });
