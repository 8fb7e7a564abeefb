import { toHex } from '../common/bytes.ts';
import { PrefixTable } from '../ip/prefix-table.ts';
import { networkOf, type Prefix } from './address.ts';

/** Longest-prefix match. Of two equal prefixes the first wins. */
export class RouteTable<Route extends Prefix> extends PrefixTable<Uint8Array, Route> {
  constructor(routes: readonly Route[]) {
    super(routes, (address, prefixLength) => toHex(networkOf(address, prefixLength)));
  }
}
