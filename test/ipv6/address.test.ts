import { BlockList, SocketAddress, isIPv6 } from 'node:net';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as ipv6 from '../../src/ipv6/index.ts';
import { expectRefusal } from '../support/headers.ts';

const group = fc.oneof(fc.constant(0), fc.constantFrom(1, 0xfe80), fc.nat(0xffff));
const longForm = fc
  .array(group, { minLength: 8, maxLength: 8 })
  .map((groups) => groups.map((each) => each.toString(16)).join(':'));

it('reads and writes addresses as Node does', () => {
  fc.assert(
    fc.property(
      fc.oneof(
        fc.ipV6(),
        longForm,
        fc.ipV4().map((dotted) => `::FFFF:${dotted}`),
      ),
      (text) => {
        const theirs = new SocketAddress({ address: text, family: 'ipv6' }).address;
        expect(ipv6.parseAddress(text)).toEqual(ipv6.parseAddress(theirs));
        // Node still has the dotted form that RFC 4291 §2.5.5.1 deprecates.
        if (!/^::\d+\./.test(theirs)) expect(ipv6.formatAddress(ipv6.parseAddress(text))).toBe(theirs);
      },
    ),
  );
});

it("finds the longest prefix that Node's BlockList says holds the address", () => {
  const prefixes = fc.array(fc.tuple(longForm, fc.oneof(fc.nat(20), fc.nat(128))), {
    maxLength: 20,
    size: 'max',
  });
  fc.assert(
    fc.property(prefixes, longForm, (pairs, other) => {
      const routes = pairs.map(([address, bits]) => ipv6.parsePrefix(`${address}/${bits}`));
      for (const text of [other, ...pairs.slice(0, 2).map(([address]) => address)]) {
        const holding = routes.filter((_, index) => {
          const list = new BlockList();
          list.addSubnet(...pairs[index], 'ipv6');
          return list.check(text, 'ipv6');
        });
        const address = ipv6.parseAddress(text);
        expect(routes.filter((route) => ipv6.contains(route, address))).toEqual(holding);
        expect(new ipv6.RouteTable(routes).find(address)).toBe(
          holding.sort((a, b) => b.prefixLength - a.prefixLength)[0],
        );
      }
    }),
  );
});

it('gives the solicited-node group of RFC 4291 §2.7.1', () => {
  const solicited = ipv6.solicitedNode(ipv6.parseAddress('4037::01:800:200E:8C6C'));
  expect(ipv6.formatAddress(solicited)).toBe('ff02::1:ff0e:8c6c');
});

it.each([
  ['an IPv6 address', () => ipv6.parseAddress('1::2::3')],
  ['an IPv6 address', () => ipv6.parseAddress('fe80::1%eth0')],
  ['an IPv6 address', () => ipv6.parseAddress('192.0.2.1')],
  ['an IPv6 prefix', () => ipv6.parsePrefix('::/129')],
])('bad input is refused by name: %s', expectRefusal);

it('takes the same texts for addresses as Node does', () => {
  const piece = fc.constantFrom(
    '1:',
    '1:2:3:',
    'fFfF',
    '0',
    ':',
    '::',
    '1.2.3.4',
    '01',
    '256',
    '.',
    'g',
    '\n',
  );
  const takes = (text) => {
    try {
      return Boolean(ipv6.parseAddress(text));
    } catch {
      return false;
    }
  };
  const texts = fc.array(piece, { maxLength: 6 }).map((pieces) => pieces.join(''));
  fc.assert(
    fc.property(texts, (text) => takes(text) === isIPv6(text)),
    { numRuns: 5000 },
  );
});
