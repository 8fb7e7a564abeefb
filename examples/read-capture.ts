// Builds a capture, then lists its UDP datagrams. Give it a path to list a capture of your own.
import * as ipv4 from 'ringstack/ipv4';
import * as pcap from 'ringstack/pcap';
import * as udp from 'ringstack/udp';

const ends = { source: '192.0.2.1', destination: '192.0.2.2' };
const payload = udp.build({ sourcePort: 5000, destinationPort: 7, payload: Buffer.from('hello') }, ends);
const data = ipv4.build({ ...ends, protocol: ipv4.PROTOCOL_UDP, payload });
const sample = pcap.build([{ time: new Date(), data }], { linkType: pcap.LINK_RAW });

for await (const record of pcap.read(process.argv[2] ?? sample)) {
  const ip = pcap.ipPacket(record);
  const packet = ip?.version === 4 ? ipv4.parse(ip.bytes) : undefined;
  if (packet?.protocol !== ipv4.PROTOCOL_UDP || packet.fragmentOffset > 0) continue;
  const datagram = udp.parse(packet.payload, packet);
  if (datagram) console.log(record.time, packet.source, datagram.destinationPort, datagram.payload.length);
}
