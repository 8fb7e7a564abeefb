import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { REQUEST } from '../../src/arp/index.ts';
import { MemoryDevice, memoryLink } from '../../src/device/memory-link.ts';
import * as eth from '../../src/eth/index.ts';
import { icmp, PROTOCOL_ICMP, PROTOCOL_UDP } from '../../src/ipv4/index.ts';
import { ICMP_LIMITS } from '../../src/stack/network.ts';
import { pattern } from '../support/bytes.ts';
import { arpFrame, fragmentFrames, icmpFrame, ipFrame, udpDatagram, udpFrame } from '../support/frames.ts';
import { Host, ip, THEM, US } from './host.ts';

const hello = Buffer.from('hello');
const texts = (received) => received.map(({ data }) => String(data));
const edited = (frame, changes) => Object.assign(frame.slice(), changes);
const UDP_CHECKSUM = 40;

function pair(ours, theirs = ours) {
  const [a, b] = memoryLink();
  const hosts = [
    new Host({ device: a, ...ours }).know(THEM),
    new Host({ device: b, me: THEM, ...theirs }).know(US),
  ];
  for (const host of hosts) host.hear();
  return hosts;
}

describe('receiving', () => {
  const good = udpFrame(THEM, US, hello);
  const withOptions = (...options) => udpFrame(THEM, US, hello, { options: Uint8Array.from(options) });

  it.each([
    ['badEthernet', good.subarray(0, 13)],
    ['badEthernet', edited(good, { 6: 1 })],
    ['otherHost', edited(good, { 5: 9 })],
    ['unknownEtherType', edited(good, { 12: 0x88, 13: 0xb5 })],
    ['badArp', edited(arpFrame(REQUEST, THEM, US), { 18: 8 })],
    ['badIpHeader', edited(good, { 14: 0x65 })],
    ['badIpHeader', edited(good, { 14: 0x44 })],
    ['badIpHeader', good.subarray(0, 46)],
    ['badIpChecksum', edited(good, { 22: 63 })],
    ['badIpOptions', withOptions(7, 9, 0, 0)],
    ['sourceRouted', withOptions(131, 7, 4, 1, 2, 3, 4)],
    ['badSource', udpFrame({ ...THEM, address: '127.0.0.1' }, US, hello)],
    ['badSource', udpFrame({ ...THEM, address: '224.0.0.1' }, US, hello)],
    ['badSource', udpFrame({ ...THEM, address: US.address }, US, hello)],
    ['otherAddress', udpFrame(THEM, { ...US, address: '192.168.7.9' }, hello)],
    ['unknownProtocol', ipFrame(THEM, US, 6, hello)],
    ['badUdpLength', edited(good, { 39: 14 })],
    ['badUdpLength', edited(good, { 39: 7 })],
    ['badUdpChecksum', edited(good, { 42: 0 })],
    ['noPort', udpFrame(THEM, { ...US, port: 1 }, hello)],
    ['badIcmp', edited(icmpFrame(THEM, US, { type: 8, payload: hello }), { 42: 0 })],
    ['unusedIcmp', icmpFrame(THEM, US, { type: 5, payload: hello })],
  ])('drops and counts %s', (reason, frame) => {
    const host = new Host({ owned: false });
    host.hear(frame, good);
    expect([host.drops, texts(host.received), host.sent]).toEqual([{ [reason]: 1 }, ['hello'], []]);
  });

  it('bounds a datagram by the IP length and then its own, whatever follows it', () => {
    const host = new Host();
    host.hear(
      good.slice().fill(0xee, 47),
      ipFrame(THEM, US, PROTOCOL_UDP, Uint8Array.of(...udpDatagram(THEM, US, hello), 9)),
    );
    expect(texts(host.received)).toEqual(['hello', 'hello']);
  });

  it('accepts no checksum, and options that it does not know', () => {
    const host = new Host();
    host.hear(edited(good, { [UDP_CHECKSUM]: 0, [UDP_CHECKSUM + 1]: 0 }), withOptions(1, 148, 4, 0, 0));
    expect(texts(host.received)).toEqual(['hello', 'hello']);
  });

  it('prefers an exact address, then the newest port, and keeps each its own datagrams', () => {
    const host = new Host();
    const [exact, newest, other] = [[], [], []];
    const port = host.bind({ number: US.port, address: ip(US.address) }, exact);
    host.bind({ number: US.port }, newest);
    host.bind({ number: 7001 }, other);
    host.hear(
      ...[7000, 7001, 7000].map((to, index) => udpFrame(THEM, { ...US, port: to }, Buffer.from(`${index}`))),
    );
    host.stack.unbind(port);
    host.hearDatagram('3');
    expect([exact, other, newest, host.received].map(texts)).toEqual([['0', '2'], ['1'], ['3'], []]);
  });

  it('keeps a reassembled datagram in its place among the others', () => {
    const host = new Host();
    const large = Buffer.alloc(3000, 'x');
    host.hear(good, ...fragmentFrames(THEM, US, PROTOCOL_UDP, udpDatagram(THEM, US, large)), good);
    expect(texts(host.received)).toEqual(['hello', String(large), 'hello']);
  });

  it('answers each sender with the tags that it came by', () => {
    const host = new Host().know(THEM);
    const paths = [
      [{ id: 5, priority: 3 }],
      [],
      [{ type: eth.TYPE_SERVICE_VLAN, id: 200 }, { id: 5 }],
      [{ id: 6 }],
    ];
    for (const tags of paths) host.hearDatagram('?', { tags });
    for (const { peer } of host.received) host.send(peer, '!');
    const answer = (tags) => ({ frame: { tags, destination: THEM.mac }, datagram: { checksum: 'good' } });
    expect(host.sent).toMatchObject(paths.map(answer));
  });
});

