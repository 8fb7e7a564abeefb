/**
 * Generators for fast-check, which is loaded when the first of them is called. Each draws plain numbers and builds
 * from those, so whatever it shrinks to is as valid as what it began with.
 */
import { createRequire } from 'node:module';
import * as arpLayer from '../arp/index.ts';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { concat, readU16, writeU16 } from '../common/bytes.ts';
import { RingstackError } from '../common/errors.ts';
import { warnOfUnknownOptions } from '../common/known-options.ts';
import { lazy } from '../common/runtime.ts';
import * as ethLayer from '../eth/index.ts';
import * as ipv4Layer from '../ipv4/index.ts';
import { isExtension } from '../ipv6/extensions.ts';
import * as ipv6Layer from '../ipv6/index.ts';
import { build, type LayerInit } from '../packet/build.ts';
import { BY_UDP_PORT } from '../packet/links.ts';
import * as tcpLayer from '../tcp/index.ts';
import type { UdpDatagram } from '../udp/index.ts';
// eslint-disable-next-line @typescript-eslint/ban-ts-comment -- This form stays in the declarations, for those without it.
/** @ts-ignore */
import type * as FastCheck from 'fast-check';

type Arbitrary<T> = FastCheck.Arbitrary<T>;
type Shape<T> = { [Name in keyof T]: Arbitrary<T[Name]> };

/** By `require`, since a module that waits for an `import()` cannot itself be required. */
const fc = lazy(() => {
  try {
    return createRequire(import.meta.url ?? __filename)('fast-check') as typeof FastCheck;
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw cause;
    const message = 'arbitraries need fast-check. Install it with `npm install --save-dev fast-check`.';
    throw new RingstackError('ERR_MISSING_DEPENDENCY', message, { cause });
  }
});

/** With the longest headers that are generated, the IP packet then fits an MTU of 1500. */
const USUAL_MAX_PAYLOAD = 1384;
const LARGEST_MAX_PAYLOAD = 65_000;
const SHORT_PAYLOAD = 32;
const NO_OPERATIONS = [1, 1, 1, 1];
const ROUTER_ALERT = [148, 4, 0, 0];
const [HOP_BY_HOP, DESTINATION_OPTIONS] = [0, 60];
const SIX_BYTES_OF_PADDING = [1, 4, 0, 0, 0, 0];
/** A request's type, and a reply's. */
const ECHO_TYPES = { icmp: [8, 0], icmpv6: [128, 129] };

const between = (min: number, max: number): Arbitrary<number> => fc().integer({ min, max });
const bits = (count: number): Arbitrary<number> => between(0, 2 ** count - 1);
const record = <T extends object>(shape: Shape<T>): Arbitrary<T> =>
  fc().record(shape, { noNullPrototype: true }) as Arbitrary<T>;
const several = <T>(item: Arbitrary<T>, minLength: number, maxLength = minLength): Arbitrary<T[]> =>
  fc().array(item, { minLength, maxLength, size: 'max' });
const maybe = <T>(item: Arbitrary<T>): Arbitrary<T | undefined> =>
  fc().option(item, { nil: undefined, freq: 2 });
/** It shrinks towards the first. */
const oneOf = <T>(choices: readonly T[]): Arbitrary<T> =>
  between(0, choices.length - 1).map((index) => choices[index]);

/** The boldest come first. Pieces are powers of two, so that most steps keep a length odd, or a byte aligned. */
function* simplerPayloads(bytes: Uint8Array): Generator<Uint8Array> {
  const { length } = bytes;
  if (length === 0) return;
  const sizes = Array.from({ length: Math.log2(length) + 1 }, (_, power) => 2 ** power).reverse();
  const without = (at: number, size: number): Uint8Array =>
    concat([bytes.subarray(0, at), bytes.subarray(at + size)]);
  yield new Uint8Array(0);
  for (const size of sizes) yield* [without(length - size, size), without(0, size)];
  for (const size of [length, ...sizes])
    for (let at = 0; at < length; at += size)
      if (bytes.subarray(at, at + size).some(Boolean)) yield bytes.slice().fill(0, at, at + size);
  // By now, the bytes that are not zero are those that matter.
  for (const [at, byte] of bytes.entries()) {
    if (byte === 0) continue;
    for (const size of sizes) if (at + size < length - 1) yield without(at + 1, size);
    for (let step = byte >> 1; step > 0; step >>= 1) yield bytes.with(at, byte - step);
  }
}

