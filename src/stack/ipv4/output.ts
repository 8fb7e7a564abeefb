/** IPv4's way out: finds the flow for a destination. */
import { getRandomValues } from 'node:crypto';
import { EMPTY } from '../../common/bytes.ts';
import type { Addressing } from '../addressing.ts';
import type { Link } from '../link.ts';
import type { Flow, FlowRequest } from '../network.ts';
import type { Neighbours } from '../next-hop.ts';
import { EVERYONE } from './arp.ts';
import { type Ipv4Options, usesIpChecksum } from './config.ts';
import { type FlowContext, Ipv4Flow } from './flow.ts';

const ID_BUCKET_BITS = 10;

export class Output implements FlowContext {
  readonly link: Link;
  readonly neighbours: Neighbours<number>;
  readonly computesChecksum: boolean;

  readonly #addressing: Addressing<number>;
  /** Destinations count their packets apart, so that one cannot tell how much another is sent. */
  readonly #nextIds = getRandomValues(new Uint16Array(1 << ID_BUCKET_BITS));
  readonly #idKey = getRandomValues(new Int32Array(1))[0] | 1;

  constructor(
    link: Link,
    addressing: Addressing<number>,
    neighbours: Neighbours<number>,
    options: Ipv4Options,
  ) {
    this.link = link;
    this.neighbours = neighbours;
    this.computesChecksum = usesIpChecksum(options);
    this.#addressing = addressing;
  }

  route(protocol: number, request: FlowRequest<number>): Flow | undefined {
    const { source, destination, ttl, tos, vlan, onUnreachable } = request;
    const fields = { source, destination, protocol, ttl, tos };
    if (vlan) {
      if (!this.#addressing.has(source)) return undefined;
      return new Ipv4Flow(this, fields, { address: destination, mac: vlan.mac, onUnreachable }, vlan.tags);
    }
    const route = this.#addressing.router.find(
      destination,
      source,
      tos,
      request.sourcePort,
      request.destinationPort,
    );
    if (!route) return undefined;
    fields.source ||= route.source;
    const mac = route.kind === 'broadcast' ? EVERYONE : undefined;
    // From a shared address a broadcast is the kernel's to send, so that the host's own sockets hear it too.
    if (mac && !this.#addressing.owned.has(fields.source)) return undefined;
    return new Ipv4Flow(
      this,
      fields,
      { address: route.gateway ?? destination, mac, onUnreachable },
      EMPTY,
      route.mtu,
    );
  }

  nextId(destination: number): number {
    return this.#nextIds[Math.imul(destination, this.#idKey) >>> (32 - ID_BUCKET_BITS)]++;
  }
}
