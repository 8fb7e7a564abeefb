/** Public captures, read by our layers and by tshark. */
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import * as pcap from '../../src/pcap/index.ts';
import * as udp from '../../src/udp/index.ts';
import { scratchFolder } from '../support/programs.ts';
import { describeWith, describeWithCorpus } from '../support/requirements.ts';

const PREFERENCES = ['ip.check_checksum:TRUE', 'udp.check_checksum:TRUE', 'ip.defragment:TRUE'];
const STATUS = { 0: 'bad', 1: 'good', 3: 'absent' };
const run = (program, ...args) => execFileSync(program, args, { stdio: 'pipe', maxBuffer: 1 << 28 });

/** The value of the first field called `name`, at any depth. */
function find(tree, name) {
  if (typeof tree !== 'object') return undefined;
  if (name in tree) return [tree[name]].flat()[0];
  return Object.values(tree).reduce((found, branch) => found ?? find(branch, name), undefined);
}

function theirs(layers) {
  const [link, ip, datagram, icmp] = ['eth', 'ip', 'udp', 'icmp'].map((name) => [layers[name]].flat()[0]);
  const numbers = (tree, ...names) => names.map((name) => Number(find(tree, name)));
  const tags = [layers.ieee8021ad ?? [], layers.vlan ?? []].flat();
  const view = {
    eth: [
      link['eth.dst'],
      link['eth.src'],
      Number(tags.at(-1)?.['vlan.etype'] ?? link['eth.type'] ?? link['eth.len']),
    ],
    vlans: tags.map((tag) => Number(tag['vlan.id'] ?? tag['ieee8021ad.id'])),
  };
  if (layers.arp) {
    const fields = ['src.hw_mac', 'src.proto_ipv4', 'dst.hw_mac', 'dst.proto_ipv4'];
    view.arp = [Number(layers.arp['arp.opcode']), ...fields.map((name) => layers.arp[`arp.${name}`])];
  }
  if (datagram) {
    const status = STATUS[find(datagram, 'udp.checksum.status')];
    const payload = datagram['udp.payload']?.replaceAll(':', '') ?? '';
    view.udp = [...numbers(datagram, 'udp.srcport', 'udp.dstport', 'udp.length'), status, payload];
  }
  if (layers.ipv6) {
    const fields = ['tclass', 'flow', 'plen', 'nxt', 'hlim'].map((name) => `ipv6.${name}`);
    view.ipv6 = [layers.ipv6['ipv6.src'], layers.ipv6['ipv6.dst'], ...numbers(layers.ipv6, ...fields)];
  }
  if (layers.icmpv6) {
    const field = (name) => find(layers.icmpv6, `icmpv6.${name}`);
    view.icmp = [Number(field('type')), Number(field('code')), STATUS[field('checksum.status')]];
    const target = field('nd.ns.target_address') ?? field('nd.na.target_address');
    if (target)
      view.discovery = [
        target,
        field('opt.linkaddr'),
        ...['r', 's', 'o'].map((flag) => field(`nd.na.flag.${flag}`) === '1'),
      ];
  }
  if (!ip) return view;
  const fields = ['hdr_len', 'dsfield', 'len', 'id', 'flags.df', 'flags.mf', 'frag_offset', 'ttl', 'proto'];
  // With a source route, tshark's "destination" is the route's last hop.
  const ends = [ip['ip.src'], ip['ip.cur_rt'] ?? ip['ip.dst']];
  view.ip = [
    ...ends,
    ...numbers(ip, ...fields.map((name) => `ip.${name}`)),
    STATUS[ip['ip.checksum.status']],
  ];
  if (icmp) view.icmp = [...numbers(icmp, 'icmp.type', 'icmp.code'), STATUS[icmp['icmp.checksum.status']]];
  return view;
}

function oursOfUdp(packet, verdicts) {
  const { sourcePort, destinationPort, checksum, payload } = udp.parse(packet.payload, packet);
  verdicts[checksum] = (verdicts[checksum] ?? 0) + 1;
  // tshark has no name for a partial checksum.
  const status = checksum === 'partial' ? 'bad' : checksum;
  return [
    sourcePort,
    destinationPort,
    udp.HEADER_LENGTH + payload.length,
    status,
    Buffer.from(payload).toString('hex'),
  ];
}