/**
 * Mostly short. It has its own way to shrink: fast-check's arrays stop where no single byte can go, which is early for a
 * bug that needs an odd length, and they take minutes over one that needs a long payload.
 */
function payload(maxLength = USUAL_MAX_PAYLOAD): Arbitrary<Uint8Array> {
  const { Arbitrary, Stream, Value } = fc();
  const [short, long] = [Math.min(maxLength, SHORT_PAYLOAD), maxLength].map((most) =>
    several(bits(8), 0, most),
  );
  class Payload extends Arbitrary<Uint8Array> {
    generate(random: FastCheck.Random, bias: number | undefined): FastCheck.Value<Uint8Array> {
      const { value } = (random.nextInt(0, 3) === 0 ? long : short).generate(random, bias);
      return new Value(Uint8Array.from(value), undefined);
    }

    canShrinkWithoutContext(value: unknown): value is Uint8Array {
      return value instanceof Uint8Array && value.length <= maxLength;
    }

    shrink(bytes: Uint8Array): FastCheck.Stream<FastCheck.Value<Uint8Array>> {
      return new Stream(simplerPayloads(bytes)).map((each) => new Value(each, undefined));
    }
  }
  // A copy, since the code under test may change it in place.
  return new Payload().map((bytes) => bytes.slice());
}

// Addresses

const macFrom = (first: Arbitrary<number>): Arbitrary<string> =>
  fc()
    .tuple(first, several(bits(8), 5))
    .map((bytes) => ethLayer.formatMac(Uint8Array.from(bytes.flat()), 0));

/** Many groups are zero, since the text form has special cases for runs of them. */
function ipv6From(first: Arbitrary<number>): Arbitrary<string> {
  const groups = fc().tuple(first, several(maybe(bits(16)), 7));
  return groups.map((values) => {
    const bytes = new Uint8Array(ipv6Layer.ADDRESS_LENGTH);
    values.flat().forEach((value, index) => writeU16(bytes, 2 * index, value ?? 0));
    return ipv6Layer.formatAddress(bytes);
  });
}

/** Any MAC address, as text. It shrinks to `00:00:00:00:00:00`. */
export function mac(): Arbitrary<string> {
  return macFrom(bits(8));
}

/** Any IPv4 address, as text. It shrinks to `0.0.0.0`. */
export function ipv4Address(): Arbitrary<string> {
  return several(bits(8), 4).map((bytes) => bytes.join('.'));
}

/** Any IPv6 address, as `ipv6.formatAddress` writes it. It shrinks to `::`. */
export function ipv6Address(): Arbitrary<string> {
  return ipv6From(maybe(bits(16)).map((group) => group ?? 0));
}

/** Addresses that a host on a wire can have: no group, and no loopback. */
const hostMac = (): Arbitrary<string> => macFrom(bits(7).map((value) => (value << 1) ^ 2));
const hostIpv6 = (): Arbitrary<string> => ipv6From(between(0x2000, 0x3fff));
const hostIpv4 = (): Arbitrary<string> =>
  fc()
    .tuple(between(1, 222), several(bits(8), 3))
    .map(([first, rest]) => [first < 127 ? first : first + 1, ...rest].join('.'));

// Headers

type Header<Fields, Left extends keyof Fields> = Shape<Omit<Fields, Left | 'payload'>>;

function ethHeader(): Header<ethLayer.EthernetFrame, 'etherType'> {
  const tag = record({ priority: bits(3), dropEligible: fc().boolean(), id: between(0, 4094) });
  const tags = several(tag, 0, ethLayer.MAX_TAGS).map((all) =>
    all.map((each, index) => ({
      type: index < all.length - 1 ? ethLayer.TYPE_SERVICE_VLAN : ethLayer.TYPE_VLAN,
      ...each,
    })),
  );
  return { destination: hostMac(), source: hostMac(), tags };
}

