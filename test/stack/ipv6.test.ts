import { expect, it } from 'vitest';
import * as ipv6 from '../../src/ipv6/index.ts';
import { pattern } from '../support/bytes.ts';
import { udpDatagram } from '../support/frames.ts';
import { discoveryFrame, fragment, Host, icmpFrame, ipFrame, THEM, udpFrame, US } from './ipv6-host.ts';

const { SOLICITATION, ADVERTISEMENT } = ipv6.discovery;
const GROUP = { mac: '33:33:ff:00:00:01', address: 'ff02::1:ff00:1' };
const OTHER_MAC = '02:00:00:00:00:77';
const options = (type, ...data) => ({ type, data: Uint8Array.from(data) });
const withExtensions = (...extensions) => udpFrame(THEM, US, pattern(8), { extensions });
const advertisement = (fields) =>
  discoveryFrame(THEM, US, { type: ADVERTISEMENT, target: THEM.address, ...fields });
const messages = (host) => host.packets().map((packet) => ipv6.icmp.parse(packet.payload, packet));

it('steps over the extension headers that ask nothing of it', () => {
  const host = new Host();
  host.hear(
    withExtensions(options(0, 5, 2, 0, 0), options(43, 4, 0), fragment(0, false), options(60, 0x1e, 1, 9)),
  );
  expect(host.received).toMatchObject([{ data: Buffer.from(pattern(8)), peer: { address: THEM.address } }]);
});

it.each([
  ['an option to discard', withExtensions(options(60, 0x5e, 0)), 'badIpOptions'],
  ['an option to report', withExtensions(options(60, 0, 0x9e, 0)), 'badIpOptions', [4, 2, 43]],
  ['an option that is cut off', withExtensions(options(0, 5, 9)), 'badIpOptions'],
  ['segments left', withExtensions(options(43, 0, 1)), 'sourceRouted', [4, 0, 42]],
  [
    'hop-by-hop options that are not first',
    withExtensions(options(60), options(0)),
    'badIpHeader',
    [4, 1, 40],
  ],
  ['two Fragment headers', withExtensions(fragment(0, false), fragment(0, false)), 'badIpHeader'],
  [
    'a first fragment without ports',
    ipFrame(THEM, US, 17, pattern(0), { extensions: [fragment(0, true), options(60)] }),
    'badIpHeader',
    [4, 3, 0],
  ],
  [
    'a ragged fragment',
    ipFrame(THEM, US, 17, pattern(9), { extensions: [fragment(8, true)] }),
    'badIpHeader',
    [4, 0, 4],
  ],
  ['a fragment past the end', withExtensions(fragment(0xfff8, false)), 'badIpHeader', [4, 0, 42]],
  ['an unknown protocol', ipFrame(THEM, US, 200, pattern(8)), 'unknownProtocol', [4, 1, 6]],
  ['no next header', ipFrame(THEM, US, 59, pattern(8)), 'unknownProtocol'],
  ['a closed port', udpFrame(THEM, { ...US, port: 1 }, pattern(1400)), 'noPort', [1, 4, 0]],
  [
    'a closed port behind a group MAC',
    udpFrame(THEM, { ...US, mac: GROUP.mac, port: 1 }, pattern(1)),
    'noPort',
  ],
  [
    'an error with an option to report',
    icmpFrame(THEM, US, { type: 1, payload: pattern(8) }, { extensions: [options(60, 0x9e, 0)] }),
    'badIpOptions',
  ],
  ['no checksum', ipFrame(THEM, US, 17, udpDatagram(THEM, US, pattern(1)).fill(0, 6, 8)), 'badUdpChecksum'],
  ...['::', '::1', 'ff02::1', '::ffff:192.168.7.2', US.address].map((address) => [
    `the source ${address}`,
    udpFrame({ ...THEM, address }, US, pattern(1)),
    'badSource',
  ]),
  [
    'a solicitation that was routed',
    discoveryFrame(THEM, US, { type: SOLICITATION, target: US.address }, { hopLimit: 254 }),
    'badDiscovery',
  ],
  [
    'a solicitation with a Fragment header',
    discoveryFrame(
      THEM,
      US,
      { type: SOLICITATION, target: US.address },
      { extensions: [fragment(0, false)] },
    ),
    'unusedIcmp',
  ],
  [
    'a probe with a MAC',
    discoveryFrame({ ...THEM, address: '::' }, GROUP, {
      type: SOLICITATION,
      target: US.address,
      mac: THEM.mac,
    }),
    'badDiscovery',
  ],
  [
    'an answer to a group',
    discoveryFrame(THEM, GROUP, { type: ADVERTISEMENT, target: THEM.address, solicited: true }),
    'badDiscovery',
  ],
])('drops %s', (_, frame, reason, report) => {
  for (const owned of [true, false]) {
    const host = new Host({ owned, checksum: 'none' }).knowThem();
    host.hear(frame);
    expect([host.drops, host.received]).toEqual([{ [reason]: 1 }, []]);
    expect(host.sent.every(({ bytes }) => bytes.length <= 14 + ipv6.MIN_MTU)).toBe(true);
    expect(messages(host).map(({ type, code, rest }) => [type, code, rest])).toEqual(
      owned && report ? [report] : [],
    );
  }
});

