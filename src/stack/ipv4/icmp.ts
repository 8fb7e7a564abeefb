/** ICMP on the link: tells ports of errors, and speaks for the addresses that the stack owns. */
import { NOT_ECT } from '../../common/ecn.ts';
import * as eth from '../../eth/index.ts';
import * as ipv4 from '../../ipv4/index.ts';
import { icmp } from '../../ipv4/index.ts';
import type { Addressing } from '../addressing.ts';
import { ICMP_LIMITS, TokenBucket } from '../icmp-limits.ts';
import { type Link, VlanPath } from '../link.ts';
import type { Transport } from '../network.ts';
import type { Output } from './output.ts';

/** RFC 1812 §4.3.2.3: an error quotes as much as keeps it within 576 bytes. */
const LONGEST_QUOTE = 576 - ipv4.HEADER_LENGTH - icmp.HEADER_LENGTH;

/** In each method the IP packet is at `(packet, at)`, and came in the device's frame at `frame`. */
export class Icmp {
  readonly #link: Link;
  readonly #output: Output;
  readonly #addressing: Addressing<number>;
  readonly #transport: Transport<number>;
  readonly #errors = new TokenBucket(ICMP_LIMITS.errorsPerSecond);
  readonly #echoes = new TokenBucket(ICMP_LIMITS.echoesPerSecond);

  constructor(link: Link, addressing: Addressing<number>, output: Output, transport: Transport<number>) {
    this.#link = link;
    this.#output = output;
    this.#addressing = addressing;
    this.#transport = transport;
  }

  handlePacket(frame: number, packet: Uint8Array, at: number): void {
    const { drops } = this.#link.counters;
    const message = icmp.parse(
      packet.subarray(at + ipv4.headerLength(packet, at), at + ipv4.totalLength(packet, at)),
    );
    if (message?.checksum !== 'good') return void drops.badIcmp++;
    const destination = ipv4.destinationAddress(packet, at);
    const errno = icmp.errnoOf(message.type, message.code);
    if (message.type === icmp.ECHO_REQUEST && this.#addressing.owned.has(destination)) {
      this.#answer(this.#echoes, frame, packet, at, { ...message, type: icmp.ECHO_REPLY });
    } else if (!errno || !this.#report(errno, destination, message.payload)) {
      drops.unusedIcmp++;
    }
  }

  /** Tells the sender that nobody takes its packet. For a shared address that is the kernel's to say. */
  refuse(frame: number, packet: Uint8Array, at: number, code: number): void {
    const { memory } = this.#link;
    const { owned } = this.#addressing;
    // RFC 1122 §3.2.2: never in answer to a link-layer broadcast.
    if (!owned.has(ipv4.destinationAddress(packet, at)) || eth.isGroupMac(memory, frame + eth.DESTINATION))
      return;
    const payload = packet.subarray(at, at + Math.min(ipv4.totalLength(packet, at), LONGEST_QUOTE));
    this.#answer(this.#errors, frame, packet, at, { type: icmp.UNREACHABLE, code, rest: 0, payload });
  }

  /** False unless `quote` is the start of a datagram from one of our ports. */
  #report(errno: string, local: number, quote: Uint8Array): boolean {
    if (!ipv4.checkHeaderLength(quote, 0, quote.length)) return false;
    if (ipv4.protocol(quote, 0) !== ipv4.PROTOCOL_UDP || ipv4.fragmentOffset(quote, 0) !== 0) return false;
    if (ipv4.sourceAddress(quote, 0) !== local) return false;
    const datagram = quote.subarray(ipv4.headerLength(quote, 0));
    return this.#transport.handleError(errno, local, ipv4.destinationAddress(quote, 0), datagram);
  }

  #answer(
    budget: TokenBucket,
    frame: number,
    packet: Uint8Array,
    at: number,
    message: icmp.IcmpMessage,
  ): void {
    const { counters, memory, now } = this.#link;
    if (!budget.take(now)) return void counters.drops.icmpRateLimited++;
    const flow = this.#output.route(ipv4.PROTOCOL_ICMP, {
      source: ipv4.destinationAddress(packet, at),
      destination: ipv4.sourceAddress(packet, at),
      sourcePort: 0,
      destinationPort: 0,
      ttl: ipv4.DEFAULT_TTL,
      tos: 0,
      vlan: VlanPath.of(memory, frame),
    });
    const bytes = icmp.build(message);
    const frames = flow && !flow.isBroadcast && this.#link.reserveFrames(flow.framesFor(bytes.length));
    if (!frames) return void counters.drops.replyUnsent++;
    flow.sendCopy(frames, bytes, NOT_ECT);
    counters.events.icmpSent++;
  }
}
