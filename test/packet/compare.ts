/** `dissect` and `describe` against tshark, field by field. */
import { execFileSync } from 'node:child_process';
import { describe, dissect } from '../../src/packet/index.ts';
import * as tcp from '../../src/tcp/index.ts';

const STATUS = { bad: 0, partial: 0, good: 1, unchecked: 2, absent: 3 };
const option = (layer) => tcp.parseOptions(layer.options);

/** For each of our layers, tshark's fields and how we get each. Undefined is not compared. */
const FIELDS = {
  eth: { 'eth.src': 'source', 'eth.dst': 'destination' },
  vlan: { 'vlan.id': 'id', 'vlan.priority': 'priority', 'vlan.dei': 'dropEligible' },
  llc: { 'llc.dsap': 'dsap', 'llc.ssap': 'ssap', 'llc.control': 'control', 'llc.oui': 'oui' },
  mpls: { 'mpls.label': 'label', 'mpls.exp': 'trafficClass', 'mpls.bottom': 'bottom', 'mpls.ttl': 'ttl' },
  pppoe: { 'pppoe.code': 'code', 'pppoe.session_id': 'sessionId' },
  ppp: { 'ppp.protocol': 'protocol' },
  hdlc: { 'chdlc.protocol': 'etherType' },
  gre: {
    'gre.proto': 'etherType',
    'gre.key': (l) => (l.version ? undefined : l.key),
    'gre.sequence_number': 'sequenceNumber',
  },
  vxlan: { 'vxlan.vni': 'vni' },
  geneve: { 'geneve.vni': 'vni', 'geneve.proto_type': 'etherType' },
  erspan: { 'erspan.spanid': 'sessionId' },
  ah: { 'ah.spi': 'spi', 'ah.sequence': 'sequenceNumber' },
  sll: { 'sll.pkttype': 'packetType', 'sll.hatype': 'hardwareType', 'sll.ifindex': 'interfaceIndex' },
  loopback: { 'null.family': 'family' },
  nflog: { 'nflog.family': 'family', 'nflog.res_id': 'group' },
  pflog: { 'pflog.af': 'family', 'pflog.action': 'action' },
  wlan: {
    'wlan.fc.type': 'type',
    'wlan.fc.subtype': 'subtype',
    'wlan.ra': 'receiver',
    'wlan.ta': 'transmitter',
  },
  arp: {
    'arp.opcode': 'operation',
    'arp.src.hw_mac': 'senderMac',
    'arp.src.proto_ipv4': 'senderAddress',
    'arp.dst.hw_mac': 'targetMac',
    'arp.dst.proto_ipv4': 'targetAddress',
  },
  ipv4: {
    'ip.src': 'source',
    // Under a source route, tshark shows the final destination.
    'ip.dst': (l) => ([131, 137].some((type) => l.options.includes(type)) ? undefined : l.destination),
    'ip.proto': 'protocol',
    'ip.ttl': 'ttl',
    'ip.dsfield': 'tos',
    'ip.id': 'identification',
    'ip.flags.df': 'dontFragment',
    'ip.flags.mf': 'moreFragments',
    'ip.frag_offset': (l) => l.fragmentOffset / 8,
    'ip.checksum.status': (l) => (l.checksum === 'unchecked' ? undefined : STATUS[l.checksum]),
  },
  ipv6: {
    'ipv6.src': 'source',
    'ipv6.dst': 'destination',
    'ipv6.hlim': 'hopLimit',
    'ipv6.tclass': 'trafficClass',
    'ipv6.flow': 'flowLabel',
  },
  icmp: { 'icmp.type': 'type', 'icmp.code': 'code', 'icmp.checksum.status': (l) => STATUS[l.checksum] },
  icmpv6: {
    'icmpv6.type': 'type',
    'icmpv6.code': 'code',
    'icmpv6.checksum.status': (l) => STATUS[l.checksum],
  },
  udp: {
    'udp.srcport': 'sourcePort',
    'udp.dstport': 'destinationPort',
    'udp.checksum.status': (l) => STATUS[l.checksum],
  },
  tcp: {
    'tcp.srcport': 'sourcePort',
    'tcp.dstport': 'destinationPort',
    'tcp.seq_raw': 'sequenceNumber',
    'tcp.ack_raw': 'acknowledgmentNumber',
    'tcp.flags': 'flags',
    'tcp.window_size_value': 'window',
    'tcp.urgent_pointer': 'urgentPointer',
    'tcp.checksum.status': (l) => (l.urgentPointer === undefined ? undefined : STATUS[l.checksum]),
    'tcp.options.mss_val': (l) => option(l)?.maxSegmentSize,
    'tcp.options.wscale.shift': (l) => option(l)?.windowScale,
    'tcp.options.timestamp.tsval': (l) => option(l)?.timestamps?.value,
    'tcp.options.sack_le': (l) => option(l)?.sack?.[0]?.[0],
  },
};
const EXTRA = ['frame.protocols', 'tcp.len', 'udp.length', 'ieee8021ad.id'];
const COLUMNS = [...Object.values(FIELDS).flatMap(Object.keys), ...EXTRA];
const THEIR_NAMES = {
  ip: 'ipv4',
  ipv6: 'ipv6',
  arp: 'arp',
  icmp: 'icmp',
  icmpv6: 'icmpv6',
  udp: 'udp',
  tcp: 'tcp',
};
export const SETTINGS = [
  ...['ip', 'udp', 'tcp'].map((name) => `${name}.check_checksum:TRUE`),
  ...['ip.defragment', 'ipv6.defragment', 'tcp.desegment_tcp_streams', 'tcp.relative_sequence_numbers'].map(
    (name) => `${name}:FALSE`,
  ),
].flatMap((setting) => ['-o', setting]);