it('answers an echo and a solicitation with the tags that they came with', () => {
  const host = new Host();
  const tags = [{ id: 5 }];
  host.hear(
    icmpFrame(THEM, US, { type: 128, rest: 7, payload: pattern(9) }, { tags }),
    discoveryFrame(THEM, GROUP, { type: SOLICITATION, target: US.address, mac: THEM.mac }, { tags }),
  );
  const [echo, answer] = host.packets();
  expect([echo, answer]).toMatchObject(Array(2).fill({ to: THEM.mac, destination: THEM.address, tags }));
  expect(ipv6.icmp.parse(echo.payload, echo)).toMatchObject({ type: 129, rest: 7, checksum: 'good' });
  expect(ipv6.discovery.parse(answer.payload)).toMatchObject({
    mac: US.mac,
    solicited: true,
    override: true,
  });
});

it('holds a datagram while it asks, and lets only an override change the MAC', () => {
  const host = new Host();
  host.send(host.them, 'first');
  expect(host.packets()).toMatchObject([
    { to: '33:33:ff:00:00:02', destination: 'ff02::1:ff00:2', hopLimit: 255 },
  ]);
  host.hear(advertisement({ mac: THEM.mac, solicited: true }));
  for (const override of [false, true]) {
    host.hear(advertisement({ mac: OTHER_MAC, override }));
    host.wait(1);
    host.send(host.them, 'later');
  }
  expect(host.packets().map(({ to }) => to)).toEqual([THEM.mac, THEM.mac, OTHER_MAC]);
});

it('gives a silent neighbour up after three solicitations, and counts a rival', () => {
  const host = new Host();
  host.send(host.them, 'lost');
  host.wait(3000);
  expect([host.packets().length, host.errors, host.framesInUse]).toEqual([
    3,
    [`EHOSTUNREACH ${THEM.address}:9000`],
    0,
  ]);
  host.hear(advertisement({ target: US.address, mac: THEM.mac }));
  expect(host.stack.stats().counters.addressConflicts).toBe(1);
});

it("fragments to a path's MTU for ten minutes, but never below 1,280, and leaves slots their size", () => {
  const host = new Host().knowThem();
  const tooBig = (mtu, from = US) =>
    host.hear(
      icmpFrame(THEM, US, { type: 2, rest: mtu, payload: udpFrame(from, THEM, pattern(1)).subarray(14) }),
    );
  const framesFor1400 = () => {
    host.port.send(host.them, pattern(1400));
    host.flush();
    return host.packets().length;
  };
  tooBig(600);
  tooBig(1280, { ...US, port: 1 });
  expect(framesFor1400()).toBe(1);
  tooBig(1280);
  expect([framesFor1400(), host.port.maxPayload(host.them)]).toEqual([2, 1452]);
  expect(host.errors).toEqual(Array(2).fill(`EMSGSIZE ${THEM.address}:9000`));
  host.wait(600_000);
  expect(framesFor1400()).toBe(1);
});

it('fragments its answer to an echo, once a router has found one too big', () => {
  const host = new Host().knowThem();
  const echo = icmpFrame(THEM, US, { type: 128, payload: pattern(1400) });
  host.hear(echo);
  const [{ bytes }] = host.sent.splice(0);
  host.hear(icmpFrame(THEM, US, { type: 2, rest: 1280, payload: bytes.subarray(14, 1200) }), echo);
  expect([host.packets().length, host.drops, host.errors]).toEqual([2, {}, []]);
});
