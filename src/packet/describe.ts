/** A packet as one line of text, in the manner of `tcpdump -n -t -S`. */
import * as arp from '../arp/index.ts';
import { hasMoreFragments } from '../ipv6/carrier.ts';
import * as ipv6 from '../ipv6/index.ts';
import * as tcp from '../tcp/index.ts';
import { type CapturedPacket, dissect, type Dissection, fragmentOffsetOf } from './dissect.ts';
import type { Layer, LayerOf } from './layers.ts';

type IpLayer = LayerOf<'ipv4' | 'ipv6'>;

/** From `FIN`, the lowest bit. */
const TCP_FLAGS = 'FSRP.UEWe';

/** By type, or by type and code. */
const ICMP_NAMES: Partial<Record<string, string>> = {
  0: 'echo reply',
  3: 'unreachable',
  '3/0': 'net unreachable',
  '3/1': 'host unreachable',
  '3/2': 'protocol unreachable',
  '3/3': 'port unreachable',
  '3/4': 'need to frag',
  5: 'redirect',
  8: 'echo request',
  11: 'time exceeded',
  12: 'parameter problem',
};
const ICMPV6_NAMES: Partial<Record<string, string>> = {
  1: 'unreachable',
  '1/4': 'port unreachable',
  2: 'packet too big',
  3: 'time exceeded',
  4: 'parameter problem',
  128: 'echo request',
  129: 'echo reply',
  130: 'multicast listener query',
  131: 'multicast listener report',
  133: 'router solicitation',
  134: 'router advertisement',
  135: 'neighbor solicitation',
  136: 'neighbor advertisement',
  137: 'redirect',
  143: 'multicast listener report v2',
};

const hex = (value: number, digits: number): string => `0x${value.toString(16).padStart(digits, '0')}`;
const list = (...parts: (string | false | undefined)[]): string => parts.filter(Boolean).join(', ');
const field = (name: string, value: number | undefined): string | false =>
  value !== undefined && `${name} ${value}`;

function describeOptions(bytes: Uint8Array): string {
  const options = tcp.parseOptions(bytes);
  if (!options) return 'unreadable';
  const { maxSegmentSize, sackPermitted, timestamps, windowScale, sack, others = [] } = options;
  const parts = [
    field('mss', maxSegmentSize),
    sackPermitted && 'sackOK',
    timestamps && `TS val ${timestamps.value} ecr ${timestamps.echo}`,
    field('wscale', windowScale),
    sack && `sack ${sack.length} ${sack.map(([left, right]) => `{${left}:${right}}`).join('')}`,
    ...others.map(({ type }) => `unknown-${type}`),
  ];
  return parts.filter(Boolean).join(',');
}

function describeTcp(segment: LayerOf<'tcp'>, length: number): string {
  const { flags, sequenceNumber = 0, options } = segment;
  if (flags === undefined) return 'TCP';
  const letters = [...TCP_FLAGS].filter((_, bit) => flags & (1 << bit)).join('');
  return list(
    `Flags [${letters || 'none'}]`,
    `seq ${sequenceNumber}${length > 0 ? `:${(sequenceNumber + length) >>> 0}` : ''}`,
    (flags & tcp.ACK) !== 0 && `ack ${segment.acknowledgmentNumber}`,
    field('win', segment.window),
    (flags & tcp.URG) !== 0 && field('urg', segment.urgentPointer),
    options.length > 0 && `options [${describeOptions(options)}]`,
    `length ${length}`,
  );
}

function describeIcmp({ name, type, code, rest, payload, missing }: LayerOf<'icmp' | 'icmpv6'>): string {
  const names = name === 'icmp' ? ICMP_NAMES : ICMPV6_NAMES;
  const what = names[`${type}/${code}`] ?? list(names[type] ?? `type ${type}`, code > 0 && `code ${code}`);
  const hasTarget = /^neighbor/.test(what) && payload.length >= ipv6.ADDRESS_LENGTH;
  return list(
    name === 'icmp' ? `ICMP ${what}` : `ICMP6, ${what}`,
    what.startsWith('echo') && `id ${rest >>> 16}, seq ${rest & 0xffff}`,
    (what === 'need to frag' || what === 'packet too big') && `mtu ${rest}`,
    hasTarget && `${what.endsWith('solicitation') ? 'who has' : 'tgt is'} ${ipv6.formatAddress(payload)}`,
    `length ${ipv6.icmp.HEADER_LENGTH + payload.length + missing}`,
  );
}

