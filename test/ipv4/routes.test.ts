import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import { record, u8 } from '../support/headers.ts';

describe('a route table', () => {
  it('finds the longest prefix, and of equal ones the first', () => {
    const address = fc
      .constantFrom(0, 0x0a000000, 0x0a010100, 0xc0a80100, 0xffffff00)
      .chain((base) => u8.map((low) => base + low));
    const routes = fc.array(record({ address, prefixLength: fc.nat(32) }));
    fc.assert(
      fc.property(routes, address, (list, wanted) => {
        const matching = list.filter((route) => ipv4.contains(route, wanted));
        const longest = Math.max(...matching.map(({ prefixLength }) => prefixLength));
        expect(new ipv4.RouteTable(list).find(wanted)).toBe(
          matching.find((route) => route.prefixLength === longest),
        );
      }),
    );
  });
});
