/** One family of the stack, tied to the host: to its addresses, routes and neighbours, and to the XDP program. */
import { performance } from 'node:perf_hooks';
import { SystemError } from '../../../shim/errors.ts';
import { parseMac } from '../../eth/index.ts';
import type { Family } from '../../linux/ip.ts';
import { findNeighbour, type Neighbour, resolveNeighbour } from '../../linux/neighbours.ts';
import type { Request } from '../../linux/netlink.ts';
import type { NetworkOptions } from '../../stack/addressing.ts';
import type { IpNetwork } from '../../stack/ip-network.ts';
import { Ipv4Network } from '../../stack/ipv4/network.ts';
import { Ipv6Network } from '../../stack/ipv6/network.ts';
import type { Address } from '../../stack/network.ts';
import type { Stack } from '../../stack/stack.ts';
import type { Claims, Unclaim } from '../../xsk/index.ts';
import { familyOf, formatAddress, parseAddress, type Prefix } from './addresses.ts';
import type { HostView } from './host-view.ts';
import { HostRouter } from './router.ts';
import { type Settings, staticNeighbours } from './settings.ts';

export interface Hosting {
  readonly stack: Stack;
  readonly settings: Settings;
  readonly claims: Claims;
  readonly interfaceIndex: number;
  readonly ask: Request;
}

export class HostedNetwork {
  readonly network: IpNetwork<Address>;
  readonly #family: Family;
  readonly #hosting: Hosting;
  readonly #expectedReplies = new Map<Address, Unclaim>();

  constructor(family: Family, hosting: Hosting) {
    const { stack, settings } = hosting;
    const options = {
      checksum: settings.checksum,
      arp: settings.arp,
      filter: settings.firewallIn === 'stack' ? settings.firewall : undefined,
      askKernel: (address) => this.#askKernel(address),
      expectReply: (address, expected) => this.#expectReply(address, expected),
    } satisfies NetworkOptions<Address> & Pick<Settings, 'checksum'>;
    const Network = family === 'IPv4' ? Ipv4Network : Ipv6Network;
    this.#family = family;
    this.#hosting = hosting;
    // It is handed only addresses of its own family.
    this.network = stack.add((link, transport) => new Network(link, transport, options));
    for (const [address, mac] of staticNeighbours(settings))
      if (this.#isOurs(address)) this.network.neighbours.setStatic(address, mac);
  }

  /** `host` and `allOwned` have both families. */
  configure(host: HostView, allOwned: readonly Prefix[]): void {
    const { settings, ask } = this.#hosting;
    const owned = allOwned.filter(({ address }) => this.#isOurs(address));
    const gateway = settings.gateway === undefined ? undefined : parseAddress(settings.gateway);
    this.network.configure({
      router: new HostRouter(
        this.#family,
        ask,
        host,
        owned,
        gateway !== undefined && this.#isOurs(gateway) ? gateway : undefined,
      ),
      sharedAddresses: [...host.addresses].filter(this.#isOurs),
      ownedAddresses: owned.map(({ address }) => address),
      zone: host.iface.name,
    });
  }

  /** Passes on what the kernel has learnt. */
  handleNeighbour({ address: text, mac, state }: Neighbour): void {
    const { neighbours } = this.network;
    const address = parseAddress(text);
    if (!this.#isOurs(address)) return;
    if (mac) neighbours.confirm(address, parseMac(mac), 0, performance.now());
    else if (state === 'failed' || state === 'incomplete' || state === 'none') neighbours.forget(address);
  }

  readonly #isOurs = (address: Address): boolean => familyOf(address) === this.#family;

  #askKernel(address: Address): void {
    const { interfaceIndex, ask } = this.#hosting;
    try {
      resolveNeighbour(interfaceIndex, formatAddress(address), ask);
      const known = findNeighbour(interfaceIndex, formatAddress(address), ask);
      if (known?.mac) this.handleNeighbour(known);
    } catch (error) {
      // As when the link is down. It is asked again, and in the end counts as unreachable.
      if (!(error instanceof SystemError)) throw error;
    }
  }

  #expectReply(address: Address, expected: boolean): void {
    const unclaim = this.#expectedReplies.get(address);
    if (expected && !unclaim)
      this.#expectedReplies.set(address, this.#hosting.claims.arpReplies(formatAddress(address)));
    if (!expected && this.#expectedReplies.delete(address)) unclaim!();
  }
}
