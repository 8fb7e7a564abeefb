/** IPv4's way in: checks each packet, joins fragments, and hands it to its protocol. */
import { ECN_BITS } from '../../common/ecn.ts';
import { addressSum } from '../../checksum/sum.ts';
import * as ipv4 from '../../ipv4/index.ts';
import type { Link } from '../link.ts';
import type { Transport } from '../network.ts';
import type { Arp } from './arp.ts';
import { type Ipv4Options, usesIpChecksum } from './config.ts';
import type { Icmp } from './icmp.ts';

export class Input {
  readonly reassembler = new ipv4.Reassembler();

  readonly #link: Link;
  readonly #drops: Link['counters']['drops'];
  readonly #transport: Transport<number>;
  readonly #arp: Arp;
  readonly #icmp: Icmp;
  readonly #filter: Ipv4Options['filter'];
  readonly #learns: boolean;
  readonly #verifiesIp: boolean;

  constructor(link: Link, transport: Transport<number>, arp: Arp, icmp: Icmp, options: Ipv4Options) {
    this.#link = link;
    this.#drops = link.counters.drops;
    this.#transport = transport;
    this.#arp = arp;
    this.#icmp = icmp;
    this.#filter = options.filter;
    this.#learns = options.arp === 'learn';
    this.#verifiesIp = usesIpChecksum(options);
  }

  handleFrame(frame: number, at: number, length: number): void {
    const { memory } = this.#link;
    if (!ipv4.checkLength(memory, at, length)) return void this.#drops.badIpHeader++;
    if (this.#verifiesIp && !ipv4.hasValidChecksum(memory, at)) return void this.#drops.badIpChecksum++;
    const source = ipv4.sourceAddress(memory, at);
    if (!ipv4.isValidSource(source) || source === ipv4.destinationAddress(memory, at))
      return void this.#drops.badSource++;
    if (this.#filter !== undefined && !this.#filter.allows(memory, at)) return void this.#drops.filtered++;
    if (ipv4.headerLength(memory, at) > ipv4.HEADER_LENGTH && !this.#acceptsOptions(at)) return;
    if (this.#learns) this.#arp.learn(source, frame);
    if (!ipv4.isFragment(memory, at)) return this.#handlePacket(frame, memory, at);

    const whole = this.reassembler.add(memory, at, this.#link.now);
    if (!whole) return;
    this.#link.counters.events.datagramsReassembled++;
    this.#handlePacket(frame, whole, 0);
  }

  /** RFC 1122 §3.2.1.8: unknown options are ignored. A source route would let a sender pick whom it poses as. */
  #acceptsOptions(at: number): boolean {
    const options = ipv4.parseOptions(this.#link.memory, at);
    if (!options) this.#drops.badIpOptions++;
    else if (options.some(ipv4.isSourceRoute)) this.#drops.sourceRouted++;
    else return true;
    return false;
  }

  #handlePacket(frame: number, packet: Uint8Array, at: number): void {
    const protocol = ipv4.protocol(packet, at);
    if (protocol === ipv4.PROTOCOL_UDP) return this.#handleUdp(frame, packet, at);
    if (protocol === ipv4.PROTOCOL_ICMP) return this.#icmp.handlePacket(frame, packet, at);
    this.#drops.unknownProtocol++;
    this.#icmp.refuse(frame, packet, at, ipv4.icmp.PROTOCOL_UNREACHABLE);
  }

  #handleUdp(frame: number, packet: Uint8Array, at: number): void {
    const headerLength = ipv4.headerLength(packet, at);
    const length = ipv4.totalLength(packet, at) - headerLength;
    const source = ipv4.sourceAddress(packet, at);
    const destination = ipv4.destinationAddress(packet, at);
    const sum = addressSum(source, destination);
    const ecn = ipv4.tos(packet, at) & ECN_BITS;
    if (
      !this.#transport.handleDatagram(frame, packet, at + headerLength, length, source, destination, sum, ecn)
    )
      this.#icmp.refuse(frame, packet, at, ipv4.icmp.PORT_UNREACHABLE);
  }
}
