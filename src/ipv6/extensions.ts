/** Extension headers (RFC 8200 §4). `read_ipv6` in bpf/ringstack.bpf.c must end its walk where `HeaderChain` does. */
import * as fragment from './fragment.ts';
import { HEADER_LENGTH, NEXT_HEADER, totalLength } from './header.ts';

/** The type of the header with options for every router on the path. */
export const HOP_BY_HOP = 0;
/** The type of the Routing header. */
export const ROUTING = 43;
/** The type of the Fragment header. */
export const FRAGMENT = 44;
/** The type of the header with options for the destination. */
export const DESTINATION_OPTIONS = 60;

/** RFC 8200 §4.1 has a use for five. */
export const MAX_EXTENSIONS = 8;
const UNIT = 8;
const PAD_1 = 0;
const PAD_N = 1;

/** Whether `type` is one of the four that `HeaderChain` passes. IPsec is not among them. */
export function isExtension(type: number): boolean {
  return type === HOP_BY_HOP || type === ROUTING || type === FRAGMENT || type === DESTINATION_OPTIONS;
}

/** Called with each extension header's type and bounds, and the place of the byte that gave its type. */
export type ExtensionVisitor = (type: number, at: number, end: number, typeAt: number) => void;

/** Finds a packet's way through its extension headers. One serves for packet after packet, and allocates nothing. */
export class HeaderChain {
  /** What follows the extension headers. In a later fragment, what its Fragment header says. */
  protocol = 0;
  /** Where `protocol` was read. */
  protocolAt = 0;
  payloadAt = 0;
  /** Where the Fragment header is, or -1. */
  fragmentAt = -1;
  fragmentOffset = 0;
  /** False for a packet that is whole, even if it has a Fragment header. */
  isFragment = false;

  /**
   * False if a header passes `end`, there are too many, or two are Fragment headers. The fields then tell how far it
   * came.
   */
  read(
    packet: Uint8Array,
    at: number,
    end = at + totalLength(packet, at),
    visit?: ExtensionVisitor,
  ): boolean {
    this.protocol = packet[(this.protocolAt = at + NEXT_HEADER)];
    this.payloadAt = at + HEADER_LENGTH;
    this.fragmentAt = -1;
    this.fragmentOffset = 0;
    this.isFragment = false;
    for (let count = 0; isExtension(this.protocol) && this.fragmentOffset === 0; count++) {
      const start = this.payloadAt;
      if (count === MAX_EXTENSIONS || start + UNIT > end) return false;
      const next = start + (this.protocol === FRAGMENT ? UNIT : UNIT * (packet[start + 1] + 1));
      if (next > end) return false;
      if (this.protocol === FRAGMENT) {
        if (this.fragmentAt >= 0) return false;
        this.fragmentAt = start;
        this.fragmentOffset = fragment.offset(packet, start);
        this.isFragment = this.fragmentOffset > 0 || fragment.more(packet, start);
      }
      visit?.(this.protocol, start, next, this.protocolAt);
      this.protocol = packet[(this.protocolAt = start)];
      this.payloadAt = next;
    }
    return true;
  }
}

/** An option of a hop-by-hop or destination header. */
export interface Option {
  /** Its top two bits say what a node that does not know it must do: skip it only if they are zero. */
  type: number;
  /** A view of the bytes after the type and the length. */
  data: Uint8Array;
}

/** The options in the `data` of a hop-by-hop or destination header, without padding. Undefined if one is cut off. */
export function parseOptions(data: Uint8Array): Option[] | undefined {
  const options: Option[] = [];
  for (let at = 0; at < data.length;) {
    const type = data[at++];
    if (type === PAD_1) continue;
    if (at === data.length || at + 1 + data[at] > data.length) return undefined;
    if (type !== PAD_N) options.push({ type, data: data.subarray(at + 1, at + 1 + data[at]) });
    at += 1 + data[at];
  }
  return options;
}
