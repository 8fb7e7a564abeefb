import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import * as eth from '../../src/eth/index.ts';
import { OVERLOOKS_IPV6 } from '../../src/filter/firewall.ts';
import { Firewall } from '../../src/filter/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import { installFirewall } from '../../src/xsk/firewall.ts';
import { XdpProgram } from '../../src/xsk/program.ts';
import { programAllows } from './verdict.ts';
import { anyIpv6Packet, macs } from '../support/headers.ts';
import { describeWith } from '../support/requirements.ts';
import { anyPacketFields, anyRule, inFrame, packet as ipv4Packet } from './packets.ts';

function packet({ fromPort = 50_000, toPort = 443, size = 8, ...fields } = {}) {
  const payload = Uint8Array.of(fromPort >> 8, fromPort, toPort >> 8, toPort, 0, 0, 0, 0).subarray(0, size);
  return anyIpv6Packet({ source: 'fd00::2', destination: 'fd00::1', protocol: 17, payload, ...fields });
}

const OPTIONS = { type: 60, data: new Uint8Array(14) };
const fragment = (offset, more) => ({ type: 44, identification: 1, offset, more });

it.each([
  ['drop', {}, false],
  ['drop udp to port 443', { extensions: [OPTIONS, fragment(0, true), OPTIONS] }, false],
  ['allow from 0.0.0.0/0; drop', {}, false],
  ['allow from 253.0.0.0/8; drop', {}, false],
  ['allow from FD00::/127; drop', {}, false],
  ['allow from fd00::2/127; drop', {}, true],
  ['drop icmp', { protocol: 58 }, false],
  ['drop icmpv6', { protocol: 58 }, false],
  ['drop 1', { protocol: 58 }, true],
  ['drop', { protocol: 58, fromPort: 135 << 8 }, true],
  ['drop', { protocol: 58, fromPort: 135 << 8, extensions: [fragment(0, true)] }, false],
])('`%s` on IPv6 with %j allows: %s', (rules, fields, allowed) => {
  expect(new Firewall(rules).allows(packet(fields), 0)).toBe(allowed);
});

it('an IPv6 prefix matches no IPv4 packet', () => {
  expect(new Firewall('drop from ::/0').allows(ipv4Packet(), 0)).toBe(true);
});

it.each([
  ['drop from 10.6.0.0/16', true],
  ['drop from 10.6.0.0/16; allow udp to port 443; drop', true],
  ['drop to port 53; drop from 0.0.0.0/0', true],
  ['drop from 10.6.0.0/16; allow udp from 10.0.0.0/8; allow icmp; drop', false],
  ['drop from 10.6.0.0/16; allow from ::/0', false],
  ['allow udp to port 443; drop', false],
])('`%s` overlooks IPv6: %s', (rules, overlooks) =>
  expect(new Firewall(rules)[OVERLOOKS_IPV6]).toBe(overlooks),
);

describeWith({ root: true }, 'IPv6 in the XDP program', () => {
  it('gets the same verdicts and counters as in TypeScript, among IPv4 rules and packets', () => {
    const address = fc.constantFrom(
      '::',
      'fd00::1',
      'fd00::2',
      'fd00::1:0:1',
      'fd00:0:1::1',
      'a00:1::',
      'ffff::ffff',
    );
    const prefix = fc
      .tuple(address, fc.oneof(fc.constantFrom(0, 32, 64, 96, 128), fc.nat(128)))
      .map(([text, bits]) => `${ipv6.formatAddress(ipv6.networkOf(ipv6.parseAddress(text), bits))}/${bits}`);
    const rule = fc
      .tuple(anyRule, prefix, prefix)
      .map(([four, from, to]) => ({ ...four, from: four.from && from, to: four.to && to }));
    const extension = fc.constantFrom(
      OPTIONS,
      OPTIONS,
      { ...OPTIONS, type: 0 },
      { ...OPTIONS, type: 43 },
      fragment(0, false),
      fragment(0, true),
      fragment(8, true),
    );
    const port = fc.constantFrom(0, 443, 444, 135 << 8, 65_535);
    const six = fc
      .record({
        ...{
          source: address,
          destination: address,
          fromPort: port,
          toPort: port,
          size: fc.constantFrom(0, 3, 4, 8, 8),
        },
        protocol: fc.constantFrom(17, 17, 17, 6, 58, 1, 60, 0),
        extensions: fc.oneof(
          fc.constant([]),
          fc.array(extension, { maxLength: 8 }),
          fc.constant(Array(8).fill(OPTIONS)),
        ),
      })
      .map((fields) => eth.build({ ...macs, etherType: eth.TYPE_IPV6, payload: packet(fields) }));
    const frames = fc.array(
      fc.oneof(
        six,
        six,
        anyPacketFields.map((fields) => inFrame(ipv4Packet(fields))),
      ),
      { minLength: 30, maxLength: 30 },
    );

    const program = new XdpProgram();
    const inKernel = new Firewall();
    program.setLongestFrame(1522);
    for (const type of [eth.TYPE_IPV4, eth.TYPE_IPV6]) program.etherType(type);
    const undo = installFirewall(program, inKernel);
    onTestFinished(() => (program.close(), undo()));
    const verdicts = { true: 0, false: 0 };
    fc.assert(
      fc.property(
        fc.array(fc.oneof(rule, rule, anyRule), { maxLength: 12, size: 'max' }),
        frames,
        (rules, frames) => {
          const inTypeScript = new Firewall(rules);
          inKernel.replace(rules);
          for (const frame of frames) {
            const verdict = inTypeScript.allows(frame, 14);
            expect(programAllows(program, frame)).toBe(verdict);
            verdicts[verdict]++;
          }
          expect(inKernel.counters()).toEqual(inTypeScript.counters());
        },
      ),
      { numRuns: 60 },
    );
    expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(100);
  });
});
