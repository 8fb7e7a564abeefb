/** IPv6 and ICMPv6: checks each packet, joins fragments, and hands it to its protocol. */
import { randomInt } from 'node:crypto';
import { readU32 } from '../../common/bytes.ts';
import { ECN_BITS } from '../../common/ecn.ts';
import * as ipv6 from '../../ipv6/index.ts';
import { icmp } from '../../ipv6/index.ts';
import type { FlowPlan } from '../flow.ts';
import { Network, type Stats } from '../network.ts';
import { Discovery } from './discovery.ts';
import { Ipv6Flow, PathMtus } from './flow.ts';
import { findProblem } from './problems.ts';

/** RFC 4443 §2.4(c): an error quotes as much as keeps it within the least MTU. */
const LONGEST_QUOTE = ipv6.MIN_MTU - ipv6.HEADER_LENGTH - icmp.HEADER_LENGTH;
const REDIRECT = 137;
const CACHE_BITS = 12;

const endsOf = (packet: Uint8Array, at: number): icmp.Addresses => ({
  source: ipv6.formatAddress(packet, at + ipv6.SOURCE),
  destination: ipv6.formatAddress(packet, at + ipv6.DESTINATION),
});

/** `fe80::/10` in the form of `formatAddress`, with no zone. */
export const isOnThisLinkOnly = (address: string): boolean => /^fe[89ab][\da-f]:[^%]*$/.test(address);

/** The text of recent addresses, so that a packet costs no string. A new one takes the place that it hashes to. */
class AddressCache {
  /** Every place starts as `::`. */
  readonly #words = new Int32Array(4 << CACHE_BITS);
  readonly #texts = new Array<string>(1 << CACHE_BITS).fill('::');

  textOf(bytes: Uint8Array, at: number): string {
    const a = readU32(bytes, at) | 0;
    const b = readU32(bytes, at + 4) | 0;
    const c = readU32(bytes, at + 8) | 0;
    const d = readU32(bytes, at + 12) | 0;
    const index =
      Math.imul(Math.imul(a ^ c, 0x85ebca6b) ^ Math.imul(b, 0xc2b2ae35) ^ d, 0x9e3779b1) >>>
      (32 - CACHE_BITS);
    const words = this.#words;
    const first = 4 * index;
    if (words[first] !== a || words[first + 1] !== b || words[first + 2] !== c || words[first + 3] !== d) {
      words.set([a, b, c, d], first);
      this.#texts[index] = ipv6.formatAddress(bytes, at);
    }
    return this.#texts[index];
  }
}

/**
 * An address has a `%zone` only if that is another link's. In each method the IP packet is at `(packet, at)`, and
 * came in the device's frame at `frame`.
 */
export class Ipv6Network extends Network<string> {
  readonly anyAddress: string = '::';
  readonly headerLength = ipv6.HEADER_LENGTH;
  readonly pathMtus = new PathMtus();
  protected readonly icmpProtocol = ipv6.PROTOCOL_ICMP;
  protected readonly resolver: Discovery = new Discovery(this);
  protected readonly reassembler = new ipv6.Reassembler();

  readonly #addresses = new AddressCache();
  /** Of the packet in hand. */
  readonly #chain = new ipv6.HeaderChain();
  readonly #labelKey = randomInt(1, 2 ** 30);

  format(address: string): string {
    const { zone } = this.config;
    return zone !== undefined && isOnThisLinkOnly(address) ? `${address}%${zone}` : address;
  }

  override stats(): Stats {
    const { drops, counters } = super.stats();
    return { drops, counters: { ...counters, pathMtus: this.pathMtus.size } };
  }

