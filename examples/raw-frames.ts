// Needs root. Asks an IPv4 neighbour for its MAC, with frames written to and read from the AF_XDP rings.
// Usage: raw-frames.ts IFACE [ADDRESS]
import * as arp from 'ringstack/arp';
import * as eth from 'ringstack/eth';
import { XskDevice } from 'ringstack/xsk';

const [iface, targetAddress = '10.77.0.2'] = process.argv.slice(2);
const device = await XskDevice.open({ iface });
device.claims.arpReplies(targetAddress);

const giveUp = setTimeout(() => {
  console.error(`${targetAddress} does not answer`);
  process.exitCode = 1;
  device.close();
}, 5000);

device.onReadable = () =>
  device.receive(({ offsets, lengths }) => {
    const frame = eth.parse(device.memory.subarray(offsets[0], offsets[0] + lengths[0]))!;
    console.log(`${targetAddress} is at ${arp.parse(frame.payload)?.senderMac} (${device.mode} mode)`);
    clearTimeout(giveUp);
    device.close();
  });

// With no sender address it is a probe (RFC 5227), which changes nobody's table.
const payload = arp.build({
  operation: arp.REQUEST,
  senderMac: device.mac,
  senderAddress: '0.0.0.0',
  targetAddress,
});
const request = eth.build({
  source: device.mac,
  destination: eth.BROADCAST_MAC,
  etherType: eth.TYPE_ARP,
  payload,
});
const at = device.reserve();
device.memory.set(request, at);
device.commit(at, request.length);
device.flush();
