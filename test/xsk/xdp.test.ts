/** Claims in the real XDP program, run by BPF_PROG_TEST_RUN. Nothing is attached to an interface. */
import { BlockList } from 'node:net';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import { XdpProgram } from '../../src/xsk/program.ts';
import { programAllows } from '../filter/verdict.ts';
import { arpFrame, fragmentFrames, icmpFrame, udpDatagram, udpFrame } from '../support/frames.ts';
import { describeWith } from '../support/requirements.ts';

const MAC = '02:00:00:00:00:01';
const PEER = { mac: MAC, address: '192.0.2.1', port: 9 };
const station = (address, port) => ({ mac: MAC, address, port });

function frameTo(address, port) {
  if (!address.includes(':')) return udpFrame(PEER, station(address, port), new Uint8Array(1));
  const from = station('2001:db8::1', 9);
  const datagram = udpDatagram(from, station(address, port), new Uint8Array(1));
  const payload = ipv6.build({
    source: from.address,
    destination: address,
    protocol: ipv4.PROTOCOL_UDP,
    payload: datagram,
  });
  return eth.build({ source: MAC, destination: MAC, etherType: eth.TYPE_IPV6, payload });
}

function load() {
  const program = new XdpProgram();
  program.setLongestFrame(1522);
  onTestFinished(() => program.close());
  // No socket is bound, so the program counts each frame that it would have redirected.
  const takes = (frame) => {
    const before = program.counters().unboundQueue;
    programAllows(program, frame);
    return program.counters().unboundQueue > before;
  };
  return { program, takes };
}

describeWith({ root: true }, 'claims', () => {
  const PREFIXES = ['0.0.0.0/0', '10.0.0.0/8', '10.1.0.0/17', '10.1.2.2/31', '10.1.2.3/32', '10.1.2.3'];
  PREFIXES.push('::/0', 'fd00::/8', 'fd00:1::/65', 'fd00:1::2/127', 'fd00:1::3/128', 'fd00:1::3');
  const ADDRESSES = ['11.0.0.0', '10.1.128.0', '10.1.127.255', '10.1.2.2', '10.1.2.3', '10.1.2.4'];
  ADDRESSES.push('fe00::1', 'fd00:1:0:0:8000::', 'fd00:1::7fff:0:0:0', 'fd00:1::2', 'fd00:1::3', 'fd00:1::4');

  it("take what Node's BlockList finds in their prefixes, as they overlap, come and go", () => {
    const { program, takes } = load();
    const port = fc.constantFrom(0, 1, 7, 8, 9, 255, 256, 443, 47_873, 65_534, 65_535);
    const range = fc.tuple(port, port).map((ends) => ends.sort((a, b) => a - b));
    const claim = fc.record({
      prefix: fc.constantFrom(...PREFIXES),
      ports: fc.option(fc.oneof(port, range)),
      stays: fc.boolean(),
    });
    const probes = fc.array(fc.tuple(fc.constantFrom(...ADDRESSES), port), { minLength: 20, maxLength: 20 });
    const familyOf = (address) => (address.includes(':') ? 'ipv6' : 'ipv4');
    const covers = ({ prefix, ports }, address, port) => {
      const [network, length = prefix.includes(':') ? 128 : 32] = prefix.split('/');
      const list = new BlockList();
      list.addSubnet(network, Number(length), familyOf(network));
      const [first, last = first] = [ports ?? [0, 65_535]].flat();
      return (
        familyOf(network) === familyOf(address) &&
        list.check(address, familyOf(address)) &&
        port >= first &&
        port <= last
      );
    };
    const verdicts = { true: 0, false: 0 };
    fc.assert(
      fc.property(fc.array(claim), probes, (claims, probes) => {
        const unclaims = claims.map(({ prefix, ports }) =>
          ports === null ? program.address(prefix) : program.port(prefix, ports),
        );
        claims.forEach(({ stays }, index) => stays || unclaims[index]());
        const taken = probes.map((probe) => takes(frameTo(...probe)));
        for (const unclaim of unclaims) unclaim();
        expect(taken).toEqual(
          probes.map((probe) => claims.some((claim) => claim.stays && covers(claim, ...probe))),
        );
        for (const verdict of taken) verdicts[verdict]++;
      }),
    );
    expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(100);
  });

  it('of a range bring its fragments and ICMP errors, and only whole addresses bring ARP', () => {
    const { program, takes } = load();
    program.port('10.1.0.0/16', [5000, 5999]);
    program.address('10.2.0.0/16');
    for (const [port, isOurs] of [
      [5999, true],
      [6000, false],
    ]) {
      const ours = station('10.1.2.3', port);
      const fragments = fragmentFrames(
        PEER,
        ours,
        ipv4.PROTOCOL_UDP,
        udpDatagram(PEER, ours, new Uint8Array(2000)),
      );
      const quoted = udpFrame(ours, PEER, new Uint8Array(1)).subarray(eth.HEADER_LENGTH);
      const error = icmpFrame(PEER, ours, { type: 3, code: 3, payload: quoted });
      expect([...fragments, error].map(takes)).toEqual([isOurs, isOurs, isOurs]);
    }
    const asks = (address) => takes(arpFrame(arp.REQUEST, PEER, station(address)));
    expect(['10.1.2.3', '10.2.2.3'].map(asks)).toEqual([false, true]);
  });

  const nth = (n) => `10.0.${n >> 8}.${n & 255}`;
  it.each([
    ['1,024 prefixes', 1024, (claims, n) => claims.port(nth(n), [1, 2])],
    ['1,024 addresses', 1024, (claims, n) => claims.address(nth(n))],
    ['16,384 pairs', 16_384, (claims, n) => claims.port(nth(n >> 5), n)],
    ['1,024 neighbours', 1024, (claims, n) => claims.arpReplies(nth(n))],
    ['64 EtherTypes', 64, (claims, n) => claims.etherType(n)],
  ])('say that their table is full at %s', (words, limit, claim) => {
    const { program } = load();
    const unclaims = Array.from({ length: limit }, (_, n) => claim(program, n));
    const message = expect.stringMatching(`table is full.* ${words}`);
    expect(() => claim(program, limit)).toThrow(expect.objectContaining({ code: 'E2BIG', message }));
    claim(program, 0);
    unclaims[1]();
    claim(program, limit);
  });

  it.each([
    ['10.0.0.1/8', 1, /zero in every bit past its length/],
    ['10.0.0.0/33', 1, /length of 10.0.0.0\/33 must be/],
    ['10.0.0.0/', 1, /not an IP address/],
    [undefined, 1, /address must be/],
    ['10.0.0.0/8', 65_536, /port must be/],
    ['10.0.0.1', [2, 1], /last port must be/],
    ['10.0.0.1', [1], /first and last/],
    ['10.0.0.1', '80', /port must be/],
  ])('refuse %s with port %j', (address, port, message) => {
    expect(() => load().program.port(address, port)).toThrow(message);
  });

  it('can be given up after the program is closed, but not made', () => {
    const { program } = load();
    const unclaim = program.address('10.0.0.0/8');
    program.close();
    unclaim();
    expect(() => program.address('10.0.0.0/8')).toThrow(/EBADF/);
  });
});