function ipv4Header(): Header<ipv4Layer.Ipv4Packet, 'protocol'> {
  return {
    source: hostIpv4(),
    destination: hostIpv4(),
    ttl: between(1, 255),
    tos: bits(8),
    identification: bits(16),
    dontFragment: fc().boolean(),
    moreFragments: fc().constant(false),
    fragmentOffset: fc().constant(0),
    options: fc()
      .subarray([NO_OPERATIONS, ROUTER_ALERT])
      .map((options) => Uint8Array.from(options.flat())),
  };
}

function ipv6Header(): Header<ipv6Layer.Ipv6Packet, 'protocol'> {
  return {
    source: hostIpv6(),
    destination: hostIpv6(),
    hopLimit: between(1, 255),
    trafficClass: bits(8),
    flowLabel: bits(20),
    extensions: fc()
      .subarray([HOP_BY_HOP, DESTINATION_OPTIONS])
      .map((types) => types.map((type) => ({ type, data: Uint8Array.from(SIX_BYTES_OF_PADDING) }))),
  };
}

const ports = (): Header<UdpDatagram, never> => ({
  sourcePort: between(1, 0xffff),
  // Random bytes for the port of a tunnel would be a damaged tunnel.
  destinationPort: between(1, 0xffff).map((port) => (BY_UDP_PORT.has(port) ? port - 1 : port)),
});

function tcpHeader(): Header<tcpLayer.TcpSegment, 'checksum' | 'sourcePort' | 'destinationPort'> {
  const options = record<tcpLayer.TcpOptions>({
    maxSegmentSize: maybe(bits(16)),
    windowScale: maybe(between(0, 14)),
    sackPermitted: fc().boolean(),
    sack: maybe(several(fc().tuple(bits(32), bits(32)), 1, 2)),
    timestamps: maybe(record({ value: bits(32), echo: bits(32) })),
  });
  return {
    sequenceNumber: bits(32),
    acknowledgmentNumber: bits(32),
    flags: bits(9),
    window: bits(16),
    urgentPointer: bits(16),
    options: options.map(tcpLayer.buildOptions).map((bytes) => {
      const words = new Uint8Array(4 * Math.ceil(bytes.length / 4));
      words.set(bytes);
      return words;
    }),
  };
}

const echo = (types: readonly number[]): Arbitrary<ipv4Layer.icmp.IcmpMessage> =>
  record({ type: oneOf(types), code: fc().constant(0), rest: bits(32), payload: payload() });

/** What `eth.build` takes, with up to two VLAN tags. The payload is random, and long enough to need no padding. */
export function eth(): Arbitrary<ethLayer.EthernetFrame> {
  const isTag = (type: number): boolean => type === ethLayer.TYPE_VLAN || type === ethLayer.TYPE_SERVICE_VLAN;
  const etherType = between(0x0600, 0xffff).map((type) => (isTag(type) ? type - 1 : type));
  const minLength = ethLayer.MIN_FRAME_LENGTH - ethLayer.HEADER_LENGTH;
  return record({ ...ethHeader(), etherType, payload: fc().uint8Array({ minLength, maxLength: 1500 }) });
}

/** What `arp.build` takes: a request or a reply. */
export function arp(): Arbitrary<arpLayer.ArpMessage> {
  return record({
    operation: oneOf<number>([arpLayer.REQUEST, arpLayer.REPLY]),
    senderMac: hostMac(),
    senderAddress: hostIpv4(),
    targetMac: hostMac(),
    targetAddress: hostIpv4(),
  });
}

/** What `ipv4.build` takes, with or without options. It is never a fragment, and the payload is random. */
export function ipv4(): Arbitrary<ipv4Layer.Ipv4Packet> {
  return record({ ...ipv4Header(), protocol: bits(8), payload: payload() });
}

/** What `ipv6.build` takes, with up to two headers of options. It is never a fragment, and the payload is random. */
export function ipv6(): Arbitrary<ipv6Layer.Ipv6Packet> {
  const protocol = between(1, 255).map((value) => (isExtension(value) ? 1 : value));
  return record({ ...ipv6Header(), protocol, payload: payload() });
}

/** What `ipv4.icmp.build` takes: an echo request or reply. */
export function icmp(): Arbitrary<ipv4Layer.icmp.IcmpMessage> {
  return echo(ECHO_TYPES.icmp);
}

/** What `ipv6.icmp.build` takes: an echo request or reply. */
export function icmpv6(): Arbitrary<ipv4Layer.icmp.IcmpMessage> {
  return echo(ECHO_TYPES.icmpv6);
}

