/** The layers that `dissect` gives. */
import type { ArpMessage } from '../arp/index.ts';
import type { Missing } from '../common/codec.ts';
import type { EthernetFrame, VlanTag } from '../eth/index.ts';
import type { IcmpMessage } from '../ipv4/icmp.ts';
import type { Ipv4Packet } from '../ipv4/packet.ts';
import type { Ipv6Packet } from '../ipv6/packet.ts';
import type { PartialTcpSegment } from '../tcp/segment.ts';
import type { ParsedDatagram } from '../udp/datagram.ts';

type Checked = { checksum: 'good' | 'bad' | 'unchecked' };
type Named<Name, Fields> = { name: Name; payload: Uint8Array } & Fields;

/** A header around or between IP packets. */
export type LinkLayer =
  | Named<'eth', EthernetFrame>
  // A tag that is not one of an Ethernet header's first two.
  | Named<'vlan', Omit<VlanTag, 'type'> & { etherType: number }>
  | Named<'llc', { dsap: number; ssap: number; control: number; oui?: number; etherType?: number }>
  | Named<'mpls', { label: number; trafficClass: number; bottom: boolean; ttl: number }>
  | Named<'pppoe', { code: number; sessionId: number }>
  | Named<'ppp', { protocol: number }>
  | Named<'hdlc', { etherType: number }>
  | Named<'gre', { version: number; etherType: number; key?: number; sequenceNumber?: number }>
  | Named<'vxlan', { vni: number }>
  | Named<'geneve', { vni: number; etherType: number }>
  | Named<'erspan', { sessionId: number }>
  | Named<'ah', { protocol: number; spi: number; sequenceNumber: number }>
  | Named<
      'sll',
      {
        packetType: number;
        hardwareType: number;
        address: string;
        etherType: number;
        interfaceIndex?: number;
      }
    >
  | Named<'loopback', { family: number }>
  | Named<'nflog', { family: number; group: number }>
  | Named<'pflog', { family: number; action: number }>
  | Named<'radiotap', object>
  | Named<'wlan', { type: number; subtype: number; receiver: string; transmitter?: string }>;

/**
 * One header of a packet. Its `name` tells which other fields it has. Where a module has that name, they are what its
 * `parse` gives with `{ partial: true }`.
 */
export type Layer =
  | LinkLayer
  | ({ name: 'arp' } & Pick<ArpMessage, 'operation'> & Partial<ArpMessage> & Missing)
  | Named<'ipv4', Ipv4Packet & Checked & Missing>
  | Named<'ipv6', Ipv6Packet & Missing>
  | Named<'icmp', IcmpMessage & Checked & Missing>
  | Named<'icmpv6', IcmpMessage & Checked & Missing>
  | Named<'udp', ParsedDatagram & Missing>
  | Named<'tcp', PartialTcpSegment & Missing>;

export type LayerOf<Name extends Layer['name']> = Extract<Layer, { name: Name }>;
