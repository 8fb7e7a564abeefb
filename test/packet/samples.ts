/** One packet of each kind that `dissect` reads, with the names of its layers. */
import * as ipv6 from '../../src/ipv6/index.ts';
import { build } from '../../src/packet/index.ts';
import * as tcp from '../../src/tcp/index.ts';

export const hex = (text) => new Uint8Array(Buffer.from(text.replaceAll(' ', ''), 'hex'));
export const ETH = { name: 'eth', source: '02:00:00:00:00:01', destination: '02:00:00:00:00:02' };
export const V4 = { name: 'ipv4', source: '192.0.2.1', destination: '192.0.2.2' };
export const V6 = { name: 'ipv6', source: '2001:db8::1', destination: '2001:db8::2' };
const payload = new Uint8Array(201).fill(0x55);
export const UDP = { name: 'udp', sourcePort: 50000, destinationPort: 50001, payload };
const options = tcp.buildOptions({
  maxSegmentSize: 1460,
  windowScale: 7,
  timestamps: { value: 1, echo: 2 },
  sack: [[5, 9]],
});
export const TCP = {
  ...UDP,
  name: 'tcp',
  sequenceNumber: 7,
  acknowledgmentNumber: 9,
  flags: tcp.ACK | tcp.ECE,
  options,
};

const FINAL = ipv6.parseAddress('2001:db8::99');
const routed = (...data) => ({ ...V6, extensions: [{ type: ipv6.ROUTING, data: Uint8Array.from(data) }] });
/** Each has segments left, but for the last. */
export const ROUTED = [
  { ...V4, options: hex('01 83 0b 04 c6336401 c6336402') },
  routed(0, 1, 0, 0, 0, 0, ...FINAL),
  routed(2, 1, 0, 0, 0, 0, ...FINAL),
  routed(3, 1, 0x88, 0, 0, 0, ...FINAL.subarray(8)),
  routed(4, 1, 1, 0, 0, 0, ...FINAL, ...ipv6.parseAddress(V6.destination)),
  routed(0, 0, 0, 0, 0, 0, ...FINAL),
];

export const STACKS = [
  [
    ETH,
    {
      name: 'arp',
      operation: 1,
      senderMac: ETH.source,
      senderAddress: V4.source,
      targetAddress: V4.destination,
    },
  ],
  [
    {
      ...ETH,
      tags: [
        { type: 0x88a8, id: 5 },
        { id: 6, priority: 3 },
      ],
    },
    V4,
    TCP,
  ],
  [ETH, V6, TCP],
  [ETH, V4, { name: 'icmp', type: 8, rest: 0x10002, payload }],
  [ETH, V6, { name: 'icmpv6', type: 128, payload }],
  [ETH, { name: 'pppoe', sessionId: 9 }, { name: 'ppp' }, V6, UDP],
  [ETH, { name: 'mpls', label: 1000, trafficClass: 5 }, { name: 'mpls', label: 17, ttl: 3 }, V4, UDP],
  [ETH, V4, { name: 'gre', key: 0xfffffffe, sequenceNumber: 2 }, V4, UDP],
  [ETH, V4, { ...UDP, destinationPort: 4789 }, { name: 'vxlan', vni: 0xabcdef }, ETH, V4, UDP],
  [ETH, V4, V6, UDP],
  ...ROUTED.flatMap((ip) => [UDP, TCP].map((transport) => [ETH, ip, transport])),
];

const inner = build([V4, UDP]);
const after = (start, rest = inner) => Uint8Array.of(...hex(start), ...rest);
const MACS = '020000000002 020000000001';
const carried = (protocol, bytes) => build([ETH, { ...V4, protocol, payload: bytes }]);
const LINKS = [
  ['eth llc', 1, after(`${MACS} 00ed aaaa03 000000 0800`)],
  ['eth vlan', 1, after(`${MACS} 8100 0001 8100 0002 8100 0003 0800`)],
  ['eth ipv4 ah', 1, carried(51, after('04 01 0000 00000007 00000008'))],
  ['eth ipv4 gre erspan eth', 1, carried(47, after(`1000 88be 00000001 1000 0007 00000000 ${MACS} 0800`))],
  [
    'eth ipv4 udp geneve',
    1,
    build([ETH, V4, { ...UDP, destinationPort: 6081, payload: after('0000 0800 00000700') }]),
  ],
  ['loopback', 0, after('02000000')],
  ['ppp', 9, after('ff03 0021')],
  ['ppp', 9, after('21')],
  ['ppp', 204, after('01 ff03 0021')],
  ['pppoe ppp', 51, after('1100 0009 00e7 0021')],
  ['hdlc', 104, after('0f00 0800')],
  ['sll', 113, after('0004 0001 0006 020000000001 0000 0800')],
  ['sll', 276, after('0800 0000 00000003 0001 04 06 020000000001 0000')],
  ['nflog', 239, after('02 00 0007 0800 0100 08000100 e900 0900', [...inner, 0, 0, 0])],
  ['pflog', 117, after(`3d 02 01 ${'00'.repeat(61)}`)],
  [
    'radiotap wlan llc',
    127,
    after(`0000 0800 00000000 8801 0000 ${MACS} 020000000003 0000 0000 aaaa03 000000 0800`),
  ],
];

export const SAMPLES = [
  ...STACKS.map((layers) => ({
    names: layers.map(({ name }) => name).join(' '),
    linkType: 1,
    data: build(layers),
  })),
  ...LINKS.map(([names, linkType, data]) => ({ names: `${names} ipv4 udp`, linkType, data })),
].map(({ names, linkType, data }) => ({ names, record: { linkType, data, originalLength: data.length } }));