/** For each packet, every occurrence of each field. */
export function tsharkFields(path) {
  const args = ['-n', '-r', path, ...SETTINGS, '-T', 'fields', ...COLUMNS.flatMap((name) => ['-e', name])];
  const text = execFileSync('tshark', args, { stdio: 'pipe', encoding: 'utf8', maxBuffer: 1 << 30 });
  const toRow = (line) =>
    Object.fromEntries(line.split('\t').map((cell, at) => [COLUMNS[at], cell ? cell.split(',') : []]));
  return text.split('\n').slice(0, -1).map(toRow);
}

/** The network and transport layers, up to the first ICMP message, whose quotation tshark goes on into. */
function theirPath(row) {
  const names = row['frame.protocols'][0].split(':').flatMap((name) => THEIR_NAMES[name] ?? []);
  return names.slice(0, names.findIndex((name) => name.startsWith('icmp')) + 1 || undefined);
}

/** What differs, and how many fields were compared. */
export function compare(record, row) {
  const { layers } = dissect(record);
  const differences = [];
  const values = new Map();
  const add = (field, value) => values.set(field, [...(values.get(field) ?? []), value]);
  const tags = layers.flatMap((layer) => layer.tags ?? []);
  for (const { id } of tags.filter(({ type }) => type === 0x88a8)) add('ieee8021ad.id', id);
  const withTags = layers.flatMap((layer) => [
    layer,
    ...(layer.tags ?? []).filter(({ type }) => type === 0x8100).map((tag) => ({ ...tag, name: 'vlan' })),
  ]);
  for (const layer of withTags)
    for (const [field, get] of Object.entries(FIELDS[layer.name] ?? {}))
      add(field, typeof get === 'string' ? layer[get] : get(layer));
  let fields = 0;
  for (const [field, ours] of values)
    ours.forEach((value, index) => {
      if (value === undefined) return;
      fields++;
      const theirs = row[field][index];
      if (typeof value === 'string' ? value !== theirs : Number(value) !== Number(theirs))
        differences.push(`${field} is ${value}, not ${theirs}`);
    });

  const path = layers.map(({ name }) => name).filter((name) => Object.values(THEIR_NAMES).includes(name));
  if (String(path) !== String(theirPath(row))) differences.push(`${path} is not ${row['frame.protocols']}`);
  if (differences.length === 0) differences.push(...compareLine(describe(record), path, row));
  return { differences, fields };
}

function compareLine(line, path, row) {
  const last = path.at(-1);
  const ip = path.at(-2) === 'ipv4' ? 'ip' : 'ipv6';
  if (last !== 'udp' && last !== 'tcp') return [];
  const of = (field) => row[field].at(-1);
  const length = last === 'tcp' ? of('tcp.len') : of('udp.length') - 8;
  const parts = [`${of(`${ip}.src`)}.${of(`${last}.srcport`)} > `, `.${of(`${last}.dstport`)}: `];
  if (length >= 0 && !/VXLAN|Geneve|MPLS/.test(line)) parts.push(`length ${length} `);
  return parts.filter((part) => !`${line} `.includes(part)).map((part) => `"${line}" lacks "${part}"`);
}

export const cutTo = (length) => (record) => ({ ...record, data: record.data.subarray(0, length) });
