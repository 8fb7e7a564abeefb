// Builds a tagged UDP frame layer by layer, edits it in place, and reads it back.
import * as arp from 'ringstack/arp';
import { update } from 'ringstack/checksum';
import * as eth from 'ringstack/eth';
import * as ipv4 from 'ringstack/ipv4';
import * as udp from 'ringstack/udp';

const macs = { source: '02:00:00:00:00:01', destination: '02:00:00:00:00:02' };
const addresses = { source: '192.0.2.1', destination: '192.0.2.2' };

const datagram = udp.build(
  { sourcePort: 5000, destinationPort: 7, payload: Buffer.from('hello') },
  addresses,
);
const packet = ipv4.build({ ...addresses, protocol: ipv4.PROTOCOL_UDP, payload: datagram });
const frame = eth.build({ ...macs, tags: [{ id: 42 }], etherType: eth.TYPE_IPV4, payload: packet });

// The accessors work in place, and allocate nothing. Give the packet an identity, and mend its checksum.
const at = eth.headerLength(frame, 0);
const mended = update(ipv4.checksumField(frame, at), ipv4.identification(frame, at), 1234);
ipv4.setIdentification(frame, at, 1234);
ipv4.setChecksumField(frame, at, mended);

const parsed = ipv4.parse(eth.parse(frame)!.payload)!;
console.log(`packet ${parsed.identification} for ${parsed.destination} has a ${parsed.checksum} checksum`);
console.log(udp.parse(parsed.payload, parsed));

const question = {
  senderMac: macs.source,
  senderAddress: addresses.source,
  targetAddress: addresses.destination,
};
console.log(arp.parse(arp.build({ operation: arp.REQUEST, ...question })));
