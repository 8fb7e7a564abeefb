import * as eth from '../../eth/index.ts';
import * as ipv4 from '../../ipv4/index.ts';
import { IpNetwork } from '../ip-network.ts';
import type { Link } from '../link.ts';
import type { Address, Flow, FlowRequest, Network, Transport } from '../network.ts';
import type { Neighbours } from '../next-hop.ts';
import { Arp } from './arp.ts';
import type { Ipv4Options } from './config.ts';
import { Icmp } from './icmp.ts';
import { Input } from './input.ts';
import { Output } from './output.ts';

/** IPv4 with ARP and ICMP, as the stack takes it. */
export class Ipv4Network extends IpNetwork<number> implements Network<number> {
  readonly family = 'IPv4';
  readonly anyAddress: number = ipv4.ANY_ADDRESS;
  readonly headerLength = ipv4.HEADER_LENGTH;
  readonly requiresChecksum = false;
  readonly neighbours: Neighbours<number>;
  protected readonly reassembler: ipv4.Reassembler;

  readonly #arp: Arp;
  readonly #input: Input;
  readonly #output: Output;

  constructor(link: Link, transport: Transport<number>, options: Ipv4Options) {
    super(link);
    this.#arp = new Arp(link, this.addressing, options);
    this.neighbours = this.#arp.table;
    this.#output = new Output(link, this.addressing, this.neighbours, options);
    const icmp = new Icmp(link, this.addressing, this.#output, transport);
    this.#input = new Input(link, transport, this.#arp, icmp, options);
    this.reassembler = this.#input.reassembler;
  }

  announce(addresses: Iterable<number> = this.addressing.owned): void {
    for (const address of addresses) this.#arp.announce(address);
  }

  isOfFamily(address: Address): boolean {
    return typeof address === 'number';
  }

  format(address: number): string {
    return ipv4.formatAddress(address);
  }

  route(request: FlowRequest<number>): Flow | undefined {
    return this.#output.route(ipv4.PROTOCOL_UDP, request);
  }

  handleFrame(etherType: number, frame: number, at: number, length: number): boolean {
    if (etherType === eth.TYPE_IPV4) this.#input.handleFrame(frame, at, length);
    else if (etherType === eth.TYPE_ARP) this.#arp.handleMessage(frame, at, length);
    else return false;
    return true;
  }
}
