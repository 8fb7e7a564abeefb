import fc from 'fast-check';
import { describe as group, expect, it, vi } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import { update } from '../../src/checksum/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import * as packet from '../../src/packet/index.ts';
import { ipPacket } from '../../src/pcap/index.ts';
import * as tcp from '../../src/tcp/index.ts';
import * as udp from '../../src/udp/index.ts';
import { ETH, hex, ROUTED, SAMPLES, STACKS, TCP, UDP, V4, V6 } from './samples.ts';

const { build, describe, dissect } = packet;
const PARTIAL = { partial: true };
const raw = (data) => dissect({ data, linkType: 101 });
const firstFragment = (transport) =>
  build([
    {
      ...V4,
      protocol: transport === TCP ? 6 : 17,
      moreFragments: true,
      payload: build([V4, transport]).subarray(20, 100),
    },
  ]);

group('dissect', () => {
  it.each(SAMPLES)('reads $names, and knows when it is cut', ({ names, record }) => {
    const { layers, truncated } = dissect(record);
    expect([layers.map(({ name }) => name).join(' '), truncated]).toEqual([names, false]);
    expect(layers.filter(({ checksum = 'good' }) => checksum !== 'good')).toEqual([]);
    if (names.includes('arp')) return;
    expect(`ipv${ipPacket(record).version}`).toBe(/ipv./.exec(names)[0]);
    const cut = dissect({ linkType: record.linkType, data: record.data.subarray(0, -10) });
    expect([cut.truncated, cut.layers.at(-1).checksum]).toEqual([true, 'unchecked']);
  });

  it('gives the same fields as the parse of each module', () => {
    const data = build([ETH, ROUTED[0], TCP]);
    const ip = ipv4.parse(eth.parse(data).payload, PARTIAL);
    expect(dissect({ data }).layers).toEqual([
      { name: 'eth', ...eth.parse(data) },
      { name: 'ipv4', ...ip },
      { name: 'tcp', ...tcp.parse(ip.payload, ip, PARTIAL) },
    ]);
  });

  it('does not confuse addresses, however many it has seen', () => {
    const data = build([V4, UDP]);
    const wrong = Array.from({ length: 10_000 }, (_, n) => n * 4096).filter((address) => {
      packet.setSourceAddress(data, 0, address);
      return raw(data).layers[0].source !== ipv4.formatAddress(address);
    });
    expect(wrong).toEqual([]);
  });

  it.each([
    [{ name: 'pppoe', code: 9, sessionId: 0, payload: hex('0101 0000') }],
    [{ name: 'pppoe', code: 0xa7, sessionId: 1 }],
    [
      { name: 'pppoe', sessionId: 1 },
      { name: 'ppp', protocol: 0xc021, payload: hex('0901 0004') },
    ],
  ])("leaves Ethernet's padding out of PPPoE: case %#", (...layers) => {
    const data = build([ETH, ...layers]);
    expect(build(dissect({ data }).layers)).toEqual(data);
  });

  it('says how to pass bytes', () => expect(() => dissect(hex('00'))).toThrow('{ data }'));

  it('stops at its limit of layers', () => {
    const data = Uint8Array.of(...hex('020000000002 020000000001 8847'), ...new Uint8Array(60_000));
    expect(dissect({ data }).layers).toHaveLength(32);
  });

  it.each([UDP, TCP])('a first fragment has its $name layer, and is not truncated', (transport) => {
    const result = raw(firstFragment(transport));
    expect(result).toMatchObject({
      truncated: false,
      layers: [{}, { sourcePort: 50000, checksum: 'unchecked' }],
    });
    expect(() => build(result.layers)).toThrow('layers[1]');
    expect(build(result.layers.slice(0, 1))).toEqual(firstFragment(transport));
  });

  it.each([
    { ...V4, override: { totalLength: 0 } },
    { ...V6, override: { payloadLength: 0 } },
  ])('a length of 0 in $name stands for the length on the wire', (ip) => {
    const data = build([ip, TCP]);
    expect(raw(data).layers[1]).toMatchObject({ checksum: 'good', missing: 0 });
    const cut = dissect({ data: data.subarray(0, -9), linkType: 101, originalLength: data.length });
    expect(cut.layers[1]).toMatchObject({ checksum: 'unchecked', missing: 9 });
  });
});