function describeArp({
  operation,
  senderMac = '?',
  senderAddress = '?',
  targetAddress = '?',
}: LayerOf<'arp'>): string {
  if (operation === arp.REQUEST) return `ARP, Request who-has ${targetAddress} tell ${senderAddress}`;
  return operation === arp.REPLY
    ? `ARP, Reply ${senderAddress} is-at ${senderMac}`
    : `ARP, operation ${operation}`;
}

function describeIp(packet: IpLayer, inner: Layer[]): string {
  const next = inner.find(({ name }) => name !== 'ah');
  const hasPorts = next?.name === 'udp' || next?.name === 'tcp';
  const source = hasPorts ? `${packet.source}.${next.sourcePort}` : packet.source;
  const destination = hasPorts ? `${packet.destination}.${next.destinationPort}` : packet.destination;
  const offset = fragmentOffsetOf(packet);
  const length = packet.payload.length + packet.missing;
  const fragment = offset > 0 || hasMoreFragments(packet) ? ` frag (${offset}|${length})` : '';
  const rest = inner.length === 0 ? ` protocol ${packet.protocol}, length ${length}` : '';
  return `${packet.name === 'ipv4' ? 'IP' : 'IP6'} ${source} > ${destination}:${fragment}${rest}`;
}

/** Empty for a header that says nothing that the next one does not. */
function describeLayer(layer: Layer, outer: Layer | undefined, inner: Layer[]): string {
  const isLast = inner.length === 0;
  switch (layer.name) {
    case 'eth': {
      const type = layer.etherType > 1500 ? `ethertype ${hex(layer.etherType, 4)}` : '802.3';
      const isAlone = isLast || (inner.length === 1 && inner[0].name === 'llc');
      return list(
        ...layer.tags.map(({ id }) => `vlan ${id}`),
        isAlone && `${layer.source} > ${layer.destination}, ${type}`,
      );
    }
    case 'arp':
      return describeArp(layer);
    case 'ipv4':
    case 'ipv6':
      return describeIp(layer, inner);
    case 'icmp':
    case 'icmpv6':
      return describeIcmp(layer);
    case 'udp':
      return isLast ? `UDP, length ${layer.payload.length + layer.missing}` : '';
    case 'tcp': {
      const { payload } = outer as { payload: Uint8Array };
      return describeTcp(layer, payload.length + layer.missing - tcp.headerLength(payload, 0));
    }
    case 'vlan':
      return `vlan ${layer.id}`;
    case 'mpls':
      return `MPLS (label ${layer.label}, tc ${layer.trafficClass}, ttl ${layer.ttl})`;
    case 'pppoe':
      return list(`PPPoE [ses ${hex(layer.sessionId, 1)}]`, layer.code > 0 && `code ${hex(layer.code, 2)}`);
    case 'gre':
      return list(
        `GREv${layer.version}`,
        field('key', layer.key),
        isLast && `ethertype ${hex(layer.etherType, 4)}`,
      );
    case 'vxlan':
      return `VXLAN, vni ${layer.vni}`;
    case 'geneve':
      return `Geneve, vni ${layer.vni}`;
    case 'erspan':
      return `ERSPAN, session ${layer.sessionId}`;
    case 'ah':
      return `AH (spi ${hex(layer.spi, 8)}, seq ${layer.sequenceNumber})`;
    case 'ppp':
      return isLast ? `PPP, protocol ${hex(layer.protocol, 4)}` : '';
    case 'llc':
      return isLast ? `LLC, dsap ${hex(layer.dsap, 2)}, ssap ${hex(layer.ssap, 2)}` : '';
    case 'wlan':
      return isLast
        ? `${layer.transmitter ?? '?'} > ${layer.receiver}, 802.11 type ${layer.type}, subtype ${layer.subtype}`
        : '';
    default:
      return isLast ? list(layer.name, 'etherType' in layer && `ethertype ${hex(layer.etherType, 4)}`) : '';
  }
}

/**
 * One line about a packet, or about what `dissect` gave, as tcpdump prints it. The wording is for people, and may change.
 *
 * @example
 * describe(record); // 'IP 192.0.2.1.5000 > 192.0.2.2.7: UDP, length 5'
 */
export function describe(packet: CapturedPacket | Dissection): string {
  const { layers, truncated } =
    'layers' in Object(packet) ? (packet as Dissection) : dissect(packet as CapturedPacket);
  const parts = layers.map((layer, index) =>
    describeLayer(layer, layers[index - 1], layers.slice(index + 1)),
  );
  const text = list(...parts).replaceAll(/(?<= > \S+:), /g, ' ');
  const notes = layers
    .filter((layer) => 'checksum' in layer && layer.checksum === 'bad')
    .map(({ name }) => ` [bad ${name} checksum]`);
  return `${text || 'unknown'}${notes.join('')}${truncated ? ' [truncated]' : ''}`;
}
