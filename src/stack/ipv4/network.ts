import * as eth from '../../eth/index.ts';
import * as ipv4 from '../../ipv4/index.ts';
import type { Link } from '../link.ts';
import type { Address, Flow, FlowRequest, Network, Stats, Transport } from '../network.ts';
import type { Neighbours } from '../next-hop.ts';
import { Arp } from './arp.ts';
import { Addressing, type Ipv4Config, type Ipv4Options } from './config.ts';
import { Icmp } from './icmp.ts';
import { Input } from './input.ts';
import { Output } from './output.ts';

/** IPv4 with ARP and ICMP, as the stack takes it. */
export class Ipv4Network implements Network<number> {
  readonly family = 'IPv4';
  readonly anyAddress: number = ipv4.ANY_ADDRESS;
  readonly headerLength = ipv4.HEADER_LENGTH;
  readonly requiresChecksum = false;
  readonly neighbours: Neighbours<number>;

  readonly #link: Link;
  readonly #addressing = new Addressing();
  readonly #arp: Arp;
  readonly #input: Input;
  readonly #output: Output;

  constructor(link: Link, transport: Transport<number>, options: Ipv4Options) {
    this.#link = link;
    this.#arp = new Arp(link, this.#addressing, options);
    this.neighbours = this.#arp.table;
    this.#output = new Output(link, this.#addressing, this.neighbours, options);
    const icmp = new Icmp(link, this.#addressing, this.#output, transport);
    this.#input = new Input(link, transport, this.#arp, icmp, options);
  }

  get waiting(): number {
    return this.neighbours.waiting;
  }

  get nextTimeout(): number {
    return Math.min(this.neighbours.nextTimeout, this.#input.reassembler.nextTimeout);
  }

  /** A newly owned address is announced, with the stack's next `poll`. */
  configure(config: Ipv4Config): void {
    const newlyOwned = config.ownedAddresses.filter((address) => !this.#addressing.owned.has(address));
    this.#addressing.configure(config);
    this.#link.epoch++;
    this.announce(newlyOwned);
  }

  announce(addresses: Iterable<number> = this.#addressing.owned): void {
    for (const address of addresses) this.#arp.announce(address);
  }

  isOfFamily(address: Address): boolean {
    return typeof address === 'number';
  }

  isLocal(address: number): boolean {
    return this.#addressing.has(address);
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

  handleTimeout(now: number): void {
    this.neighbours.handleTimeout(now);
    this.#input.reassembler.handleTimeout(now);
  }

  stats(): Stats {
    const { reassembler } = this.#input;
    return {
      drops: { ...reassembler.drops },
      counters: {
        neighbours: this.neighbours.size,
        framesAwaitingNeighbours: this.neighbours.waiting,
        reassemblyDatagrams: reassembler.heldDatagrams,
        reassemblyBytes: reassembler.heldBytes,
      },
    };
  }
}