describe('sending', () => {
  it('pads with zeros, and sums no stale byte', () => {
    const host = new Host().know(THEM);
    host.send(THEM, pattern(1472));
    host.send(THEM, 'odd');
    expect(host.sent[1].bytes).toEqual(udpFrame(US, THEM, Buffer.from('odd'), { dontFragment: true }));
  });

  it('carries any payload to another stack, in fragments that fit the MTU', () => {
    const lengths = fc.oneof(fc.nat(65_507), fc.constantFrom(0, 1472, 1473, 2952, 65_507));
    fc.assert(
      fc.property(lengths, fc.constantFrom(576, 1283, 1500), (length, mtu) => {
        const [us, them] = pair({ mtu });
        expect(us.port.send(us.port.peer(ip(THEM.address), THEM.port), pattern(length))).toBe(true);
        us.flush();
        them.hear();
        expect(them.received.map(({ data }) => data.equals(pattern(length)))).toEqual([true]);
        expect(Math.max(...us.sent.map(({ bytes }) => bytes.length))).toBeLessThanOrEqual(mtu + 14);
        expect(us.framesInUse).toBe(0);
      }),
      { numRuns: 40 },
    );
  });

  it('hands back what it cannot send, and sends the rest', () => {
    const host = new Host({ mtu: 300 }).know(THEM);
    host.put({ address: '203.0.113.1' }, 'no route');
    host.put({ address: '192.168.7.255' }, 'all');
    host.put(THEM, pattern(273));
    host.port.send(host.port.peer(ip(THEM.address), 9), pattern(60_000));
    host.send(THEM, 'x');
    host.port.set({ broadcast: true });
    host.send({ address: '192.168.7.255' }, 'all');
    expect(host.errors).toEqual([
      'ENETUNREACH 203.0.113.1 unsent 8',
      'EACCES 192.168.7.255 unsent 3',
      `EMSGSIZE ${THEM.address} unsent 273`,
      `EMSGSIZE ${THEM.address} unsent 60000`,
    ]);
    expect(host.summary()).toEqual([`x to ${THEM.mac}`, `all to ${eth.BROADCAST_MAC}`]);
    expect(host.framesInUse).toBe(0);
  });

  it('follows a new MTU and MAC with the peers that it already has', () => {
    const host = new Host().know(THEM);
    const peer = host.port.peer(ip(THEM.address), THEM.port);
    expect(host.port.maxPayload(peer)).toBe(1472);
    host.stack.configure({ ...host.config, mtu: 1280, mac: eth.parseMac('02:00:00:00:00:11') });
    host.send(peer, 'x');
    expect([host.port.maxPayload(peer), host.sent[0].frame.source]).toEqual([1252, '02:00:00:00:00:11']);
  });

  it('pushes back when the device is full, and drains when it has room', () => {
    const host = new Host({ device: new MemoryDevice(64) }).know(THEM);
    host.device.stalled = true;
    for (let i = 0; i < 64; i++) host.send(THEM, 'x');
    expect(host.put(THEM, 'y')).toBe(false);
    host.wait(5);
    expect([host.drains, host.stack.needsPolling]).toEqual([0, true]);
    host.device.stalled = false;
    host.wait(1);
    expect([host.drains, host.sent.length, host.stack.isIdle, host.drops]).toEqual([1, 64, true, {}]);
  });

  it('takes back the slots that idle ports hold, when another needs them', () => {
    const host = new Host({ device: new MemoryDevice(4) }).know(THEM);
    for (const port of [1, 2, 3, 4].map((number) => host.bind({ number })))
      port.reserve(port.peer(ip(THEM.address), 9));
    expect(host.put(THEM, 'x')).toBe(false);
    host.wait(1);
    host.wait(1);
    expect([host.drains, host.put(THEM, 'x')]).toEqual([1, true]);
  });

  it('leaks no frame, whatever is done in whatever order', () => {
    const peerOf = ({ port }, address) => port.peer(ip(address), 9);
    const steps = {
      reserve: (host, to) => host.port.reserve(peerOf(host, to)),
      put: (host, address) => host.put({ address }, 'x'),
      large: (host, to) => host.port.send(peerOf(host, to), pattern(20_000)),
      flush: (host) => host.flush(),
      wait: (host) => host.wait(700),
      answer: (host) => host.hearReplyFrom(THEM),
      stall: ({ device }) => (device.stalled = !device.stalled),
    };
    const step = fc.tuple(
      fc.constantFrom(...Object.keys(steps)),
      fc.constantFrom(THEM.address, '192.168.7.3', '203.0.113.1'),
    );
    fc.assert(
      fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (script) => {
        const host = new Host({ batchSize: 8 });
        for (const [name, to] of script) steps[name](host, to);
        host.stack.unbind(host.port);
        host.device.stalled = false;
        for (let i = 0; i < 20; i++) host.wait(1000);
        expect([host.framesInUse, host.stack.isIdle]).toEqual([0, true]);
      }),
    );
  });
});

