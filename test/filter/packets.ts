/** Packets and rules for the firewall's tests, drawn from few values so that they often meet. */
import fc from 'fast-check';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';

/** An IPv4 packet whose payload starts with two ports, and is `size` bytes long. */
export function packet({ fromPort = 50_000, toPort = 443, size = 8, ...fields } = {}) {
  const payload = Buffer.alloc(Math.max(size, 4));
  payload.writeUInt16BE(fromPort, 0);
  payload.writeUInt16BE(toPort, 2);
  const defaults = { source: '10.0.0.2', destination: '10.0.0.1', protocol: 17 };
  return ipv4.build({ ...defaults, ...fields, payload: payload.subarray(0, size) });
}

export function inFrame(payload, tags = []) {
  const macs = { destination: '02:00:00:00:00:01', source: '02:00:00:00:00:02' };
  return eth.build({ ...macs, tags, etherType: eth.TYPE_IPV4, payload });
}

const address = fc.oneof(
  { weight: 6, arbitrary: fc.constantFrom(0, 0x0a000001, 0x0a000002, 0x80000000, 0xc0000281, 0xffffffff) },
  { weight: 1, arbitrary: fc.integer({ min: 0, max: 0xffffffff }) },
);
const port = fc.constantFrom(0, 1, 255, 256, 442, 443, 444, 0xbb01, 32_767, 32_768, 65_535);

const prefix = fc
  .tuple(address, fc.oneof(fc.constantFrom(0, 1, 31, 32), fc.integer({ min: 0, max: 32 })))
  .map(([value, bits]) => `${ipv4.formatAddress(value - (value % 2 ** (32 - bits)))}/${bits}`);
const ports = fc.oneof(
  port,
  fc.tuple(port, port).map((range) => range.sort((a, b) => a - b)),
);
const sometimes = (arbitrary) => fc.oneof(fc.constant(undefined), arbitrary);
const action = fc.constantFrom('allow', 'drop');
const prefixes = { action, from: sometimes(prefix), to: sometimes(prefix) };

export const anyRule = fc.oneof(
  fc.record({ ...prefixes, protocol: fc.constantFrom('udp', 'tcp', 'icmp', 0, 47, 255) }),
  fc.record({
    ...prefixes,
    protocol: sometimes(fc.constantFrom('udp', 'tcp', 17)),
    fromPort: sometimes(ports),
    toPort: sometimes(ports),
  }),
);

export const anyRules = fc.array(anyRule, { maxLength: 12, size: 'max' });

export const anyPacketFields = fc.record({
  source: address.map(ipv4.formatAddress),
  destination: address.map(ipv4.formatAddress),
  protocol: fc.constantFrom(17, 17, 17, 6, 6, 1, 0, 47, 255),
  fromPort: port,
  toPort: port,
  size: fc.constantFrom(0, 3, 4, 8, 8, 8, 100, 1400),
  options: fc.oneof(fc.constant(new Uint8Array(0)), fc.uint8Array({ maxLength: 40, size: 'max' })),
  fragmentOffset: fc.constantFrom(0, 0, 0, 0, 8, 2048, 0xfff8),
  moreFragments: fc.boolean(),
  dontFragment: fc.boolean(),
});
