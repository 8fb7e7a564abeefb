/** IPv6's way in: checks each packet, joins fragments, and hands it to its protocol. */
import { ECN_BITS } from '../../common/ecn.ts';
import * as ipv6 from '../../ipv6/index.ts';
import { icmp } from '../../ipv6/index.ts';
import type { NetworkOptions } from '../addressing.ts';
import type { Link } from '../link.ts';
import type { Transport } from '../network.ts';
import { AddressCache } from './address-cache.ts';
import type { Discovery } from './discovery.ts';
import type { Icmp } from './icmp.ts';
import { findProblem } from './problems.ts';

export class Input {
  readonly reassembler = new ipv6.Reassembler();

  readonly #link: Link;
  readonly #drops: Link['counters']['drops'];
  readonly #transport: Transport<string>;
  readonly #discovery: Discovery;
  readonly #icmp: Icmp;
  readonly #filter: NetworkOptions<string>['filter'];
  readonly #learns: boolean;
  readonly #addresses = new AddressCache();
  /** Of the packet in hand. */
  readonly #chain = new ipv6.HeaderChain();

  constructor(
    link: Link,
    transport: Transport<string>,
    discovery: Discovery,
    icmp: Icmp,
    options: NetworkOptions<string>,
  ) {
    this.#link = link;
    this.#drops = link.counters.drops;
    this.#transport = transport;
    this.#discovery = discovery;
    this.#icmp = icmp;
    this.#filter = options.filter;
    this.#learns = options.arp === 'learn';
  }

  handleFrame(frame: number, at: number, length: number): void {
    const { memory } = this.#link;
    if (!ipv6.checkLength(memory, at, length)) return void this.#drops.badIpHeader++;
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
      if (findProblem(memory.subarray(at, end))) return void this.#drops.badDiscovery++;
      return this.#discovery.handleMessage(frame, at, memory.subarray(chain.payloadAt, end));
    }

    const source = this.#addresses.textOf(memory, at + ipv6.SOURCE);
    const destination = this.#addresses.textOf(memory, at + ipv6.DESTINATION);
    if (!ipv6.isValidSource(memory, at + ipv6.SOURCE) || source === destination)
      return void this.#drops.badSource++;
    if (this.#filter !== undefined && !this.#filter.allows(memory, at)) return void this.#drops.filtered++;
    if (!this.#acceptsExtensions(frame, memory, at)) return;
    if (this.#learns) this.#discovery.learn(source, frame);
    if (!chain.isFragment) return this.#handlePacket(frame, memory, at, source, destination);

    const whole = this.reassembler.add(memory, at, this.#link.now);
    if (!whole) return;
    this.#link.counters.events.datagramsReassembled++;
    // Its headers are the first fragment's, which have been checked.
    chain.read(whole, 0);
    this.#handlePacket(frame, whole, 0, source, destination);
  }

  #acceptsExtensions(frame: number, packet: Uint8Array, at: number): boolean {
    if (!ipv6.isExtension(ipv6.nextHeader(packet, at))) return true;
    const problem = findProblem(packet.subarray(at, at + ipv6.totalLength(packet, at)));
    if (!problem) return true;
    this.#drops[problem.reason]++;
    if (problem.report) this.#icmp.refuse(frame, packet, at, icmp.PARAMETER_PROBLEM, ...problem.report);
    return false;
  }

  #handlePacket(frame: number, packet: Uint8Array, at: number, source: string, destination: string): void {
    const { protocol, protocolAt, payloadAt } = this.#chain;
    const end = at + ipv6.totalLength(packet, at);
    if (protocol === ipv6.PROTOCOL_UDP) {
      const sum = ipv6.addressSum(packet, at);
      const ecn = ipv6.trafficClass(packet, at) & ECN_BITS;
      if (
        !this.#transport.handleDatagram(
          frame,
          packet,
          payloadAt,
          end - payloadAt,
          source,
          destination,
          sum,
          ecn,
        )
      )
        this.#icmp.refuse(frame, packet, at, icmp.UNREACHABLE, icmp.PORT_UNREACHABLE);
    } else if (protocol === ipv6.PROTOCOL_ICMP) {
      this.#icmp.handleMessage(frame, packet, at, packet.subarray(payloadAt, end));
    } else {
      this.#drops.unknownProtocol++;
      if (protocol !== ipv6.PROTOCOL_NONE)
        this.#icmp.refuse(
          frame,
          packet,
          at,
          icmp.PARAMETER_PROBLEM,
          icmp.UNKNOWN_NEXT_HEADER,
          protocolAt - at,
        );
    }
  }
}