/** What `udp.build` takes. */
export function udp(): Arbitrary<UdpDatagram> {
  return record({ ...ports(), payload: payload() });
}

/** What `tcp.build` takes, with any flags and the common options. */
export function tcp(): Arbitrary<Omit<tcpLayer.TcpSegment, 'checksum'>> {
  return record({ ...ports(), ...tcpHeader(), payload: payload() });
}

// Frames

const IP = ['ipv4', 'ipv6'] as const;
const NETWORKS = [...IP, 'arp'] as const;
const TRANSPORTS = ['udp', 'tcp', 'icmp'] as const;

/** Narrows what `frame` generates. */
export interface FrameOptions {
  /** What the Ethernet frame carries. Default: any of these. */
  network?: 'ipv4' | 'ipv6' | 'arp';
  /** What the IP packet carries. Over IPv6, `icmp` means ICMPv6. Default: any of these. */
  transport?: 'udp' | 'tcp' | 'icmp';
  /** The longest payload of UDP, TCP or ICMP. Default 1384, with which every packet fits an MTU of 1500. */
  maxPayload?: number;
}

/** The layers of every kind of frame are drawn side by side, so that shrinking can change the kind and keep the rest. */
function layers(
  networks: readonly (typeof NETWORKS)[number][],
  transports: readonly (typeof TRANSPORTS)[number][],
  maxPayload?: number,
): Arbitrary<LayerInit[]> {
  return record({
    network: oneOf(networks),
    transport: oneOf(transports),
    payload: payload(maxPayload),
    eth: record(ethHeader()),
    ipv4: record(ipv4Header()),
    ipv6: record(ipv6Header()),
    arp: arp(),
    ports: record(ports()),
    tcp: record(tcpHeader()),
    echo: record({ kind: bits(1), rest: bits(32) }),
  }).map(({ network, transport, payload, echo, ...drawn }) => {
    const outer = [
      { name: 'eth', ...drawn.eth },
      { name: network, ...drawn[network] },
    ] as LayerInit[];
    if (network === 'arp') return outer;
    if (transport === 'udp') return [...outer, { name: 'udp', ...drawn.ports, payload }];
    if (transport === 'tcp') return [...outer, { name: 'tcp', ...drawn.ports, ...drawn.tcp, payload }];
    const name = network === 'ipv4' ? 'icmp' : 'icmpv6';
    return [...outer, { name, type: ECHO_TYPES[name][echo.kind], rest: echo.rest, payload }];
  });
}

function choose<T extends string>(name: string, asked: T | undefined, all: readonly T[]): readonly T[] {
  if (asked === undefined) return all;
  if (all.includes(asked)) return [asked];
  throw invalidArgument(name, `one of ${all.join(', ')}`, asked);
}

/**
 * A whole Ethernet frame whose lengths and checksums are all right. It shrinks to an empty UDP datagram over IPv4,
 * with no tags and no options.
 */
export function frame(options: FrameOptions = {}): Arbitrary<Uint8Array> {
  warnOfUnknownOptions('arbitraries.frame', options, { network: true, transport: true, maxPayload: true });
  const { network, transport, maxPayload = USUAL_MAX_PAYLOAD } = options;
  return layers(
    choose('network', network, transport === undefined ? NETWORKS : IP),
    choose('transport', transport, TRANSPORTS),
    checkInteger('maxPayload', maxPayload, 0, LARGEST_MAX_PAYLOAD),
  ).map((each) => build(each));
}

// Damage

/** What is wrong with a frame from `damagedFrame`. docs/testing.md describes each. */
export type Damage =
  | 'truncated'
  | 'arpAddressLength'
  | 'ipVersion'
  | 'ipLength'
  | 'ipv4HeaderLength'
  | 'ipv4Checksum'
  | 'udpLength'
  | 'udpChecksum'
  | 'tcpHeaderLength'
  | 'tcpChecksum'
  | 'icmpChecksum';

/** What `damagedFrame` generates. */
export interface DamagedFrame {
  /** The one thing that is wrong. */
  damage: Damage;
  /** The frame with that damage. */
  frame: Uint8Array;
  /** The same frame without it. */
  original: Uint8Array;
}

