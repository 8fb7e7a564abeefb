import { expect, it, onTestFinished } from 'vitest';
import { Stack } from '../../src/stack/index.ts';
import { XskDevice } from '../../src/xsk/index.ts';
import { describeOnVeth, expectDatagrams, pattern } from '../socket/network.ts';

describeOnVeth('a Stack on an XskDevice', (network) => {
  it("echoes the kernel's datagrams", async () => {
    const device = await XskDevice.open({ iface: network.iface });
    device.claims.address('10.77.0.9');
    const stack = new Stack(device, { address: '10.77.0.9/24', mac: device.mac, partialChecksums: true });
    onTestFinished(() => stack.close());
    const socket = stack.bind({ port: 7 });
    socket.onBatch = ({ count, bytes, offsets, lengths, peers }) => {
      for (let i = 0; i < count; i++) socket.send(peers[i], bytes, offsets[i], lengths[i]);
      socket.flush();
    };
    const far = await network.farSocket();
    const datagrams = [pattern(10), pattern(4000)];
    for (const data of datagrams) far.send(data, 7, '10.77.0.9');
    await expectDatagrams(far, datagrams);
    expect(stack.stats().counters.datagramsReassembled).toBe(1);
  });
});
