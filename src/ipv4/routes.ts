import { PrefixTable } from '../ip/prefix-table.ts';
import { maskOf, type Prefix } from './address.ts';

/** Longest-prefix match. Of two equal prefixes the first wins. */
export class RouteTable<Route extends Prefix> extends PrefixTable<number, Route> {
  constructor(routes: readonly Route[]) {
    super(routes, (address, prefixLength) => address & maskOf(prefixLength));
  }
}
