/**
 * Routes for the stack. It asks the kernel about each destination and keeps the answer, so rules, tables and
 * next-hop objects count as they do for any socket, and the size of the host's tables costs nothing.
 */
import { isDeepStrictEqual } from 'node:util';
import { PrefixTable } from '../../ip/prefix-table.ts';
import type { Family } from '../../linux/ip.ts';
import type { Request } from '../../linux/netlink.ts';
import { lookUpRoute, type RouteQuery, rulesSelectPorts } from '../../linux/routes.ts';
import type { Address, Route as RouteOf, Router } from '../../stack/network.ts';
import {
  ANY_ADDRESS,
  broadcastRoutes,
  familyOf,
  formatAddress,
  isAny,
  isHostAddress,
  isLinkLocal,
  networkOf,
  parseAddress,
  type Prefix,
} from '../../stack/addresses.ts';
import type { HostView } from './host.ts';

const MAX_CACHED_ROUTES = 65_536;
/** How many answers one `refresh` checks, beside those that have expired. */
const REFRESH_BATCH = 32;

type Route = RouteOf<Address>;
type OwnRoute = Prefix & Omit<Route, 'source'> & { readonly source?: Address };

interface RouterOptions {
  readonly owned: readonly Prefix[];
  readonly gateway: Address | undefined;
  readonly hashesPorts: boolean | undefined;
}

/** A question to the kernel, and what it last said. */
interface Answer {
  readonly destination: Address;
  readonly source: Address;
  readonly query: RouteQuery;
  /** Undefined where this link does not lead. */
  route?: Route;
  expiresAt: number;
}

/** Good for one family, and one state of the host. Make another after any change. */
export class HostRouter implements Router<Address> {
  readonly #family: Family;
  readonly #ask: Request;
  readonly #host: HostView;
  readonly #owned: ReadonlySet<Address>;
  readonly #networks: readonly Prefix[];
  /** What the kernel does not know of: owned networks, and the `gateway` option. */
  readonly #ownRoutes: PrefixTable<Address, OwnRoute>;
  #portsMatter: boolean | undefined;
  /** By all else that decides, and then by destination. */
  readonly #cache = new Map<number | string, Map<Address, Answer>>();
  /** The same answers, least recently checked first. */
  readonly #answers: Answer[] = [];

  constructor(family: Family, ask: Request, host: HostView, { owned, gateway, hashesPorts }: RouterOptions) {
    this.#portsMatter = hashesPorts || undefined;
    this.#family = family;
    this.#ask = ask;
    this.#host = host;
    this.#owned = new Set(owned.map(({ address }) => address));
    this.#networks = [...host.networks.filter(({ address }) => familyOf(address) === family), ...owned];
    this.#ownRoutes = new PrefixTable<Address, OwnRoute>(
      [
        ...this.#networks.flatMap(broadcastRoutes),
        ...(gateway === undefined
          ? []
          : [{ address: ANY_ADDRESS[family], prefixLength: 0, kind: 'link', gateway } as const]),
        ...owned.map((prefix) => ({ ...prefix, kind: 'link' }) as const),
      ],
      networkOf,
    );
  }

  find(
    destination: Address,
    source: Address,
    tos: number,
    sourcePort: number,
    destinationPort: number,
  ): Route | undefined {
    this.#portsMatter ??= rulesSelectPorts(this.#ask, this.#family);
    const key = this.#portsMatter
      ? `${source} ${tos} ${sourcePort} ${destinationPort}`
      : typeof source === 'number'
        ? source + tos * 2 ** 32
        : `${source} ${tos}`;
    const known = this.#cache.get(key)?.get(destination);
    if (known) return known.route;

    const query: RouteQuery = { tos, udpPorts: [sourcePort, destinationPort] };
    const answer: Answer = { destination, source, query, expiresAt: Infinity };
    answer.route = this.#route(answer);
    if (this.#answers.length === MAX_CACHED_ROUTES) {
      this.#answers.length = 0;
      this.#cache.clear();
    }
    this.#answers.push(answer);
    this.#cache.set(key, (this.#cache.get(key) ?? new Map<Address, Answer>()).set(destination, answer));
    return answer.route;
  }

  /**
   * The kernel gives no notice when it learns or forgets a path MTU or a redirect. So this asks again for the
   * answers that have expired, and for a few others in turn. Returns whether any has changed.
   */
  refresh(now: number): boolean {
    const oldest = this.#answers.splice(0, REFRESH_BATCH);
    const due = [...oldest, ...this.#answers.filter(({ expiresAt }) => expiresAt <= now)];
    this.#answers.push(...oldest);
    let hasChanged = false;
    for (const answer of due) {
      const route = this.#route(answer);
      hasChanged ||= !isDeepStrictEqual(route, answer.route);
      answer.route = route;
    }
    return hasChanged;
  }

  sourceFor(neighbour: Address): Address | undefined {
    const isBeside = ({ address, prefixLength }: Prefix): boolean =>
      networkOf(address, prefixLength) === networkOf(neighbour, prefixLength);
    const isOfScope = ({ address }: Prefix): boolean => isLinkLocal(address) === isLinkLocal(neighbour);
    return (this.#networks.find(isBeside) ?? this.#networks.find(isOfScope) ?? this.#networks.at(0))?.address;
  }

  #route(answer: Answer): Route | undefined {
    const { destination, source } = answer;
    answer.expiresAt = Infinity;
    if (!this.#canSendFrom(source) || this.#owned.has(destination) || this.#host.addresses.has(destination))
      return undefined;
    const own = this.#ownRoutes.find(destination);
    if (own?.kind === 'broadcast') return this.#withSource(own, destination);
    if (!isHostAddress(destination)) return undefined;
    if (isLinkLocal(destination)) return this.#withSource({ kind: 'link' }, destination);

    const to = formatAddress(destination);
    // The kernel refuses to route from an address that it does not have.
    const query = {
      ...answer.query,
      source: this.#host.addresses.has(source) ? formatAddress(source) : undefined,
    };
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
    answer.expiresAt = performance.now() + (route.expiresInMs ?? Infinity);
    if (route.interfaceIndex !== this.#host.iface.index) return undefined;
    const [gateway, preferred] = [route.gateway, route.source].map((text) =>
      text ? parseAddress(text) : undefined,
    );
    return this.#withSource(
      {
        kind: 'link',
        gateway,
        source: isAny(source) ? preferred : source,
        mtu: route.mtu,
        ttl: route.hopLimit,
      },
      destination,
    );
  }

  /** Without a carrier the kernel deals with what it can. An owned address waits, as for a link that is being reset. */
  #canSendFrom(source: Address): boolean {
    const { iface, addresses } = this.#host;
    if (this.#owned.has(source)) return iface.up;
    return iface.up && iface.carrier && (isAny(source) || addresses.has(source));
  }

  #withSource(route: Omit<OwnRoute, keyof Prefix>, destination: Address): Route | undefined {
    const {
      kind,
      gateway,
      ttl,
      mtu = this.#family === 'IPv6' ? this.#host.iface.ipv6Mtu : undefined,
    } = route;
    // A router's link-local address says nothing of which address can be answered from beyond it.
    const source =
      route.source ?? this.sourceFor(gateway === undefined || isLinkLocal(gateway) ? destination : gateway);
    return source === undefined ? undefined : { kind, gateway, source, mtu, ttl };
  }
}
