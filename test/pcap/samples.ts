/** pcapng blocks laid out apart from our writer, which never makes most of them. */
import { parse } from '../../src/pcap/index.ts';
import { pattern } from '../support/bytes.ts';

export function blocks(order) {
  const integer = (size) => (value) => {
    const bytes = Buffer.alloc(8);
    bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)));
    return order === 'big' ? bytes.subarray(0, size).reverse() : bytes.subarray(0, size);
  };
  const [u16, u32, u64] = [2, 4, 8].map(integer);
  const pad = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 3)]);
  const block = (type, ...fields) => {
    const body = pad(Buffer.concat(fields));
    return Buffer.concat([u32(type), u32(body.length + 12), body, u32(body.length + 12)]);
  };
  const option = (code, value) => Buffer.concat([u16(code), u16(value.length), pad(value)]);
  const timed = (ticks, data) => [
    u32(ticks >> 32n),
    u32(ticks),
    u32(data.length),
    u32(data.length),
    pad(data),
  ];
  return {
    block,
    option,
    section: (major = 1) => block(0x0a0d0d0a, u32(0x1a2b3c4d), u16(major), u16(0), u64(-1)),
    link: (type, snapLength, ...options) => block(1, u16(type), u16(0), u32(snapLength), ...options),
    resolution: (value) => option(9, Buffer.of(value)),
    offset: (seconds) => option(14, u64(seconds)),
    packet: (id, ticks, data, ...options) => block(6, u32(id), ...timed(ticks, data), ...options),
    obsolete: (id, ticks, data) => block(2, u16(id), u16(7), ...timed(ticks, data)),
    simple: (length, data) => block(3, u32(length), data),
  };
}

export const [little, big] = [blocks('little'), blocks('big')];

/** Two sections in opposite byte orders, with every kind of packet block and of time. */
export const VARIED = [
  little.section(),
  little.link(1, 62),
  little.link(101, 0, little.option(2, Buffer.from('tun10')), little.resolution(9), little.offset(1000)),
  little.packet(0, 1_700_000_000_123_456n, pattern(61), little.option(1, Buffer.from('a comment'))),
  little.block(0x777, pattern(20)),
  little.packet(1, 1_700_000_000_123_456_789n, pattern(30)),
  little.simple(100, pattern(62)),
  big.section(),
  big.link(113, 0, big.resolution(0x80 | 20)),
  big.link(276, 0, big.offset(-5), big.resolution(3)),
  big.obsolete(1, 1_700_000_000_123n, pattern(41)),
  big.packet(0, (1_700_000_000n << 20n) + 12_345n, pattern(42)),
  big.simple(43, pattern(43)),
];

/** The records that come before any error, and that error. */
export function outcome(bytes, options) {
  const records = [];
  try {
    for (const record of parse(bytes, options)) records.push(record);
    return { records };
  } catch (error) {
    return { records, error };
  }
}

export async function outcomeOf(stream) {
  const records = [];
  try {
    for await (const record of stream) records.push(record);
    return { records };
  } catch (error) {
    return { records, error };
  }
}

export const LAYOUTS = ['pcap', 'pcapng'].flatMap((format) =>
  ['little', 'big'].flatMap((byteOrder) =>
    ['nanoseconds', 'microseconds'].map((timeScale) => ({ format, byteOrder, timeScale })),
  ),
);
