/** Whole frames between stations, each a `{ mac, address, port }`. */
import * as arp from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as udp from '../../src/udp/index.ts';

export function ipFrame(from, to, protocol, payload, { tags, ...fields } = {}) {
  const packet = ipv4.build({ source: from.address, destination: to.address, protocol, payload, ...fields });
  return eth.build({
    source: from.mac,
    destination: to.mac,
    tags,
    etherType: eth.TYPE_IPV4,
    payload: packet,
  });
}

export function udpDatagram(from, to, payload) {
  const addresses = { source: from.address, destination: to.address };
  return udp.build({ sourcePort: from.port, destinationPort: to.port, payload }, addresses);
}

export function udpFrame(from, to, payload, more) {
  return ipFrame(from, to, ipv4.PROTOCOL_UDP, udpDatagram(from, to, payload), more);
}

export function icmpFrame(from, to, message, more) {
  return ipFrame(from, to, ipv4.PROTOCOL_ICMP, ipv4.icmp.build(message), more);
}

export function fragmentFrames(from, to, protocol, payload, identification = 1, step = 1480) {
  return Array.from({ length: Math.ceil(payload.length / step) }, (_, index) => {
    const [start, end] = [index * step, (index + 1) * step];
    const fields = { identification, fragmentOffset: start, moreFragments: end < payload.length };
    return ipFrame(from, to, protocol, payload.subarray(start, end), fields);
  });
}

export function arpFrame(operation, from, to, { tags, frameSource = from.mac } = {}) {
  const payload = arp.build({
    operation,
    senderMac: from.mac,
    senderAddress: from.address,
    targetMac: operation === arp.REPLY ? to.mac : undefined,
    targetAddress: to.address,
  });
  const destination = operation === arp.REPLY ? to.mac : eth.BROADCAST_MAC;
  return eth.build({ source: frameSource, destination, tags, etherType: eth.TYPE_ARP, payload });
}

/** Every layer of a frame that it has. */
export function dissect(bytes) {
  const frame = eth.parse(bytes);
  if (frame.etherType === eth.TYPE_ARP) return { bytes, frame, arp: arp.parse(frame.payload) };
  const packet = frame.etherType === eth.TYPE_IPV4 ? ipv4.parse(frame.payload) : undefined;
  if (!packet || packet.moreFragments || packet.fragmentOffset > 0) return { bytes, frame, packet };
  if (packet.protocol === ipv4.PROTOCOL_ICMP)
    return { bytes, frame, packet, icmp: ipv4.icmp.parse(packet.payload) };
  return { bytes, frame, packet, datagram: udp.parse(packet.payload, packet) };
}