function oursOfIpv6(bytes, verdicts) {
  const packet = ipv6.parse(bytes);
  const { source, destination, trafficClass, flowLabel, hopLimit, protocol, payload } = packet;
  const view = {
    ipv6: [
      source,
      destination,
      trafficClass,
      flowLabel,
      ipv6.payloadLength(bytes, 0),
      ipv6.nextHeader(bytes, 0),
      hopLimit,
    ],
  };
  if (protocol === ipv6.PROTOCOL_UDP) view.udp = oursOfUdp(packet, verdicts);
  if (protocol !== ipv6.PROTOCOL_ICMP) return view;
  const { type, code, checksum } = ipv6.icmp.parse(payload, packet);
  const message = ipv6.discovery.parse(payload);
  if (message)
    view.discovery = [message.target, message.mac, message.router, message.solicited, message.override];
  return { ...view, icmp: [type, code, checksum] };
}

function ours(bytes, reassembler, verdicts) {
  const frame = eth.parse(bytes);
  const view = {
    eth: [frame.destination, frame.source, frame.etherType],
    vlans: frame.tags.map(({ id }) => id),
  };
  if (frame.etherType === eth.TYPE_ARP) view.arp = Object.values(arp.parse(frame.payload));
  if (frame.etherType === eth.TYPE_IPV6) return { ...view, ...oursOfIpv6(frame.payload, verdicts) };
  if (frame.etherType !== eth.TYPE_IPV4) return view;

  let packet = ipv4.parse(frame.payload);
  const headerLength = ipv4.HEADER_LENGTH + packet.options.length;
  view.ip = [
    ...[packet.source, packet.destination, headerLength, packet.tos, headerLength + packet.payload.length],
    // tshark counts the offset in units of eight bytes.
    ...[
      packet.identification,
      Number(packet.dontFragment),
      Number(packet.moreFragments),
      packet.fragmentOffset / 8,
    ],
    ...[packet.ttl, packet.protocol, packet.checksum],
  ];
  if (ipv4.isFragment(frame.payload, 0)) {
    const whole = reassembler.add(frame.payload, 0, 0);
    if (!whole) return view;
    packet = ipv4.parse(whole);
  }
  if (packet.protocol === ipv4.PROTOCOL_ICMP) {
    const { type, code, checksum } = ipv4.icmp.parse(packet.payload);
    view.icmp = [type, code, checksum];
  }
  if (packet.protocol === ipv4.PROTOCOL_UDP) view.udp = oursOfUdp(packet, verdicts);
  return view;
}

describeWithCorpus('the captures', (corpus) =>
  describeWith({ programs: ['tshark', 'mergecap'] }, 'beside tshark', () => {
    const merged = join(scratchFolder(), 'all.pcapng');
    let frames;
    beforeAll(() => {
      const files = readdirSync(join(corpus, 'pcap')).filter((name) => name.endsWith('.pcap'));
      run('mergecap', '-a', '-w', merged, ...files.map((name) => join(corpus, 'pcap', name)));
      const preferences = PREFERENCES.flatMap((preference) => ['-o', preference]);
      const json = run('tshark', '-r', merged, '-n', '-T', 'json', '--no-duplicate-keys', ...preferences);
      frames = JSON.parse(json).flatMap(({ _source: { layers } }) => (layers.eth ? [layers] : []));
    });

    it('give the same fields and checksum verdicts in every Ethernet frame', () => {
      const reassembler = new ipv4.Reassembler();
      const verdicts = {};
      const records = [...pcap.parse(readFileSync(merged))];
      for (const layers of frames) {
        const view = ours(records[layers.frame['frame.number'] - 1].data, reassembler, verdicts);
        expect(view, `frame ${layers.frame['frame.number']}`).toEqual(theirs(layers));
      }
      // The counts of the corpus's own listing.
      expect(frames).toHaveLength(206);
      expect(frames.filter(({ icmpv6 }) => icmpv6).length).toBeGreaterThan(1);
      expect(verdicts).toMatchObject({ absent: 11, partial: 25 });
    });
  }),
);