  handleFrame(frame: number, at: number, length: number): void {
    const { memory, counters } = this.link;
    if (!ipv6.checkLength(memory, at, length)) return void counters.drops.badIpHeader++;
    const end = at + ipv6.totalLength(memory, at);
    const chain = this.#chain;
    chain.read(memory, at, end);
    // Never from fragments, which could hide it from a switch's guard.
    const isDiscovery =
      chain.protocol === ipv6.PROTOCOL_ICMP &&
      chain.fragmentAt < 0 &&
      chain.payloadAt < end &&
      ipv6.discovery.isDiscovery(memory[chain.payloadAt]);
    if (isDiscovery) {
      if (findProblem(memory.subarray(at, end))) return void counters.drops.badDiscovery++;
      return this.resolver.handleMessage(frame, at, memory.subarray(chain.payloadAt, end));
    }

    const source = this.#addresses.textOf(memory, at + ipv6.SOURCE);
    const destination = this.#addresses.textOf(memory, at + ipv6.DESTINATION);
    if (!ipv6.isValidSource(memory, at + ipv6.SOURCE) || source === destination)
      return void counters.drops.badSource++;
    if (this.filter !== undefined && !this.filter.allows(memory, at)) return void counters.drops.filtered++;
    if (!this.#acceptsExtensions(frame, memory, at)) return;
    if (this.learns) this.learn(source, frame);
    if (!chain.isFragment) return this.#handlePacket(frame, memory, at, source, destination);

    const whole = this.reassembler.add(memory, at, this.link.now);
    if (!whole) return;
    counters.events.datagramsReassembled++;
    // Its headers are the first fragment's, which have been checked.
    chain.read(whole, 0);
    this.#handlePacket(frame, whole, 0, source, destination);
  }

  protected makeFlow(plan: FlowPlan<string>): Ipv6Flow | undefined {
    if (this.link.mtu < ipv6.MIN_MTU || plan.request.destination.includes('%')) return undefined;
    const mtu = Math.max(plan.mtu, ipv6.MIN_MTU);
    return new Ipv6Flow(this, { ...plan, mtu }, this.config.flowLabels ? this.#labelKey : undefined);
  }

  #acceptsExtensions(frame: number, packet: Uint8Array, at: number): boolean {
    if (!ipv6.isExtension(ipv6.nextHeader(packet, at))) return true;
    const problem = findProblem(packet.subarray(at, at + ipv6.totalLength(packet, at)));
    if (!problem) return true;
    this.link.counters.drops[problem.reason]++;
    if (problem.report) this.#refuse(frame, packet, at, icmp.PARAMETER_PROBLEM, ...problem.report);
    return false;
  }

  #handlePacket(frame: number, packet: Uint8Array, at: number, source: string, destination: string): void {
    const { protocol, protocolAt, payloadAt } = this.#chain;
    const length = at + ipv6.totalLength(packet, at) - payloadAt;
    if (protocol === ipv6.PROTOCOL_UDP) {
      const sum = ipv6.addressSum(packet, at);
      const ecn = ipv6.trafficClass(packet, at) & ECN_BITS;
      if (!this.udp.handleDatagram(frame, packet, payloadAt, length, source, destination, sum, ecn))
        this.#refuse(frame, packet, at, icmp.UNREACHABLE, icmp.PORT_UNREACHABLE);
    } else if (protocol === ipv6.PROTOCOL_ICMP) {
      this.#handleIcmp(frame, source, destination, packet.subarray(payloadAt, payloadAt + length));
    } else {
      this.link.counters.drops.unknownProtocol++;
      if (protocol !== ipv6.PROTOCOL_NONE)
        this.#refuse(frame, packet, at, icmp.PARAMETER_PROBLEM, icmp.UNKNOWN_NEXT_HEADER, protocolAt - at);
    }
  }

  #handleIcmp(frame: number, source: string, destination: string, bytes: Uint8Array): void {
    const { drops } = this.link.counters;
    const message = icmp.parse(bytes, { source, destination });
    if (message?.checksum !== 'good') return void drops.badIcmp++;
    if (message.type === icmp.ECHO_REQUEST && this.owns(destination))
      this.#answer('echo', frame, destination, source, { ...message, type: icmp.ECHO_REPLY });
    else if (!this.#report(message, destination)) drops.unusedIcmp++;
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
        ? this.udp.handleError(errno, local, destination, sent)
        : chain.protocol === ipv6.PROTOCOL_ICMP && sent[0] === icmp.ECHO_REPLY && this.owns(local);
    if (isOurs && type === icmp.PACKET_TOO_BIG)
      this.pathMtus.lower(destination, rest, this.link.now, this.config.pathMtuMs);
    return isOurs;
  }

  /** Tells the sender why its packet was dropped. */
  #refuse(frame: number, packet: Uint8Array, at: number, type: number, code: number, pointer = 0): void {
    const { source, destination } = endsOf(packet, at);
    if (!this.mayRefuse(frame, destination) || this.#isUnanswerable(packet, at)) return;
    const payload = packet.subarray(at, at + Math.min(ipv6.totalLength(packet, at), LONGEST_QUOTE));
    this.#answer('error', frame, destination, source, { type, code, rest: pointer, payload });
  }

  /** RFC 4443 §2.4(e): an error or a redirect gets no error. */
  #isUnanswerable(packet: Uint8Array, at: number): boolean {
    const chain = this.#chain;
    chain.read(packet, at);
    if (chain.protocol !== ipv6.PROTOCOL_ICMP || chain.fragmentOffset > 0) return false;
    if (chain.payloadAt === at + ipv6.totalLength(packet, at)) return false;
    const type = icmp.type(packet, chain.payloadAt);
    return type < icmp.ECHO_REQUEST || type === REDIRECT;
  }

  #answer(kind: 'error' | 'echo', frame: number, from: string, to: string, message: icmp.IcmpMessage): void {
    this.answer(kind, frame, from, to, () => icmp.build(message, { source: from, destination: to }));
  }
}
