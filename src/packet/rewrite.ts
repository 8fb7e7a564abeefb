/** Changes to an IP packet in place, which keep its checksums right. Nothing here allocates. */
import { finish, update } from '../checksum/index.ts';
import { addressSum, fold, plainSum, sum } from '../checksum/sum.ts';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import * as bytes from '../common/bytes.ts';
import { ECN_BITS } from '../common/ecn.ts';
import { endOfSourceRoute } from '../ip/options.ts';
import * as ipv4 from '../ipv4/header.ts';
import { ADDRESS_LENGTH } from '../ipv6/address.ts';
import { followRoute, type IpAddress } from '../ipv6/carrier.ts';
import { HeaderChain, ROUTING } from '../ipv6/extensions.ts';
import * as ipv6 from '../ipv6/header.ts';
import * as tcp from '../tcp/header.ts';
import * as udp from '../udp/header.ts';

// V8 looks an import up at each use, but builds a module's own constants into the code. That saves a seventh.
const { readU16, readU32, writeU16, writeU32 } = bytes;
const { HEADER_LENGTH: IPV4_LENGTH, PROTOCOL_TCP, PROTOCOL_UDP } = ipv4;
const [UDP_CHECKSUM, TCP_CHECKSUM] = [udp.CHECKSUM, tcp.CHECKSUM];

const IPV4 = {
  tos: 1,
  totalLength: 2,
  fragment: 6,
  ttl: 8,
  protocol: 9,
  checksum: 10,
  source: 12,
  destination: 16,
} as const;
/** Version 4, and a header of five words. */
const PLAIN_IPV4 = 0x45;
/** More Fragments, and the offset. */
const FRAGMENT_BITS = 0x3fff;
const UDP_LENGTH = 4;
const HOP_LIMIT = 7;
const ICMPV6_CHECKSUM = 2;
const SOURCE_PORT = 0;
const DESTINATION_PORT = 2;
const NOWHERE = -1;

const isIpv4 = (packet: Uint8Array, at: number): boolean => packet[at] >> 4 === 4;

/** What `locate` found in the packet that is being changed. */
const transport = { protocol: 0, at: NOWHERE, checksumAt: NOWHERE, length: 0, isFragment: false };
const chain = new HeaderChain();
const route = { at: NOWHERE, end: NOWHERE };
const finalDestination = new Uint8Array(ADDRESS_LENGTH);

function noteRoute(type: number, at: number, end: number): void {
  if (type !== ROUTING) return;
  route.at = at + 2;
  route.end = end;
}

/** What the source and the final destination add to a pseudo-header. `end` is where the bytes of the packet end. */
export function addressSumAt(packet: Uint8Array, at: number, end: number): number {
  // By words, since V8 would put an address of 32 bits on the heap.
  if (packet[at] === PLAIN_IPV4) return plainSum(packet, at + IPV4.source, 8);
  if (isIpv4(packet, at)) {
    const optionsEnd = Math.min(at + ipv4.headerLength(packet, at), end);
    const next = ipv4.destinationAddress(packet, at);
    return addressSum(
      ipv4.sourceAddress(packet, at),
      endOfSourceRoute(packet, at + IPV4_LENGTH, optionsEnd, next),
    );
  }
  route.at = NOWHERE;
  chain.read(packet, at, end, noteRoute);
  if (route.at === NOWHERE) return ipv6.addressSum(packet, at);
  for (let index = 0; index < ADDRESS_LENGTH; index++)
    finalDestination[index] = packet[at + ipv6.DESTINATION + index];
  followRoute(packet, route.at, route.end, finalDestination);
  return plainSum(packet, at + ipv6.SOURCE, ADDRESS_LENGTH) + plainSum(finalDestination);
}

/** Fills in `transport`. Its `checksumAt` is `NOWHERE` unless there is a checksum that covers the addresses. */
function locate(packet: Uint8Array, at: number): void {
  let isFirst;
  if (isIpv4(packet, at)) {
    isFirst = ipv4.fragmentOffset(packet, at) === 0;
    transport.protocol = ipv4.protocol(packet, at);
    transport.at = at + ipv4.headerLength(packet, at);
    transport.length = at + ipv4.totalLength(packet, at) - transport.at;
    transport.isFragment = ipv4.isFragment(packet, at);
  } else {
    isFirst = chain.read(packet, at) && chain.fragmentOffset === 0;
    transport.protocol = chain.protocol;
    transport.at = chain.payloadAt;
    transport.length = at + ipv6.totalLength(packet, at) - transport.at;
    transport.isFragment = chain.isFragment;
  }
  const offset = checksumOffset(transport.protocol, isIpv4(packet, at));
  const isThere = isFirst && offset !== NOWHERE && offset + 2 <= transport.length;
  transport.checksumAt = isThere ? transport.at + offset : NOWHERE;
}

