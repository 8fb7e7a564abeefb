import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as udp from '../../src/udp/index.ts';
import {
  addresses,
  ends,
  expectRefusal,
  expectSafeParser,
  payload,
  record,
  u16,
} from '../support/headers.ts';

it('build, then parse, gives the input back', () => {
  fc.assert(
    fc.property(record({ sourcePort: u16, destinationPort: u16, payload }), addresses, (datagram, ip) => {
      expect(udp.parse(udp.build(datagram, ip), ip)).toEqual({ ...datagram, checksum: 'good' });
      expect(udp.parse(udp.build(datagram), ip)).toEqual({ ...datagram, checksum: 'absent' });
      expect(udp.parse(udp.build(datagram, ip)).checksum).toBe('unchecked');
    }),
  );
});

it('the parser neither throws nor reads out of bounds', () =>
  expectSafeParser(
    (bytes) => udp.parse(bytes, ends),
    udp.build({ sourcePort: 1, destinationPort: 2, payload: new Uint8Array(20) }, ends),
  ));

describe('UDP', () => {
  it('sends a checksum that computes to zero as all ones', () => {
    const datagram = { sourcePort: 1, destinationPort: 2, payload: new Uint8Array(2) };
    datagram.payload = udp.build(datagram, ends).slice(6, 8);
    const bytes = udp.build(datagram, ends);
    expect(udp.checksumField(bytes, 0)).toBe(0xffff);
    expect(udp.parse(bytes, ends).checksum).toBe('good');
  });

  it('tells a partial checksum from a bad one', () => {
    const bytes = udp.build({ sourcePort: 1, destinationPort: 2, payload: Uint8Array.of(1, 2, 3) }, ends);
    bytes[9] ^= 1;
    expect(udp.parse(bytes, ends).checksum).toBe('bad');
    udp.setPartialChecksum(bytes, 0, ipv4.parseAddress(ends.source), ipv4.parseAddress(ends.destination));
    expect(udp.parse(bytes, ends).checksum).toBe('partial');
  });
});

it.each([
  ['payload', () => udp.build({ sourcePort: 1, destinationPort: 2, payload: 'text' })],
  ['payload', () => udp.build({ sourcePort: 1, destinationPort: 2, payload: new Uint8Array(65_508) })],
  ['destinationPort', () => udp.build({ sourcePort: 1, payload: new Uint8Array(0) })],
])('bad input is refused by name: %s', expectRefusal);
