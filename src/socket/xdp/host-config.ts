/** Turns the host's addresses and routes into the stack's. */
import { parseMac } from '../../eth/index.ts';
import { listAddresses } from '../../host/addresses.ts';
import type { Interface } from '../../host/interfaces.ts';
import { listRoutes } from '../../host/routes.ts';
import {
  ANY_ADDRESS,
  BROADCAST_ADDRESS,
  contains,
  maskOf,
  parseAddress,
  parsePrefix,
  type Prefix,
} from '../../ipv4/index.ts';
import type { LinkConfig, Route } from '../../stack/config.ts';

/** This host, loopback and multicast. */
const NEVER_OURS = ['0.0.0.0/8', '127.0.0.0/8', '224.0.0.0/4'].map((text) => parsePrefix(text));
/** RFC 3021: longer prefixes have no broadcast address. */
const LONGEST_WITH_BROADCAST = 30;

const alone = (address: number): Prefix => ({ address, prefixLength: 32 });
const elsewhere = (prefix: Prefix): Route => ({ ...prefix, kind: 'elsewhere', source: ANY_ADDRESS });

function broadcastRoutes(networks: readonly Prefix[]): Route[] {
  return networks.flatMap(({ address, prefixLength }) => {
    const subnet = prefixLength > LONGEST_WITH_BROADCAST ? [] : [(address | ~maskOf(prefixLength)) >>> 0];
    return [...subnet, BROADCAST_ADDRESS].map((all) => ({
      ...alone(all),
      kind: 'broadcast',
      source: address,
    }));
  });
}

export function readLinkConfig(
  iface: Interface,
  owned: readonly Prefix[],
  gateway: number | undefined,
): LinkConfig {
  const hostAddresses = listAddresses().map((held) => ({ ...held, address: parseAddress(held.address) }));
  const shared = hostAddresses.filter(({ interfaceIndex }) => interfaceIndex === iface.index);
  const networks = [...shared, ...owned];

  const onLink = (prefix: Prefix, via?: number, preferred?: string, mtu?: number): Route => {
    const nearest = networks.find((network) => contains(network, via ?? prefix.address)) ?? networks.at(0);
    const source = preferred === undefined ? nearest?.address : parseAddress(preferred);
    return source === undefined ? elsewhere(prefix) : { ...prefix, kind: 'link', gateway: via, source, mtu };
  };
  const hostRoutes = listRoutes()
    .sort((a, b) => a.metric - b.metric)
    .map((route) => {
      const prefix = { address: parseAddress(route.destination), prefixLength: route.prefixLength };
      if (route.type !== 'unicast' || route.interfaceIndex !== iface.index) return elsewhere(prefix);
      const via = route.gateway === undefined ? undefined : parseAddress(route.gateway);
      return onLink(prefix, via, route.source, route.mtu);
    });

  return {
    mac: parseMac(iface.mac!),
    mtu: iface.mtu,
    sharedAddresses: shared.map(({ address }) => address),
    ownedAddresses: owned.map(({ address }) => address),
    // Of two equal prefixes the first wins.
    routes: [
      ...[...NEVER_OURS, ...[...hostAddresses, ...owned].map(({ address }) => alone(address))].map(elsewhere),
      ...broadcastRoutes(networks),
      ...(gateway === undefined ? [] : [onLink({ address: ANY_ADDRESS, prefixLength: 0 }, gateway)]),
      ...owned.map((prefix) => onLink(prefix)),
      ...hostRoutes,
    ],
  };
}
