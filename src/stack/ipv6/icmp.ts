/** ICMPv6 on the link: tells ports of errors, and speaks for the addresses that the stack owns. */
import { NOT_ECT } from '../../common/ecn.ts';
import * as eth from '../../eth/index.ts';
import * as ipv6 from '../../ipv6/index.ts';
import { icmp } from '../../ipv6/index.ts';
import type { Addressing } from '../addressing.ts';
import { ICMP_LIMITS, TokenBucket } from '../icmp-limits.ts';
import { type Link, VlanPath } from '../link.ts';
import type { Transport } from '../network.ts';
import type { Output } from './output.ts';

/** RFC 4443 §2.4(c): an error quotes as much as keeps it within the least MTU. */
const LONGEST_QUOTE = ipv6.MIN_MTU - ipv6.HEADER_LENGTH - icmp.HEADER_LENGTH;
const REDIRECT = 137;

const endsOf = (packet: Uint8Array, at: number): icmp.Addresses => ({
  source: ipv6.formatAddress(packet, at + ipv6.SOURCE),
  destination: ipv6.formatAddress(packet, at + ipv6.DESTINATION),
});

/** In each method the IP packet is at `(packet, at)`, and came in the device's frame at `frame`. */
export class Icmp {
  readonly #link: Link;
  readonly #output: Output;
  readonly #addressing: Addressing<string>;
  readonly #transport: Transport<string>;
  readonly #chain = new ipv6.HeaderChain();
  readonly #errors = new TokenBucket(ICMP_LIMITS.errorsPerSecond);
  readonly #echoes = new TokenBucket(ICMP_LIMITS.echoesPerSecond);

  constructor(link: Link, addressing: Addressing<string>, output: Output, transport: Transport<string>) {
    this.#link = link;
    this.#output = output;
    this.#addressing = addressing;
    this.#transport = transport;
  }

  handleMessage(frame: number, packet: Uint8Array, at: number, bytes: Uint8Array): void {
    const { drops } = this.#link.counters;
    const ends = endsOf(packet, at);
    const message = icmp.parse(bytes, ends);
    if (message?.checksum !== 'good') return void drops.badIcmp++;
    if (message.type === icmp.ECHO_REQUEST && this.#addressing.owned.has(ends.destination))
      this.#answer(this.#echoes, frame, ends, { ...message, type: icmp.ECHO_REPLY });
    else if (!this.#report(message, ends.destination)) drops.unusedIcmp++;
  }

  /** Tells the sender why its packet was dropped. For a shared address that is the kernel's to say. */
  refuse(frame: number, packet: Uint8Array, at: number, type: number, code: number, pointer = 0): void {
    const ends = endsOf(packet, at);
    // RFC 4443 §2.4(e): never in answer to a link-layer group, an error or a redirect.
    if (
      !this.#addressing.owned.has(ends.destination) ||
      eth.isGroupMac(this.#link.memory, frame + eth.DESTINATION)
    )
      return;
    if (this.#isUnanswerable(packet, at)) return;
    const payload = packet.subarray(at, at + Math.min(ipv6.totalLength(packet, at), LONGEST_QUOTE));
    this.#answer(this.#errors, frame, ends, { type, code, rest: pointer, payload });
  }

  #isUnanswerable(packet: Uint8Array, at: number): boolean {
    const chain = this.#chain;
    chain.read(packet, at);
    if (chain.protocol !== ipv6.PROTOCOL_ICMP || chain.fragmentOffset > 0) return false;
    if (chain.payloadAt === at + ipv6.totalLength(packet, at)) return false;
    const type = icmp.type(packet, chain.payloadAt);
    return type < icmp.ECHO_REQUEST || type === REDIRECT;
  }

  /** False unless it is an error that quotes a datagram from one of our ports, or an echo that we answered. */
  #report({ type, code, rest, payload: quote }: icmp.IcmpMessage, local: string): boolean {
    const chain = this.#chain;
    const errno = icmp.errnoOf(type, code);
    if (!errno || !ipv6.checkHeaderLength(quote, 0, quote.length) || !chain.read(quote, 0, quote.length))
      return false;
    const { source, destination } = endsOf(quote, 0);
    if (chain.fragmentOffset > 0 || source !== local) return false;
    const sent = quote.subarray(chain.payloadAt);
    const isOurs =
      chain.protocol === ipv6.PROTOCOL_UDP
        ? this.#transport.handleError(errno, local, destination, sent)
        : chain.protocol === ipv6.PROTOCOL_ICMP &&
          sent[0] === icmp.ECHO_REPLY &&
          this.#addressing.owned.has(local);
    if (isOurs && type === icmp.PACKET_TOO_BIG)
      this.#output.pathMtus.lower(destination, rest, this.#link.now);
    return isOurs;
  }

  #answer(budget: TokenBucket, frame: number, asked: icmp.Addresses, message: icmp.IcmpMessage): void {
    const { counters, memory, now } = this.#link;
    if (!budget.take(now)) return void counters.drops.icmpRateLimited++;
    const ends = { source: asked.destination, destination: asked.source };
    const flow = this.#output.route(ipv6.PROTOCOL_ICMP, {
      ...ends,
      sourcePort: 0,
      destinationPort: 0,
      ttl: ipv6.DEFAULT_HOP_LIMIT,
      tos: 0,
      vlan: VlanPath.of(memory, frame),
    });
    const bytes = icmp.build(message, ends);
    const frames = flow && this.#link.reserveFrames(flow.framesFor(bytes.length));
    if (!frames) return void counters.drops.replyUnsent++;
    flow.sendCopy(frames, bytes, NOT_ECT);
    counters.events.icmpSent++;
  }
}
