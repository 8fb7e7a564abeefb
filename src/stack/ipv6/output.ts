/** IPv6's way out: finds the flow for a destination. */
import { EMPTY } from '../../common/bytes.ts';
import { MIN_MTU, parseAddress } from '../../ipv6/index.ts';
import type { Addressing } from '../addressing.ts';
import type { Link } from '../link.ts';
import type { Flow, FlowRequest } from '../network.ts';
import type { Neighbours } from '../next-hop.ts';
import { type FlowContext, Ipv6Flow } from './flow.ts';
import { PathMtus } from './path-mtus.ts';

export const ANY_ADDRESS = '::';

export class Output implements FlowContext {
  readonly link: Link;
  readonly neighbours: Neighbours<string>;
  readonly pathMtus = new PathMtus();
  readonly #addressing: Addressing<string>;

  constructor(link: Link, addressing: Addressing<string>, neighbours: Neighbours<string>) {
    this.link = link;
    this.neighbours = neighbours;
    this.#addressing = addressing;
  }

  route(protocol: number, request: FlowRequest<string>): Flow | undefined {
    const { source, destination, ttl, tos, sourcePort, destinationPort, vlan, onUnreachable } = request;
    // An address that still has its zone is on another link.
    if (this.link.mtu < MIN_MTU || destination.includes('%')) return undefined;
    if (vlan && !this.#addressing.has(source)) return undefined;
    const route = vlan
      ? undefined
      : this.#addressing.router.find(destination, source, tos, sourcePort, destinationPort);
    if (!vlan && !route) return undefined;
    const fields = {
      source: parseAddress(route && source === ANY_ADDRESS ? route.source : source),
      destination: parseAddress(destination),
      nextHeader: protocol,
      hopLimit: ttl,
      trafficClass: tos,
      flowLabel: 0,
    };
    const hop = { address: route?.gateway ?? destination, mac: vlan?.mac, onUnreachable };
    return new Ipv6Flow(this, fields, hop, vlan?.tags ?? EMPTY, route?.mtu);
  }
}