it('describe writes lines as tcpdump does', () => {
  expect(
    [STACKS[0], STACKS[2], STACKS[3], STACKS[8]].map((layers) => describe({ data: build(layers) })),
  ).toEqual([
    'ARP, Request who-has 192.0.2.2 tell 192.0.2.1',
    'IP6 2001:db8::1.50000 > 2001:db8::2.50001: Flags [.E], seq 7:208, ack 9, win 65535, options [mss 1460,TS val 1 ecr 2,wscale 7,sack 1 {5:9}], length 201',
    'IP 192.0.2.1 > 192.0.2.2: ICMP echo request, id 1, seq 2, length 209',
    'IP 192.0.2.1.50000 > 192.0.2.2.4789: VXLAN, vni 11259375, IP 192.0.2.1.50000 > 192.0.2.2.50001: UDP, length 201',
  ]);
});

it("the ports and the sequence number of TCP are read from an ICMP error's quotation", () => {
  const ip = ipv4.parse(build([V4, TCP]).subarray(0, 28), PARTIAL);
  expect(tcp.parse(ip.payload, ip)).toBeUndefined();
  const expected = {
    sourcePort: 50000,
    sequenceNumber: 7,
    flags: undefined,
    checksum: 'unchecked',
    missing: ip.missing,
  };
  expect(tcp.parse(ip.payload, ip, PARTIAL)).toMatchObject(expected);
  expect(udp.parse(ip.payload, PARTIAL).sourcePort).toBe(50000);
});

it.each([
  [tcp, TCP],
  [ipv6.icmp, { type: 128, payload: UDP.payload }],
])('with partial and bare addresses, a checksum is never bad: case %#', (layer, fields) => {
  const bytes = layer.build(fields, V6);
  const cut = bytes.subarray(0, -1);
  const results = [layer.parse(bytes, V6, PARTIAL), layer.parse(cut, V6, PARTIAL), layer.parse(cut, V6)];
  expect(results.map(({ checksum }) => checksum)).toEqual(['good', 'unchecked', 'bad']);
  expect(layer.parse(cut, { ...V6, payload: cut }, PARTIAL).checksum).toBe('bad');
});

it('TCP survives the round trip, with its options', () => {
  const [u16, u32] = [fc.nat(0xffff), fc.integer({ min: 0, max: 0xffffffff })];
  const options = fc.record(
    {
      maxSegmentSize: u16,
      windowScale: fc.nat(255),
      sackPermitted: fc.constant(true),
      timestamps: fc.record({ value: u32, echo: u32 }),
      sack: fc.array(fc.tuple(u32, u32), { maxLength: 2 }),
    },
    { requiredKeys: [] },
  );
  const fields = fc.record({
    sourcePort: u16,
    destinationPort: u16,
    sequenceNumber: u32,
    acknowledgmentNumber: u32,
    flags: fc.nat(0x1ff),
    window: u16,
    urgentPointer: u16,
    payload: fc.uint8Array(),
  });
  fc.assert(
    fc.property(fields, options, (fields, options) => {
      const bytes = tcp.build({ ...fields, options: tcp.buildOptions(options) }, V4);
      const segment = tcp.parse(bytes, V4);
      expect(segment).toMatchObject({ ...fields, checksum: 'good' });
      expect(tcp.parseOptions(segment.options)).toEqual(options);
      const ends = [V4.source, V4.destination].map((each) => ipv4.parseAddress(each));
      tcp.setChecksum(bytes, 0, bytes.length, ...ends);
      expect([tcp.verifyChecksum(bytes, 0, bytes.length, ...ends), tcp.parse(bytes, V4).checksum]).toEqual([
        'good',
        'good',
      ]);
    }),
  );
});

