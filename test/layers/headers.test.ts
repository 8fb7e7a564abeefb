import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as udp from '../../src/udp/index.ts';

const record = (fields) => fc.record(fields, { noNullPrototype: true });
const bytesOf = (length) => fc.uint8Array({ minLength: length, maxLength: length });
const mac = bytesOf(6).map((bytes) => eth.formatMac(bytes));
const payload = fc.uint8Array({ maxLength: 200, size: 'max' });
const [u8, u16] = [fc.nat(0xff), fc.nat(0xffff)];
const addresses = record({ source: fc.ipV4(), destination: fc.ipV4() });
const ends = { source: '192.0.2.1', destination: '192.0.2.2' };
const macs = { source: '02:00:00:00:00:01', destination: '02:00:00:00:00:02' };

describe('build, then parse, gives the input back', () => {
  it('for Ethernet, which pads with zeros', () => {
    const type = fc.constantFrom(eth.TYPE_VLAN, eth.TYPE_SERVICE_VLAN);
    const tag = record({ type, priority: fc.nat(7), dropEligible: fc.boolean(), id: fc.nat(0xfff) });
    const etherType = u16.filter((value) => value !== eth.TYPE_VLAN && value !== eth.TYPE_SERVICE_VLAN);
    const frames = record({
      destination: mac,
      source: mac,
      tags: fc.array(tag, { maxLength: 2 }),
      etherType,
      payload,
    });
    fc.assert(
      fc.property(frames, (frame) => {
        const padded = new Uint8Array(Math.max(frame.payload.length, 46 - 4 * frame.tags.length));
        padded.set(frame.payload);
        expect(eth.parse(eth.build(frame))).toEqual({ ...frame, payload: padded });
      }),
    );
  });

  it('for ARP', () => {
    const fields = {
      operation: u16,
      senderMac: mac,
      senderAddress: fc.ipV4(),
      targetMac: mac,
      targetAddress: fc.ipV4(),
    };
    fc.assert(
      fc.property(record(fields), (message) => void expect(arp.parse(arp.build(message))).toEqual(message)),
    );
  });

  it('for IPv4, whatever padding follows', () => {
    const packets = record({
      ...{ source: fc.ipV4(), destination: fc.ipV4(), protocol: u8, ttl: u8, tos: u8, identification: u16 },
      ...{ dontFragment: fc.boolean(), moreFragments: fc.boolean(), payload },
      fragmentOffset: fc.nat(0x1fff).map((units) => units * 8),
      options: fc.nat(10).chain((words) => bytesOf(4 * words)),
    });
    fc.assert(
      fc.property(packets, payload, (packet, padding) => {
        const bytes = Uint8Array.of(...ipv4.build(packet), ...padding);
        expect(ipv4.parse(bytes)).toEqual({ ...packet, checksum: 'good' });
      }),
    );
  });

  it('for ICMP', () => {
    const messages = record({ type: u8, code: u8, rest: fc.integer({ min: 0, max: 0xffffffff }), payload });
    fc.assert(
      fc.property(messages, (message) => {
        expect(ipv4.icmp.parse(ipv4.icmp.build(message))).toEqual({ ...message, checksum: 'good' });
      }),
    );
  });

  it('for UDP', () => {
    fc.assert(
      fc.property(record({ sourcePort: u16, destinationPort: u16, payload }), addresses, (datagram, ip) => {
        expect(udp.parse(udp.build(datagram, ip), ip)).toEqual({ ...datagram, checksum: 'good' });
        expect(udp.parse(udp.build(datagram), ip)).toEqual({ ...datagram, checksum: 'absent' });
        expect(udp.parse(udp.build(datagram, ip)).checksum).toBe('unchecked');
      }),
    );
  });
});

describe('no parser throws or reads out of bounds', () => {
  /** An array that fails the test on a read past its end. */
  const guarded = (bytes) =>
    new Proxy(bytes, {
      get(target, key) {
        if (/^-?\d/.test(String(key)) && !(key in target)) throw new Error(`read ${key} of ${target.length}`);
        return typeof target[key] === 'function' ? target[key].bind(target) : target[key];
      },
    });
  const data = new Uint8Array(20);
  const parsers = {
    eth: [eth.parse, eth.build({ ...macs, tags: [{ id: 1 }, { id: 2 }], etherType: 0x8100, payload: data })],
    arp: [
      arp.parse,
      arp.build({ operation: 1, senderMac: macs.source, senderAddress: '1.2.3.4', targetAddress: '1.2.3.5' }),
    ],
    ipv4: [
      (bytes) => ipv4.parse(bytes) && ipv4.parseOptions(bytes),
      ipv4.build({
        ...ends,
        protocol: 17,
        options: Uint8Array.of(1, 7, 3, 4, 148, 3, 0, 68),
        payload: new Uint8Array(0),
      }),
    ],
    icmp: [ipv4.icmp.parse, ipv4.icmp.build({ type: 8, payload: data })],
    udp: [
      (bytes) => udp.parse(bytes, ends),
      udp.build({ sourcePort: 1, destinationPort: 2, payload: data }, ends),
    ],
  };

  it.each(Object.keys(parsers))('%s', (name) => {
    const [parse, valid] = parsers[name];
    const edits = fc.array(fc.tuple(fc.nat(valid.length - 1), u8), { maxLength: 3 });
    const mutated = fc.tuple(edits, fc.nat(valid.length)).map(([changes, cut]) => {
      const bytes = valid.slice();
      for (const [at, value] of changes) bytes[at] = value;
      return [bytes, bytes.slice(0, cut)];
    });
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 47, size: 'max' }), mutated, (noise, [whole, cut]) => {
        for (const bytes of [noise, whole, cut]) expect(parse(guarded(bytes))).toEqual(parse(bytes));
      }),
    );
    expect(parse(valid.subarray(0, 7))).toBeUndefined();
  });
});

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

describe('bad input is refused by name', () => {
  const packet = { ...ends, protocol: 17, payload: new Uint8Array(1) };
  const frame = { ...macs, etherType: 0x0800, payload: new Uint8Array(1) };
  it.each([
    ['source', () => ipv4.build({ ...packet, source: '192.0.2.01' })],
    ['destination', () => ipv4.build({ ...packet, destination: '192.0.2.256' })],
    ['ttl', () => ipv4.build({ ...packet, ttl: 256 })],
    ['fragmentOffset', () => ipv4.build({ ...packet, fragmentOffset: 4 })],
    ['options', () => ipv4.build({ ...packet, options: new Uint8Array(41) })],
    ['payload', () => ipv4.build({ ...packet, payload: new Uint8Array(65_516) })],
    ['payload', () => udp.build({ sourcePort: 1, destinationPort: 2, payload: 'text' })],
    ['payload', () => udp.build({ sourcePort: 1, destinationPort: 2, payload: new Uint8Array(65_508) })],
    ['destinationPort', () => udp.build({ sourcePort: 1, payload: new Uint8Array(0) })],
    ['source', () => eth.build({ ...frame, source: '02:00:00:00:00' })],
    ["a tag's id", () => eth.build({ ...frame, tags: [{ id: 4096 }] })],
    ['senderMac', () => arp.build({ operation: 1 })],
    ['an IPv4 prefix', () => ipv4.parsePrefix('192.0.2.0/33')],
  ])('%s', (name, build) => {
    expect(build).toThrow(expect.objectContaining({ code: 'ERR_INVALID_ARG_VALUE' }));
    expect(build).toThrow(`${name} must be`);
  });
});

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
