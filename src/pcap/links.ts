/** From a link's header to the IP packet under it. */
import { checkBytes } from '../common/arguments.ts';
import { firstKind, LINKS, MAX_LAYERS } from '../packet/links.ts';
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
/** IPv4, with no header before it. */
export const LINK_IPV4 = 228;
/** IPv6, with no header before it. */
export const LINK_IPV6 = 229;
/** The newer form of Linux cooked, which names the interface. */
export const LINK_LINUX_SLL2 = 276;

/** What `ipPacket` finds. */
export interface IpPacket {
  version: 4 | 6;
  /** A view of the record from the IP header on, with any padding of the link. */
  bytes: Uint8Array;
}

/** The outermost IP packet in a record, under any link that `dissect` reads. Undefined for other protocols. */
export function ipPacket({ linkType, data }: Pick<CaptureRecord, 'linkType' | 'data'>): IpPacket | undefined {
  let bytes = checkBytes('data', data);
  let kind = firstKind(linkType, data);
  for (let depth = 0, link; depth < MAX_LAYERS && (link = kind && LINKS.get(kind)); depth++) {
    const length = link.length(bytes);
    kind = link.next(bytes, length);
    bytes = bytes.subarray(length);
  }
  const version = kind === 'ipv4' ? 4 : kind === 'ipv6' ? 6 : undefined;
  return version === bytes[0] >> 4 ? { version, bytes } : undefined;
}