group('build', () => {
  it('gives the same bytes from what dissect gave, and warns only of a misspelt field', () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    for (const data of STACKS.map(build)) expect(build(dissect({ data }).layers)).toEqual(data);
    expect(warn).not.toHaveBeenCalled();
    build([{ ...V4, tll: 1 }, UDP]);
    expect(warn.mock.calls[0][0]).toMatch('"ttl"');
    build([V4, { ...UDP, checksum: 0xbad }]);
    expect(warn.mock.calls[1][0]).toMatch('udp.build has no option "checksum"');
    warn.mockRestore();
  });

  it.each([
    [[], 'layers must be'],
    [[{ name: 'quic' }], 'layers[0]: name must be'],
    [[ETH, UDP], 'layers[0]: the next layer'],
    [[{ ...V4, protocol: 6 }, UDP], 'protocol must be 17'],
    [[TCP], 'ipv4 or ipv6'],
    [[{ ...V4, source: '::1' }, UDP], 'layers[0]: source must be four numbers'],
    [[V4, { ...UDP, override: { lenght: 1 } }], 'one of length, checksum'],
    [[V4, { ...TCP, override: { headerLength: 21 } }], 'a multiple of 4'],
  ])('refuses case %#, and says why', (layers, message) => expect(() => build(layers)).toThrow(message));

  it('writes overrides, under a right checksum unless that is one of them', () => {
    const ip = build([{ ...V4, override: { version: 5, totalLength: 3, reserved: 1 } }, UDP]);
    expect([ip.subarray(0, 8), ipv4.hasValidChecksum(ip, 0)]).toEqual([hex('5500 0003 0000 8000'), true]);
    const segment = tcp.build({ ...TCP, override: { headerLength: 24, reserved: 5 } }, V6);
    expect([segment[12], tcp.parse(segment, V6).checksum]).toEqual([0x6a, 'good']);
    for (const last of [UDP, TCP, { name: 'icmpv6', type: 128 }])
      expect(raw(build([V6, { ...last, override: { checksum: 1 } }])).layers[1].checksum).toBe('bad');
    const extensions = [
      {
        type: ipv6.FRAGMENT,
        identification: 0,
        offset: 8,
        more: true,
        override: { reserved: 9, reservedFlags: 3 },
      },
    ];
    expect(build([{ ...V6, extensions }, UDP]).subarray(40, 44)).toEqual(hex('11 09 000f'));
    expect(arp.build({ ...STACKS[0][1], override: { protocolLength: 16 } })[5]).toBe(16);
    expect(build([{ ...ETH, etherType: 0x88b5, override: { padding: 0 } }])).toHaveLength(14);
  });
});