function checksumOffset(protocol: number, isOverIpv4: boolean): number {
  if (protocol === PROTOCOL_UDP) return UDP_CHECKSUM;
  if (protocol === PROTOCOL_TCP) return TCP_CHECKSUM;
  return protocol === ipv6.PROTOCOL_ICMP && !isOverIpv4 ? ICMPV6_CHECKSUM : NOWHERE;
}

function writeChecksum(packet: Uint8Array, value: number): void {
  writeU16(packet, transport.checksumAt, transport.protocol === PROTOCOL_UDP ? udp.onWire(value) : value);
}

/** Locates the transport header, finishes a partial checksum, and returns `addressSumAt`. */
function prepare(packet: Uint8Array, at: number): number {
  locate(packet, at);
  if (transport.checksumAt === NOWHERE) return 0;
  const addresses = addressSumAt(packet, at, transport.at);
  const { protocol, checksumAt } = transport;
  const length = protocol === PROTOCOL_UDP ? udp.length(packet, transport.at) : transport.length;
  const field = readU16(packet, checksumAt);
  const pseudoHeader = fold(addresses + protocol + length);
  const looksPartial =
    protocol === PROTOCOL_TCP ? tcp.looksPartial(field, addresses, length) : field === pseudoHeader;
  // A right checksum that only looks partial comes out of this as it was.
  if (looksPartial && !transport.isFragment && length <= transport.length) {
    writeU16(packet, checksumAt, pseudoHeader);
    writeChecksum(packet, finish(sum(packet, transport.at, length)));
  }
  return addresses;
}

function updateTransport(packet: Uint8Array, before: number, after: number): void {
  const current = readU16(packet, transport.checksumAt);
  if (current !== 0 || transport.protocol !== PROTOCOL_UDP)
    writeChecksum(packet, update(current, before, after));
}

function setIpv4Byte(packet: Uint8Array, at: number, offset: number, value: number): void {
  const wordAt = at + (offset & ~1);
  const before = readU16(packet, wordAt);
  packet[at + offset] = value;
  ipv4.setChecksumField(packet, at, update(ipv4.checksumField(packet, at), before, readU16(packet, wordAt)));
}

/** `fold` for a sum of a few words. It stays in integers, which `fold` does not once it has seen a long sum. */
function foldWords(total: number): number {
  const once = (total & 0xffff) + (total >> 16);
  return (once & 0xffff) + (once >> 16);
}

/**
 * Writes a port or an address at `offset` of the common packet: UDP or TCP in IPv4, with no options or fragments, and a
 * checksum that is neither zero nor partial. Returns false, and changes nothing, for any other. It is a shortcut
 * past `prepare`.
 */
function setInCommon(packet: Uint8Array, at: number, offset: number, value: number): boolean {
  const protocol = packet[at + IPV4.protocol];
  const isUdp = protocol === PROTOCOL_UDP;
  if (packet[at] !== PLAIN_IPV4 || !(isUdp || protocol === PROTOCOL_TCP)) return false;
  const transportAt = at + IPV4_LENGTH;
  const checksumAt = transportAt + (isUdp ? UDP_CHECKSUM : TCP_CHECKSUM);
  const end = at + readU16(packet, at + IPV4.totalLength);
  if (checksumAt + 2 > end || readU16(packet, at + IPV4.fragment) & FRAGMENT_BITS) return false;

  const field = readU16(packet, checksumAt);
  const addresses = at + IPV4.source;
  const withoutLength =
    protocol +
    readU16(packet, addresses) +
    readU16(packet, addresses + 2) +
    readU16(packet, addresses + 4) +
    readU16(packet, addresses + 6);
  const length = isUdp ? readU16(packet, transportAt + UDP_LENGTH) : end - transportAt;
  if (field === 0 || field === foldWords(withoutLength + length) || field === foldWords(withoutLength))
    return false;

  // RFC 1624, equation 3.
  const isAddress = offset < IPV4_LENGTH;
  let change = replaceWord(packet, at + offset + (isAddress ? 2 : 0), value & 0xffff);
  if (isAddress) {
    change += replaceWord(packet, at + offset, value >>> 16);
    const ipField = readU16(packet, at + IPV4.checksum);
    writeU16(packet, at + IPV4.checksum, foldWords((ipField ^ 0xffff) + change) ^ 0xffff);
  }
  const checksum = foldWords((field ^ 0xffff) + change) ^ 0xffff;
  writeU16(packet, checksumAt, isUdp && checksum === 0 ? 0xffff : checksum);
  return true;
}

/** Writes 16 bits, and returns what that adds to a sum. */
function replaceWord(packet: Uint8Array, at: number, value: number): number {
  const change = (readU16(packet, at) ^ 0xffff) + value;
  writeU16(packet, at, value);
  return change;
}

