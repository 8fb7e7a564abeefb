/** A whole frame from a list of layers. */
import * as arp from '../arp/index.ts';
import { checkBytes, invalidArgument } from '../common/arguments.ts';
import { concat, EMPTY } from '../common/bytes.ts';
import { applyOverride, type BitField, writeBits } from '../common/codec.ts';
import { RingstackError } from '../common/errors.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/index.ts';
import type { Addresses } from '../ipv6/carrier.ts';
import * as ipv6 from '../ipv6/index.ts';
import * as tcp from '../tcp/index.ts';
import * as udp from '../udp/index.ts';
import { BY_ETHER_TYPE, BY_IP_PROTOCOL, BY_PPP_PROTOCOL, GRE, type Kind, MAX_LAYERS } from './links.ts';
import type { Layer } from './layers.ts';

/** A layer's fields, of which `Filled` may be left out. */
type Init<Name, Fields, Filled extends keyof Fields = never> = { name: Name } & Omit<Fields, Filled> &
  Partial<Pick<Fields, Filled>>;

/** One layer for `build`: a `name`, and the fields that the `build` of that layer's module takes. */
export type LayerInit =
  | Init<'eth', eth.EthernetFrameInit, 'etherType' | 'payload'>
  | Init<'arp', arp.ArpMessageInit>
  | Init<'ipv4', ipv4.Ipv4PacketInit, 'protocol' | 'payload'>
  | Init<'ipv6', ipv6.Ipv6PacketInit, 'protocol' | 'payload'>
  | Init<'icmp', ipv4.icmp.IcmpMessageInit, 'payload'>
  | Init<'icmpv6', ipv4.icmp.IcmpMessageInit, 'payload'>
  | Init<'udp', udp.UdpDatagramInit, 'payload'>
  | Init<'tcp', tcp.TcpSegmentInit>
  | TunnelInit;

/** An `override` of `flags` is the first 16 bits of GRE, or the first 32 of VXLAN. */
type TunnelInit = { payload?: Uint8Array } & (
  | { name: 'mpls'; label: number; trafficClass?: number; ttl?: number; override?: { bottom?: number } }
  | { name: 'pppoe'; sessionId: number; code?: number; override?: { length?: number } }
  | { name: 'ppp'; protocol?: number }
  | { name: 'gre'; etherType?: number; key?: number; sequenceNumber?: number; override?: { flags?: number } }
  | { name: 'vxlan'; vni: number; override?: { flags?: number; reserved?: number } }
);

const TUNNEL_FIELDS = {
  mpls: names('label trafficClass ttl bottom'),
  pppoe: names('sessionId code'),
  ppp: names('protocol'),
  gre: names('etherType key sequenceNumber version'),
  vxlan: names('vni'),
};
const EVERY_LAYER = names('name payload override');
const NAMES = ['eth', 'arp', 'ipv4', 'ipv6', 'icmp', 'icmpv6', 'udp', 'tcp', ...Object.keys(TUNNEL_FIELDS)];
/** The layers that may follow those that have no field to name the next one. */
const MAY_FOLLOW: Partial<Record<string, string[]>> = {
  arp: [],
  mpls: ['mpls', 'ipv4', 'ipv6', 'eth'],
  pppoe: ['ppp'],
  vxlan: ['eth'],
};

/** The number that names the `next` layer. One that was `given` must agree with it. */
function typeOf(
  field: string,
  given: number | undefined,
  next: Kind | undefined,
  table: Map<number, Kind>,
): number {
  if (next === undefined || (given !== undefined && table.get(given) === next)) return given!;
  const [number] = [...table].find(([, kind]) => kind === next) ?? [];
  if (number === undefined) throw invalidArgument('the next layer', `one that its ${field} can name`, next);
  if (given === undefined) return number;
  throw invalidArgument(field, `${number} or left out, since ${next} follows`, given);
}

type Value = [name: string, value: number, place: BitField];

function header(length: number, ...values: Value[]): Uint8Array {
  const bytes = new Uint8Array(length);
  for (const [name, value, place] of values) writeBits(bytes, place, name, value);
  return bytes;
}

function greHeader(layer: Extract<TunnelInit, { name: 'gre' }>, next: Kind | undefined): Uint8Array {
  const { key, sequenceNumber, version = 0 } = layer as typeof layer & { version?: number };
  if (version !== 0) throw invalidArgument('version', '0', version);
  const word = (name: string, value?: number): Uint8Array =>
    value === undefined ? EMPTY : header(4, [name, value, [0, 0, 32]]);
  const flags = (key === undefined ? 0 : GRE.key) | (sequenceNumber === undefined ? 0 : GRE.sequence);
  const etherType = typeOf('etherType', layer.etherType, next, BY_ETHER_TYPE);
  const first = header(4, ['flags', flags, [0, 0, 16]], ['etherType', etherType, [2, 0, 16]]);
  applyOverride(first, layer.override, { flags: [0, 0, 16] });
  return concat([first, word('key', key), word('sequenceNumber', sequenceNumber)]);
}

