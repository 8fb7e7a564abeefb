import * as eth from '../../eth/index.ts';
import * as ipv6 from '../../ipv6/index.ts';
import type { NetworkOptions } from '../addressing.ts';
import { IpNetwork } from '../ip-network.ts';
import type { Link } from '../link.ts';
import type { Address, Flow, FlowRequest, Network, Stats, Transport } from '../network.ts';
import type { Neighbours } from '../next-hop.ts';
import { Discovery } from './discovery.ts';
import { Icmp } from './icmp.ts';
import { Input } from './input.ts';
import { ANY_ADDRESS, Output } from './output.ts';

/** `fe80::/10` in the form of `formatAddress`, with no zone. */
export const isOnThisLinkOnly = (address: string): boolean => /^fe[89ab][\da-f]:[^%]*$/.test(address);

/**
 * IPv6 with neighbour discovery and ICMPv6, as the stack takes it. An address is the text that `formatAddress`
 * gives. It has a `%zone` only if that is another link's.
 */
export class Ipv6Network extends IpNetwork<string> implements Network<string> {
  readonly family = 'IPv6';
  readonly anyAddress: string = ANY_ADDRESS;
  readonly headerLength = ipv6.HEADER_LENGTH;
  readonly requiresChecksum = true;
  readonly neighbours: Neighbours<string>;
  protected readonly reassembler: ipv6.Reassembler;

  readonly #discovery: Discovery;
  readonly #input: Input;
  readonly #output: Output;

  constructor(link: Link, transport: Transport<string>, options: NetworkOptions<string>) {
    super(link);
    this.#discovery = new Discovery(link, this.addressing, options);
    this.neighbours = this.#discovery.table;
    this.#output = new Output(link, this.addressing, this.neighbours);
    const icmp = new Icmp(link, this.addressing, this.#output, transport);
    this.#input = new Input(link, transport, this.#discovery, icmp, options);
    this.reassembler = this.#input.reassembler;
  }

  announce(addresses: Iterable<string> = this.addressing.owned): void {
    for (const address of addresses) this.#discovery.announce(address);
  }

  isOfFamily(address: Address): boolean {
    return typeof address === 'string';
  }

  format(address: string): string {
    const { zone } = this.addressing;
    return zone !== undefined && isOnThisLinkOnly(address) ? `${address}%${zone}` : address;
  }

  route(request: FlowRequest<string>): Flow | undefined {
    return this.#output.route(ipv6.PROTOCOL_UDP, request);
  }

  handleFrame(etherType: number, frame: number, at: number, length: number): boolean {
    if (etherType === eth.TYPE_IPV6) this.#input.handleFrame(frame, at, length);
    return etherType === eth.TYPE_IPV6;
  }

  override stats(): Stats {
    const { drops, counters } = super.stats();
    return { drops, counters: { ...counters, pathMtus: this.#output.pathMtus.size } };
  }
}