group('the setters', () => {
  const u32 = fc.integer({ min: 0, max: 0xffffffff });
  const stacks = fc.tuple(fc.constantFrom(V4, V6, ...ROUTED), fc.constantFrom(UDP, TCP));
  const changes = fc.tuple(u32, u32, fc.nat(0xffff), fc.nat(0xffff), fc.nat(255), fc.nat(3));

  it('give the packet that build would, at any offset', () =>
    fc.assert(
      fc.property(
        stacks,
        changes,
        fc.nat(3),
        ([ip, transport], [from, to, sourcePort, destinationPort, ttl, ecn], at) => {
          const isIpv4 = ip.name === 'ipv4';
          const [source, destination] = [from, to].map((n) =>
            isIpv4 ? n : new Uint8Array(Uint32Array.of(n, 1, ~n, n).buffer),
          );
          const frame = Uint8Array.of(...new Uint8Array(at), ...build([ip, transport]));
          packet.setSourceAddress(frame, at, source);
          packet.setDestinationAddress(frame, at, destination);
          expect(packet.setSourcePort(frame, at, sourcePort)).toBe(true);
          packet.setDestinationPort(frame, at, destinationPort);
          packet.setTtl(frame, at, ttl);
          packet.setEcn(frame, at, ecn);
          const { formatAddress } = isIpv4 ? ipv4 : ipv6;
          const fields = isIpv4 ? { ttl, tos: ecn } : { hopLimit: ttl, trafficClass: ecn };
          const ends = { source: formatAddress(source), destination: formatAddress(destination) };
          expect(frame.subarray(at)).toEqual(
            build([
              { ...ip, ...ends, ...fields },
              { ...transport, sourcePort, destinationPort },
            ]),
          );
        },
      ),
    ));

  it('keep a checksum absent or bad, and finish a partial one', () => {
    const after = (transport, checksum) => {
      const data = build([V4, { ...transport, override: { checksum } }]);
      const before = raw(data).layers[1].checksum;
      packet.setSourceAddress(data, 0, 1);
      return `${before} ${raw(data).layers[1].checksum}`;
    };
    const partial = (protocol, transport) =>
      ipv4.pseudoHeaderSum(0xc0000201, 0xc0000202, protocol, build([V4, transport]).length - 20);
    expect([after(UDP, 0), after(UDP, 1), after(UDP, partial(17, UDP)), after(TCP, partial(6, TCP))]).toEqual(
      ['absent absent', 'bad bad', 'partial good', 'partial good'],
    );
    const withoutLength = ipv4.pseudoHeaderSum(0xc0000201, 0xc0000202, 6, 0);
    expect(after(TCP, withoutLength)).toBe('partial good');
    const segment = tcp.build({ ...TCP, override: { checksum: withoutLength } }, V4);
    expect(tcp.verifyChecksum(segment, 0, segment.length, 0xc0000201, 0xc0000202)).toBe('partial');
  });

  it.each([
    ['setTtl', -1],
    ['setTtl', 256],
    ['setEcn', 4],
    ['setSourcePort', 65_536],
    ['setDestinationPort', undefined],
    ['setSourceAddress', NaN],
    ['setSourceAddress', '192.0.2.9'],
    ['setDestinationAddress', 2 ** 32],
  ])('%s refuses %s, and changes nothing', (name, value) => {
    for (const ip of [V4, ROUTED[0], V6]) {
      const data = build([ip, UDP]);
      expect(() => packet[name](data, 0, value)).toThrow(/must be/);
      expect(data).toEqual(build([ip, UDP]));
    }
  });

  it('never leave zero as a UDP checksum, whatever the port', () => {
    const data = build([V4, { ...UDP, payload: hex('01') }]);
    for (let port = 0; port < 0x10000; port++) {
      packet.setSourcePort(data, 0, port);
      if (udp.verifyChecksum(data, 20, 0xc0000201, 0xc0000202) !== 'good') expect.fail(`port ${port}`);
    }
  });

  it('correct a first fragment and ICMPv6, and leave the payload of a later fragment alone', () => {
    const first = firstFragment(UDP);
    packet.setSourceAddress(first, 0, 0x01020304);
    expect(first.subarray(20)).toEqual(build([{ ...V4, source: '1.2.3.4' }, UDP]).subarray(20, 100));
    const later = build([{ ...V4, protocol: 17, fragmentOffset: 8, payload: UDP.payload }]);
    packet.setSourceAddress(later, 0, 1);
    expect([packet.setSourcePort(later, 0, 1), later.subarray(20)]).toEqual([false, UDP.payload]);
    const ping = build([V6, { name: 'icmpv6', type: 128 }]);
    packet.setSourceAddress(ping, 0, ipv6.parseAddress('fe80::5'));
    expect(raw(ping).layers).toMatchObject([{ source: 'fe80::5' }, { checksum: 'good' }]);
    expect(() => packet.setSourceAddress(ping, 0, 1)).toThrow('16 bytes');
  });

  it('checksum.update takes 32-bit values', () =>
    fc.assert(
      fc.property(u32, u32, (before, after) => {
        const [old, fresh] = [before, after].map((n) =>
          ipv4.checksumField(build([{ ...V4, source: ipv4.formatAddress(n) }, UDP]), 0),
        );
        expect(update(old, before, after)).toBe(fresh);
      }),
    ));
});