function tunnelHeader(layer: TunnelInit, payloadLength: number, next: Kind | undefined): Uint8Array {
  warnOfUnknownOptions<object>(`the ${layer.name} layer`, layer, TUNNEL_FIELDS[layer.name], EVERY_LAYER);
  switch (layer.name) {
    case 'mpls': {
      const { label, trafficClass = 0, ttl = ipv4.DEFAULT_TTL } = layer;
      const bottom: BitField = [2, 7, 1];
      const bytes = header(
        4,
        ['label', label, [0, 0, 20]],
        ['trafficClass', trafficClass, [2, 4, 3]],
        ['bottom', Number(next !== 'mpls'), bottom],
        ['ttl', ttl, [3, 0, 8]],
      );
      applyOverride(bytes, layer.override, { bottom });
      return bytes;
    }
    case 'pppoe': {
      const length: BitField = [4, 0, 16];
      const bytes = header(
        6,
        ['version and type', 0x11, [0, 0, 8]],
        ['code', layer.code ?? 0, [1, 0, 8]],
        ['sessionId', layer.sessionId, [2, 0, 16]],
        ['the length of payload', payloadLength, length],
      );
      applyOverride(bytes, layer.override, { length });
      return bytes;
    }
    case 'ppp':
      return header(2, ['protocol', typeOf('protocol', layer.protocol, next, BY_PPP_PROTOCOL), [0, 0, 16]]);
    case 'gre':
      return greHeader(layer, next);
    case 'vxlan': {
      const bytes = header(8, ['flags', 0x08, [0, 0, 8]], ['vni', layer.vni, [4, 0, 24]]);
      applyOverride(bytes, layer.override, { flags: [0, 0, 32], reserved: [7, 0, 8] });
      return bytes;
    }
  }
}

function buildLayer(
  layer: LayerInit,
  payload: Uint8Array,
  next: Kind | undefined,
  ip: Addresses | undefined,
): Uint8Array {
  if (next && MAY_FOLLOW[layer.name]?.includes(next) === false)
    throw invalidArgument('the next layer', MAY_FOLLOW[layer.name]!.join(' or ') || 'left out', next);
  if (!ip && (layer.name === 'tcp' || layer.name === 'icmpv6'))
    throw invalidArgument('the layer before it', 'ipv4 or ipv6, whose addresses the checksum covers', ip);
  switch (layer.name) {
    case 'eth':
      return eth.build({
        ...layer,
        etherType: typeOf('etherType', layer.etherType, next, BY_ETHER_TYPE),
        payload,
      });
    case 'arp':
      return arp.build(layer);
    case 'ipv4':
      return ipv4.build({
        ...layer,
        protocol: typeOf('protocol', layer.protocol, next, BY_IP_PROTOCOL),
        payload,
      });
    case 'ipv6':
      return ipv6.build({
        ...layer,
        protocol: typeOf('protocol', layer.protocol, next, BY_IP_PROTOCOL),
        payload,
      });
    case 'icmp':
      return ipv4.icmp.build({ ...layer, payload });
    case 'icmpv6':
      return ipv6.icmp.build({ ...layer, payload }, ip!);
    case 'udp':
      return udp.build({ ...layer, payload }, ip);
    case 'tcp':
      return tcp.build({ ...layer, payload }, ip!);
    default:
      return concat([tunnelHeader(layer, checkBytes('payload', payload).length, next), payload]);
  }
}

/** To build a part of a packet as if it were all would give a wrong length and checksum, and hide that. */
function checkLayer(layer: LayerInit | Layer): void {
  if (!NAMES.includes(layer?.name)) throw invalidArgument('name', `one of ${NAMES.join(', ')}`, layer?.name);
  if (layer.name === 'ipv4' || layer.name === 'ipv6') {
    const { parseAddress } = layer.name === 'ipv4' ? ipv4 : ipv6;
    for (const end of ['source', 'destination'] as const) parseAddress(layer[end], end);
  }
  const { missing = 0, checksum } = layer as { missing?: number; checksum?: unknown };
  if (missing > 0) throw invalidArgument('missing', '0, since only a whole packet can be built', missing);
  if (checksum === 'unchecked' && layer.name !== 'ipv4' && layer.name !== 'udp' && 'missing' in layer)
    throw invalidArgument(
      'checksum',
      'checked, since the start of a fragmented packet cannot be built',
      checksum,
    );
}

/**
 * A frame from its layers, outermost first. It fills in lengths, checksums, and the fields that name the next layer. Only
 * the last layer's `payload` is used, so the layers that `dissect` gave for a whole packet can be passed back.
 *
 * @example
 * build([
 *   { name: 'ipv4', source: '192.0.2.1', destination: '192.0.2.2' },
 *   { name: 'tcp', sourcePort: 5000, destinationPort: 80, flags: tcp.SYN },
 * ]);
 */
export function build(layers: readonly (LayerInit | Layer)[]): Uint8Array {
  if (!Array.isArray(Object(layers)) || layers.length === 0 || layers.length > MAX_LAYERS)
    throw invalidArgument('layers', `an array of 1 to ${MAX_LAYERS} layers`, layers);
  let index = 0;
  try {
    // Outermost first, so that a bad address is not blamed on the layer whose checksum covers it.
    for (; index < layers.length; index++) checkLayer(layers[index]);
    let bytes = (layers.at(-1) as { payload?: Uint8Array }).payload ?? EMPTY;
    while (--index >= 0) {
      const outer = layers[index - 1] as Layer | undefined;
      const ip = outer?.name === 'ipv4' || outer?.name === 'ipv6' ? outer : undefined;
      bytes = buildLayer(layers[index] as LayerInit, bytes, layers[index + 1]?.name, ip);
    }
    return bytes;
  } catch (error) {
    if (error instanceof RingstackError) error.message = `layers[${index}]: ${error.message}`;
    throw error;
  }
}
