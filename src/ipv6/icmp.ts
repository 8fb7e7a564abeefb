/** ICMPv6 messages (RFC 4443). They are laid out as ICMP's, but their checksum covers the IP addresses too. */
import { finish, sum } from '../checksum/index.ts';
import { sumOnce } from '../checksum/sum.ts';
import { readU16, writeU16 } from '../common/bytes.ts';
import type { Missing, ParseOptions } from '../common/codec.ts';
import * as icmp from '../ipv4/icmp.ts';
import { type Addresses, carrierOf, parseArguments } from './carrier.ts';
import { PROTOCOL_ICMP } from './header.ts';

export { checkLength, code, HEADER_LENGTH, type } from '../ipv4/icmp.ts';

export type { Addresses };
/** What `parse` gives. */
export type IcmpMessage = icmp.IcmpMessage;

/** The type Destination Unreachable. */
export const UNREACHABLE = 1;
/** The type that reports the next link's MTU, in `rest`. */
export const PACKET_TOO_BIG = 2;
/** The type that reports that a hop limit, or the time for reassembly, ran out. */
export const TIME_EXCEEDED = 3;
/** The type that reports a bad field, whose offset is in `rest`. */
export const PARAMETER_PROBLEM = 4;
export const ECHO_REQUEST = 128;
export const ECHO_REPLY = 129;

/** A code of `UNREACHABLE`. */
export const PORT_UNREACHABLE = 4;

/** Codes of `PARAMETER_PROBLEM`. */
export const BAD_FIELD = 0;
/** A code of `PARAMETER_PROBLEM`. */
export const UNKNOWN_NEXT_HEADER = 1;
/** A code of `PARAMETER_PROBLEM`. */
export const UNKNOWN_OPTION = 2;
/** A code of `PARAMETER_PROBLEM`: a first fragment does not hold all the headers. */
export const INCOMPLETE_CHAIN = 3;

const CHECKSUM = 2;

/** Linux's errno for each code of `UNREACHABLE`. */
const UNREACHABLE_ERRNOS = [
  'ENETUNREACH',
  'EACCES',
  'EHOSTUNREACH',
  'EHOSTUNREACH',
  'ECONNREFUSED',
  'EACCES',
  'EACCES',
];

/** `addressSum` is that of the packet that carries it. */
export function hasValidChecksum(
  message: Uint8Array,
  at: number,
  length: number,
  addressSum: number,
): boolean {
  return finish(addressSum + PROTOCOL_ICMP + length + sum(message, at, length)) === 0;
}

/** What a socket is told of this message, such as `ECONNREFUSED`. Undefined unless it reports an error. */
export function errnoOf(type: number, code: number): string | undefined {
  if (type >= ECHO_REQUEST) return undefined;
  if (type === UNREACHABLE) return UNREACHABLE_ERRNOS[code] ?? 'EPROTO';
  if (type === PACKET_TOO_BIG) return 'EMSGSIZE';
  // RFC 4443 §2.4(a): an error of an unknown type is passed on too.
  return type === TIME_EXCEEDED ? 'EHOSTUNREACH' : 'EPROTO';
}

/**
 * Undefined if `bytes` is too short. Given `addresses`, it reports on the checksum too, unless they are a parsed packet
 * that is not whole.
 */
export function parse(
  bytes: Uint8Array,
  addresses?: Addresses | ParseOptions,
  options?: ParseOptions,
): (IcmpMessage & Partial<Missing> & { checksum: 'good' | 'bad' | 'unchecked' }) | undefined {
  const [carrier, partial] = parseArguments('icmp.parse', addresses, options, true);
  const message = icmp.parse(bytes);
  if (!message) return undefined;
  const isGood = carrier && finish(carrier.addressSum + PROTOCOL_ICMP + bytes.length + sumOnce(bytes)) === 0;
  const ifWrong = carrier?.mayBeCut ? 'unchecked' : 'bad';
  const checksum = !carrier?.isWhole ? 'unchecked' : isGood ? 'good' : ifWrong;
  return partial ? { ...message, checksum, missing: carrier?.missing ?? 0 } : { ...message, checksum };
}

/** A new message, with its checksum. */
export function build(message: icmp.IcmpMessageInit, addresses: Addresses): Uint8Array {
  const bytes = icmp.build(message);
  const pseudoHeader = carrierOf(addresses, true).addressSum + PROTOCOL_ICMP + bytes.length;
  const checksum = finish((readU16(bytes, CHECKSUM) ^ 0xffff) + pseudoHeader);
  writeU16(bytes, CHECKSUM, message.override?.checksum ?? checksum);
  return bytes;
}
