/**
 * Routes for the stack. It asks the kernel about each destination and keeps the answer, so rules, tables and
 * next-hop objects count as they do for any socket, and the size of the host's tables costs nothing.
 */
import type { Request } from '../../host/netlink.ts';
import { lookUpRoute, type RouteQuery } from '../../host/routes.ts';
import { rulesSelectPorts } from '../../host/rules.ts';
import * as ipv4 from '../../ipv4/index.ts';
import { ANY_ADDRESS, formatAddress, parseAddress, type Prefix } from '../../ipv4/index.ts';
import type { Route, Router } from '../../stack/ipv4/config.ts';
import type { HostView } from './host-view.ts';

const MAX_CACHED_ROUTES = 65_536;
/** RFC 3021: longer prefixes have no broadcast address. */
const LONGEST_WITH_BROADCAST = 30;

type OwnRoute = Prefix & Omit<Route, 'source'> & { readonly source?: number };

function broadcastRoutes({ address, prefixLength }: Prefix): OwnRoute[] {
  const subnet = prefixLength > LONGEST_WITH_BROADCAST ? [] : [(address | ~ipv4.maskOf(prefixLength)) >>> 0];
  return [...subnet, ipv4.BROADCAST_ADDRESS].map((all) => ({
    address: all,
    prefixLength: 32,
    kind: 'broadcast',
    source: address,
  }));
}

/** Good for one state of the host. Make another after any change. */
export class HostRouter implements Router {
  readonly #ask: Request;
  readonly #host: HostView;
  readonly #owned: ReadonlySet<number>;
  readonly #networks: readonly Prefix[];
  /** What the kernel does not know of: owned networks, and the `gateway` option. */
  readonly #ownRoutes: ipv4.RouteTable<OwnRoute>;
  readonly #portsMatter: boolean;
  /** By all else that decides, and then by destination. Null where this link does not lead. */
  readonly #cache = new Map<number | string, Map<number, Route | null>>();
  #cached = 0;

  constructor(ask: Request, host: HostView, owned: readonly Prefix[], gateway: number | undefined) {
    this.#ask = ask;
    this.#host = host;
    this.#owned = new Set(owned.map(({ address }) => address));
    this.#networks = [...host.networks, ...owned];
    this.#ownRoutes = new ipv4.RouteTable<OwnRoute>([
      ...this.#networks.flatMap(broadcastRoutes),
      ...(gateway === undefined
        ? []
        : [{ address: ANY_ADDRESS, prefixLength: 0, kind: 'link', gateway } as const]),
      ...owned.map((prefix) => ({ ...prefix, kind: 'link' }) as const),
    ]);
    this.#portsMatter = rulesSelectPorts(ask);
  }

  find(
    destination: number,
    source: number,
    tos: number,
    sourcePort: number,
    destinationPort: number,
  ): Route | undefined {
    const key = this.#portsMatter
      ? `${source} ${tos} ${sourcePort} ${destinationPort}`
      : source + tos * 2 ** 32;
    let route = this.#cache.get(key)?.get(destination);
    if (route === undefined) {
      route = this.#route(destination, source, { tos, udpPorts: [sourcePort, destinationPort] }) ?? null;
      if (this.#cached++ % MAX_CACHED_ROUTES === 0) this.#cache.clear();
      this.#cache.set(key, (this.#cache.get(key) ?? new Map<number, Route | null>()).set(destination, route));
    }
    return route ?? undefined;
  }

  sourceFor(neighbour: number): number | undefined {
    return (this.#networks.find((network) => ipv4.contains(network, neighbour)) ?? this.#networks.at(0))
      ?.address;
  }

  #route(destination: number, source: number, query: RouteQuery): Route | undefined {
    if (!this.#canSendFrom(source) || this.#owned.has(destination) || this.#host.addresses.has(destination))
      return undefined;
    const own = this.#ownRoutes.find(destination);
    if (own?.kind === 'broadcast') return this.#withSource(own, destination);
    if (!ipv4.isValidSource(destination)) return undefined;

    const to = formatAddress(destination);
    // The kernel refuses to route from an address that it does not have.
    if (this.#host.addresses.has(source)) query = { ...query, source: formatAddress(source) };
    if (own) {
      const entry = lookUpRoute(to, { ...query, tableEntry: true }, this.#ask);
      const isCloser =
        typeof entry === 'string'
          ? entry !== 'ENETUNREACH' && own.prefixLength === 0
          : entry.prefixLength > own.prefixLength;
      if (!isCloser) return this.#withSource(own, destination);
    }
    const route = lookUpRoute(to, query, this.#ask);
    if (typeof route === 'string' || route.type !== 'unicast' || route.indirect) return undefined;
    if (route.interfaceIndex !== this.#host.iface.index) return undefined;
    const [gateway, preferred] = [route.gateway, route.source].map((text) =>
      text ? parseAddress(text) : undefined,
    );
    return this.#withSource(
      { kind: 'link', gateway, source: source || preferred, mtu: route.mtu },
      destination,
    );
  }

  /** Without a carrier the kernel deals with what it can. An owned address waits, as for a link that is being reset. */
  #canSendFrom(source: number): boolean {
    const { iface, addresses } = this.#host;
    if (this.#owned.has(source)) return iface.up;
    return iface.up && iface.carrier && (source === ANY_ADDRESS || addresses.has(source));
  }

  #withSource(route: Omit<OwnRoute, keyof Prefix>, destination: number): Route | undefined {
    const { kind, gateway, mtu, source = this.sourceFor(gateway ?? destination) } = route;
    return source === undefined ? undefined : { kind, gateway, source, mtu };
  }
}