/** A sound frame that is about to be damaged. Index 1 of `layers` and `starts` is the network, and 2 the transport. */
class Victim {
  readonly layers: LayerInit[];
  readonly bytes: Uint8Array;
  readonly starts: number[];
  /** Where any padding starts. */
  readonly end: number;
  readonly #choice: number;

  constructor(all: LayerInit[], choice: number) {
    const network = all[1];
    this.layers = all;
    this.bytes = build(all);
    this.#choice = choice;
    const at = ethLayer.headerLength(this.bytes, 0);
    const headerLength =
      network.name === 'ipv6'
        ? ipv6Layer.HEADER_LENGTH + 8 * network.extensions!.length
        : ipv4Layer.headerLength(this.bytes, at);
    this.starts = [0, at, at + headerLength];
    this.end = at + build(all.slice(1)).length;
  }

  /** A number from `min` to `max`, which shrinks towards `min`. */
  pick(min: number, max: number): number {
    return min + (this.#choice % (max - min + 1));
  }

  /** Any other number of `count` bits. */
  otherThan(value: number, count: number): number {
    return (value + this.pick(1, 2 ** count - 1)) % 2 ** count;
  }

  withField(layer: number, override: Record<string, number>): Uint8Array {
    return build(this.layers.with(layer, { ...this.layers[layer], override } as LayerInit));
  }

  /** Never 0, which UDP takes for no checksum, and never the other way to write the same sum. */
  withWrongChecksum(layer: number, offset: number): Uint8Array {
    const bytes = this.bytes.slice();
    const at = this.starts[layer] + offset;
    writeU16(bytes, at, 1 + ((readU16(bytes, at) - 1 + this.pick(1, 0xfffe)) % 0xffff));
    return bytes;
  }
}

type Recipe = [
  ...kinds: [Parameters<typeof layers>[0], Parameters<typeof layers>[1]],
  (victim: Victim) => Uint8Array,
];

const RECIPES: Record<Damage, Recipe> = {
  truncated: [NETWORKS, TRANSPORTS, (v) => v.bytes.slice(0, v.end - v.pick(1, v.end))],
  arpAddressLength: [['arp'], TRANSPORTS, (v) => v.withField(1, { hardwareLength: v.otherThan(6, 8) })],
  ipVersion: [IP, TRANSPORTS, (v) => v.withField(1, { version: v.otherThan(v.bytes[v.starts[1]] >> 4, 4) })],
  ipLength: [
    IP,
    TRANSPORTS,
    (v) => {
      const length = v.pick(v.bytes.length - v.starts[1] + 1, 0xffff);
      const isIpv4 = v.layers[1].name === 'ipv4';
      return v.withField(
        1,
        isIpv4 ? { totalLength: length } : { payloadLength: length - ipv6Layer.HEADER_LENGTH },
      );
    },
  ],
  ipv4HeaderLength: [['ipv4'], TRANSPORTS, (v) => v.withField(1, { headerLength: 4 * v.pick(0, 4) })],
  ipv4Checksum: [['ipv4'], TRANSPORTS, (v) => v.withWrongChecksum(1, 10)],
  udpLength: [IP, ['udp'], (v) => v.withField(2, { length: v.pick(v.end - v.starts[2] + 1, 0xffff) })],
  udpChecksum: [IP, ['udp'], (v) => v.withWrongChecksum(2, 6)],
  tcpHeaderLength: [IP, ['tcp'], (v) => v.withField(2, { headerLength: 4 * v.pick(0, 4) })],
  tcpChecksum: [IP, ['tcp'], (v) => v.withWrongChecksum(2, 16)],
  icmpChecksum: [IP, ['icmp'], (v) => v.withWrongChecksum(2, 2)],
};

/** A frame that is wrong in one way: that of `damage`, or else any. It is still wrong in that way when it has shrunk. */
export function damagedFrame(damage?: Damage): Arbitrary<DamagedFrame> {
  const kinds = choose('damage', damage, Object.keys(RECIPES) as Damage[]).map((name) => {
    const [networks, transports, spoil] = RECIPES[name];
    return fc()
      .tuple(layers(networks, transports), bits(16))
      .map(([all, choice]): DamagedFrame => {
        const victim = new Victim(all, choice);
        return { damage: name, frame: spoil(victim), original: victim.bytes };
      });
  });
  return fc().oneof(...kinds);
}
