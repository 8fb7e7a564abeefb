/** From a link's header to the IP packet under it. */
import { checkBytes } from '../common/arguments.ts';
import { readU16, readU32 } from '../common/bytes.ts';
import * as eth from '../eth/index.ts';
import type { CaptureRecord } from './record.ts';

/** BSD and macOS loopback. */
export const LINK_NULL = 0;
export const LINK_ETHERNET = 1;
/** IPv4 or IPv6, with no header before it. */
export const LINK_RAW = 101;
/** OpenBSD loopback. */
export const LINK_LOOP = 108;
/** Linux cooked, as from `tcpdump -i any`. */
export const LINK_LINUX_SLL = 113;
export const LINK_IPV4 = 228;
export const LINK_IPV6 = 229;
export const LINK_LINUX_SLL2 = 276;

/** Some writers store their own system's number for a raw link. */
const SYSTEM_RAW = 12;
const OPENBSD_RAW = 14;

const TAG_TYPES = [eth.TYPE_VLAN, eth.TYPE_SERVICE_VLAN, 0x9100];
const FAMILY_LENGTH = 4;
const AF_INET = 2;
/** On NetBSD and OpenBSD, FreeBSD, and macOS. */
const AF_INET6 = [24, 28, 30];

/** What `ipPacket` finds. */
export interface IpPacket {
  version: 4 | 6;
  /** A view of the record from the IP header on, with any padding of the link. */
  bytes: Uint8Array;
}

function startingAt(data: Uint8Array, at: number, version: number): IpPacket | undefined {
  if ((version !== 4 && version !== 6) || data[at] >> 4 !== version) return undefined;
  return { version, bytes: data.subarray(at) };
}

function afterEtherType(data: Uint8Array, typeAt: number, at: number): IpPacket | undefined {
  let type = readU16(data, typeAt);
  for (; TAG_TYPES.includes(type); at += eth.TAG_LENGTH) type = readU16(data, at + 2);
  if (type === eth.TYPE_IPV4) return startingAt(data, at, 4);
  return type === eth.TYPE_IPV6 ? startingAt(data, at, 6) : undefined;
}

function afterFamily(data: Uint8Array): IpPacket | undefined {
  // In the byte order of the machine that captured, which need not be the file's.
  const word = readU32(data, 0);
  const family = word & 0xffffff ? word : word >>> 24;
  if (family === AF_INET) return startingAt(data, FAMILY_LENGTH, 4);
  return AF_INET6.includes(family) ? startingAt(data, FAMILY_LENGTH, 6) : undefined;
}

/** The IP packet in a record, under any VLAN tags. Undefined for other protocols, and for links with no `LINK_` name. */
export function ipPacket({ linkType, data }: Pick<CaptureRecord, 'linkType' | 'data'>): IpPacket | undefined {
  checkBytes('data', data);
  switch (linkType) {
    case LINK_ETHERNET:
      return afterEtherType(data, eth.TAGS, eth.HEADER_LENGTH);
    case LINK_LINUX_SLL:
      return afterEtherType(data, 14, 16);
    case LINK_LINUX_SLL2:
      return afterEtherType(data, 0, 20);
    case LINK_NULL:
    case LINK_LOOP:
      return afterFamily(data);
    case LINK_RAW:
    case LINK_IPV4:
    case LINK_IPV6:
    case SYSTEM_RAW:
    case OPENBSD_RAW:
      return startingAt(data, 0, data[0] >> 4);
    default:
      return undefined;
  }
}