describe('a checksum mode', () => {
  it.each([
    ['full', 'good', 'good', {}],
    ['no-udp', 'good', 'absent', {}],
    ['no-ip', 'bad', 'good', { badIpChecksum: 1 }],
    ['none', 'bad', 'absent', { badIpChecksum: 1 }],
    ['kernlike', 'good', 'partial', { partialUdpChecksum: 1 }],
  ])(
    '%s sends IP %s and UDP %s, which its like accepts',
    (checksum, ipVerdict, udpVerdict, ordinaryDrops) => {
      const [us, them] = pair({ checksum });
      us.send(THEM, 'x');
      them.hear();
      expect(us.sent).toMatchObject([
        { packet: { checksum: ipVerdict }, datagram: { checksum: udpVerdict } },
      ]);
      expect(texts(them.received)).toEqual(['x']);
      const ordinary = new Host({ me: THEM });
      ordinary.hear(us.sent[0].bytes);
      expect(ordinary.drops).toEqual(ordinaryDrops);
    },
  );

  it('counts partial checksums where they are accepted, and still drops bad ones', () => {
    const [us, them] = pair({ checksum: 'kernlike' }, { partialChecksums: true });
    us.send(THEM, 'x');
    them.hear(edited(us.sent[0].bytes, { [UDP_CHECKSUM]: 1 }));
    expect([texts(them.received), them.drops]).toEqual([['x'], { badUdpChecksum: 1 }]);
    expect(them.stack.stats().counters.partialChecksums).toBe(1);
  });
});

describe('ICMP', () => {
  const ping = { type: icmp.ECHO_REQUEST, rest: 0x12340001, payload: new Uint8Array(hello) };
  const closed = { ...US, port: 1 };

  it('echoes for an owned address, in fragments too', () => {
    const host = new Host().know(THEM);
    host.hear(icmpFrame(THEM, US, ping));
    expect(host.sent).toMatchObject([{ icmp: { ...ping, type: icmp.ECHO_REPLY, checksum: 'good' } }]);
    host.hear(...fragmentFrames(THEM, US, PROTOCOL_ICMP, icmp.build({ ...ping, payload: pattern(4000) })));
    expect(host.sent.slice(1).map(({ packet }) => packet.payload.length)).toEqual([1480, 1480, 1048]);
  });

  it('reports a closed port, quoting the packet, at a limited rate', () => {
    const host = new Host().know(THEM);
    const frame = udpFrame(THEM, closed, pattern(1000));
    host.hear(...Array(200).fill(frame));
    expect(host.sent[0].icmp).toMatchObject({ type: 3, code: 3, payload: frame.subarray(14, 14 + 548) });
    expect(host.drops).toEqual({ noPort: 200, icmpRateLimited: 200 - ICMP_LIMITS.burst });
    host.wait(100);
    host.hear(...Array(200).fill(frame));
    expect(host.sent).toHaveLength(ICMP_LIMITS.burst + ICMP_LIMITS.errorsPerSecond / 10);
  });

  it('never answers an error, a broadcast, or on behalf of one', () => {
    const host = new Host().know(THEM);
    host.hear(
      icmpFrame(THEM, US, { type: icmp.UNREACHABLE, payload: hello }),
      udpFrame(THEM, { ...closed, mac: eth.BROADCAST_MAC }, hello),
      icmpFrame({ ...THEM, address: '192.168.7.255' }, US, ping),
    );
    expect(host.sent).toEqual([]);
  });

  it.each([
    [3, 3, 'ECONNREFUSED'],
    [3, 0, 'ENETUNREACH'],
    [3, 4, 'EMSGSIZE'],
    [3, 13, 'EHOSTUNREACH'],
    [11, 0, 'EHOSTUNREACH'],
    [12, 0, 'EPROTO'],
  ])('tells the port of type %i code %i as %s, if the datagram was its own', (type, code, errno) => {
    const host = new Host();
    const about = (from, end = 42) =>
      icmpFrame(THEM, US, { type, code, payload: udpFrame(from, THEM, hello).subarray(14, end) });
    host.hear(about(US), about(closed), about({ ...US, address: '192.168.7.9' }), about(US, 41));
    expect([host.errors, host.drops]).toEqual([[`${errno} ${THEM.address}:${THEM.port}`], { unusedIcmp: 3 }]);
  });
});
