/** A whole frame from a list of layers. */
import * as arp from '../arp/index.ts';
import { invalidArgument } from '../common/arguments.ts';
import { EMPTY } from '../common/bytes.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/index.ts';
import type { Addresses } from '../ipv6/carrier.ts';
import * as ipv6 from '../ipv6/index.ts';
import * as tcp from '../tcp/index.ts';
import * as udp from '../udp/index.ts';

/** A layer's fields, of which `Filled` may be left out. */
type Init<Name, Fields, Filled extends keyof Fields = never> = { name: Name } & Omit<Fields, Filled> &
  Partial<Pick<Fields, Filled>>;

/** One layer for `build`: a `name`, and the fields that the `build` of that layer's module takes. */
export type LayerInit =
  | Init<'eth', eth.EthernetFrameInit, 'etherType' | 'payload'>
  | Init<'arp', arp.ArpMessageInit>
  | Init<'ipv4', ipv4.Ipv4PacketInit, 'protocol' | 'payload'>
  | Init<'ipv6', ipv6.Ipv6PacketInit, 'protocol' | 'payload'>
  | Init<'icmp', ipv4.icmp.IcmpMessageInit, 'payload'>
  | Init<'icmpv6', ipv4.icmp.IcmpMessageInit, 'payload'>
  | Init<'udp', udp.UdpDatagramInit, 'payload'>
  | Init<'tcp', tcp.TcpSegmentInit>;

const ETHER_TYPES: Record<string, number> = { ipv4: eth.TYPE_IPV4, arp: eth.TYPE_ARP, ipv6: eth.TYPE_IPV6 };
const PROTOCOLS: Record<string, number> = { icmp: 1, ipv4: 4, tcp: 6, udp: 17, ipv6: 41, icmpv6: 58 };

function buildLayer(layer: LayerInit, payload: Uint8Array, next: string, addresses: Addresses): Uint8Array {
  switch (layer.name) {
    case 'eth':
      return eth.build({ ...layer, etherType: layer.etherType ?? ETHER_TYPES[next], payload });
    case 'arp':
      return arp.build(layer);
    case 'ipv4':
      return ipv4.build({ ...layer, protocol: layer.protocol ?? PROTOCOLS[next], payload });
    case 'ipv6':
      return ipv6.build({ ...layer, protocol: layer.protocol ?? PROTOCOLS[next], payload });
    case 'icmp':
      return ipv4.icmp.build({ ...layer, payload });
    case 'icmpv6':
      return ipv6.icmp.build({ ...layer, payload }, addresses);
    case 'udp':
      return udp.build({ ...layer, payload }, addresses);
    case 'tcp':
      return tcp.build({ ...layer, payload }, addresses);
    default:
      throw invalidArgument('a layer', 'one that can be built', layer);
  }
}

/** A frame from its layers, outermost first. */
export function build(layers: readonly LayerInit[]): Uint8Array {
  const last = layers.at(-1) as { payload?: Uint8Array };
  return layers.reduceRight((payload, layer, index) => {
    const ip = layers.slice(0, index).findLast((each) => each.name === 'ipv4' || each.name === 'ipv6');
    return buildLayer(layer, payload, layers[index + 1]?.name, ip!);
  }, last.payload ?? EMPTY);
}
