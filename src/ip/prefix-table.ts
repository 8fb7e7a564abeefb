export interface PrefixOf<Address> {
  readonly address: Address;
  readonly prefixLength: number;
}

/** What the addresses of one prefix have in common, as the key of a Map. */
type NetworkOf<Address> = (address: Address, prefixLength: number) => unknown;

/** Longest-prefix match, in one look-up for each prefix length in use. Of two equal prefixes the first wins. */
export class PrefixTable<Address, Route extends PrefixOf<Address>> {
  readonly #networkOf: NetworkOf<Address>;
  /** Longest first. */
  readonly #tables: [prefixLength: number, routes: Map<unknown, Route>][];

  constructor(routes: readonly Route[], networkOf: NetworkOf<Address>) {
    const byLength = new Map<number, Map<unknown, Route>>();
    for (const route of routes.toReversed()) {
      const table = byLength.get(route.prefixLength) ?? new Map<unknown, Route>();
      byLength.set(route.prefixLength, table.set(networkOf(route.address, route.prefixLength), route));
    }
    this.#networkOf = networkOf;
    this.#tables = [...byLength].sort(([a], [b]) => b - a);
  }

  find(address: Address): Route | undefined {
    for (const [prefixLength, routes] of this.#tables) {
      const route = routes.get(this.#networkOf(address, prefixLength));
      if (route) return route;
    }
    return undefined;
  }
}
