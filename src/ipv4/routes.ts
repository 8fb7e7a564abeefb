import { maskOf, type Prefix } from './address.ts';

/** Longest-prefix match, in one look-up for each prefix length in use. Of two equal prefixes the first wins. */
export class RouteTable<Route extends Prefix> {
  /** Longest first. */
  readonly #tables: [mask: number, routes: Map<number, Route>][];

  constructor(routes: readonly Route[]) {
    const byLength = new Map<number, Map<number, Route>>();
    for (const route of routes.toReversed()) {
      const table = byLength.get(route.prefixLength) ?? new Map<number, Route>();
      byLength.set(route.prefixLength, table.set(route.address & maskOf(route.prefixLength), route));
    }
    this.#tables = [...byLength].sort(([a], [b]) => b - a).map(([length, table]) => [maskOf(length), table]);
  }

  find(address: number): Route | undefined {
    for (const [mask, routes] of this.#tables) {
      const route = routes.get(address & mask);
      if (route) return route;
    }
    return undefined;
  }
}