/** Bit operations give signed numbers, so those count too. */
const isIpv4Address = (address: IpAddress): address is number =>
  typeof address === 'number' && (address >>> 0 === address || (address | 0) === address);

function setAddress(
  packet: Uint8Array,
  at: number,
  address: IpAddress,
  inIpv4: number,
  inIpv6: number,
): void {
  // As a signed number it is passed without being put on the heap.
  if (!isIpv4Address(address) || !setInCommon(packet, at, inIpv4, address | 0))
    setAnyAddress(packet, at, address, inIpv4, inIpv6);
}

function setAnyAddress(
  packet: Uint8Array,
  at: number,
  address: IpAddress,
  inIpv4: number,
  inIpv6: number,
): void {
  if (isIpv4(packet, at) ? !isIpv4Address(address) : !isIpv6Address(address))
    throw invalidArgument(
      'address',
      isIpv4(packet, at) ? 'a number of 32 bits for an IPv4 packet' : '16 bytes for an IPv6 packet',
      address,
    );
  const before = prepare(packet, at);
  if (typeof address === 'number') {
    ipv4.setChecksumField(
      packet,
      at,
      update(ipv4.checksumField(packet, at), readU32(packet, at + inIpv4), address),
    );
    writeU32(packet, at + inIpv4, address);
  } else packet.set(address, at + inIpv6);
  if (transport.checksumAt !== NOWHERE)
    updateTransport(packet, before, addressSumAt(packet, at, transport.at));
}

const isIpv6Address = (address: IpAddress): boolean =>
  address instanceof Uint8Array && address.length === ADDRESS_LENGTH;

function setPort(packet: Uint8Array, at: number, offset: number, port: number): boolean {
  checkInteger('port', port, 0, 0xffff);
  return setInCommon(packet, at, IPV4_LENGTH + offset, port) || setAnyPort(packet, at, offset, port);
}

function setAnyPort(packet: Uint8Array, at: number, offset: number, port: number): boolean {
  prepare(packet, at);
  if (transport.checksumAt === NOWHERE || transport.protocol === ipv6.PROTOCOL_ICMP) return false;
  updateTransport(packet, readU16(packet, transport.at + offset), port);
  writeU16(packet, transport.at + offset, port);
  return true;
}

/**
 * Finishes a UDP, TCP or ICMPv6 checksum that the sender left for its network card, as on a veth. Any other checksum
 * stays as it is. Every setter does this first.
 *
 * Here and in the setters, `at` is where the IP header starts, and `ipv4.checkLength` or `ipv6.checkLength` must have
 * passed. A setter throws `ERR_INVALID_ARG_VALUE`, and changes nothing, if its value does not fit the field.
 */
export function finishChecksum(packet: Uint8Array, at: number): void {
  prepare(packet, at);
}

/** Changes the source of the IP packet at `at`, and its checksums. An address is a number for IPv4, and 16 bytes for IPv6. */
export function setSourceAddress(packet: Uint8Array, at: number, address: number | Uint8Array): void {
  setAddress(packet, at, address, IPV4.source, ipv6.SOURCE);
}

/** Changes the destination of the IP packet at `at`, and its checksums. The address is as for `setSourceAddress`. */
export function setDestinationAddress(packet: Uint8Array, at: number, address: number | Uint8Array): void {
  setAddress(packet, at, address, IPV4.destination, ipv6.DESTINATION);
}

/**
 * Changes the UDP or TCP source port of the IP packet at `at`, and the checksum. Returns false if the packet has no such
 * header, as a fragment after the first has none.
 */
export function setSourcePort(packet: Uint8Array, at: number, port: number): boolean {
  return setPort(packet, at, SOURCE_PORT, port);
}

/** As `setSourcePort`, for the destination port. */
export function setDestinationPort(packet: Uint8Array, at: number, port: number): boolean {
  return setPort(packet, at, DESTINATION_PORT, port);
}

/** Changes the TTL of the IPv4 packet at `at`, and its checksum, or the hop limit of an IPv6 packet. */
export function setTtl(packet: Uint8Array, at: number, ttl: number): void {
  checkInteger('ttl', ttl, 0, 0xff);
  prepare(packet, at);
  if (isIpv4(packet, at)) setIpv4Byte(packet, at, IPV4.ttl, ttl);
  else packet[at + HOP_LIMIT] = ttl;
}

/** Changes the two ECN bits of the IP packet at `at`, and its checksum. 3 is Congestion Experienced. */
export function setEcn(packet: Uint8Array, at: number, ecn: number): void {
  const bits = checkInteger('ecn', ecn, 0, ECN_BITS);
  prepare(packet, at);
  if (isIpv4(packet, at)) setIpv4Byte(packet, at, IPV4.tos, (ipv4.tos(packet, at) & ~ECN_BITS) | bits);
  else ipv6.setTrafficClass(packet, at, (ipv6.trafficClass(packet, at) & ~ECN_BITS) | bits);
}
