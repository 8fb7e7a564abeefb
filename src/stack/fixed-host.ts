/** A stack's configuration from a few options, where there is no kernel to ask. */
import { createHash } from 'node:crypto';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { isGroupMac, MAC_LENGTH, parseMac } from '../eth/index.ts';
import { PrefixTable } from '../ip/prefix-table.ts';
import {
  ANY_ADDRESS,
  broadcastRoutes,
  familyOf,
  isHostAddress,
  isLinkLocal,
  networkOf,
  parseAddress,
  parsePrefix,
  type Prefix,
} from './addresses.ts';
import type { LinkConfig } from './link.ts';
import type { Address, Network, NetworkConfig, Route } from './network.ts';

type Family = Network['family'];

/** RFC 791 §3.2, RFC 8200 §5. */
const LEAST_MTU = { IPv4: 68, IPv6: 1280 };
/** The first byte of a locally administered MAC. */
const LOCAL_MAC = 0x02;

export interface HostOptions {
  /** The stack's address and the length of its network's prefix, such as `10.0.0.1/24` or `fd00::1/64`. Or several. */
  address: string | readonly string[];
  /** The router for every other network, or one for each family. Without it, sending there gives `ENETUNREACH`. */
  gateway?: string | readonly string[];
  /** Default: a locally administered one, made from the first address. */
  mac?: string;
  /** The longest IP packet. Default 1500. It is lowered to what the device's frames hold. */
  mtu?: number;
}

export interface Host extends LinkConfig, Record<Family, NetworkConfig<Address>> {
  readonly addresses: readonly Address[];
  readonly broadcastAddresses: readonly Address[];
}

const isBeside = (address: Address, own: Prefix): boolean =>
  familyOf(address) === familyOf(own.address) &&
  networkOf(address, own.prefixLength) === networkOf(own.address, own.prefixLength);

function readPrefix(text: string): Prefix {
  const prefix = parsePrefix(text, 'address');
  if (!isHostAddress(prefix.address)) throw invalidArgument('address', "a host's address", text);
  return prefix;
}

function defaultRoute(text: string, prefixes: readonly Prefix[]): Prefix & Route<Address> {
  const gateway = parseAddress(text, 'gateway');
  const family = familyOf(gateway);
  const ofFamily = prefixes.filter(({ address }) => familyOf(address) === family);
  // A router's link-local address says nothing of which address can be answered from beyond it.
  const own = isLinkLocal(gateway)
    ? (ofFamily.find(({ address }) => !isLinkLocal(address)) ?? ofFamily.at(0))
    : ofFamily.find((prefix) => isBeside(gateway, prefix));
  if (!own || !isHostAddress(gateway) || own.address === gateway)
    throw invalidArgument('gateway', "another host in one of the stack's networks", text);
  return { address: ANY_ADDRESS[family], prefixLength: 0, kind: 'link', gateway, source: own.address };
}

function networkConfig(prefixes: Prefix[], defaults: (Prefix & Route<Address>)[]): NetworkConfig<Address> {
  const owned = prefixes.map(({ address }) => address);
  const onLink = prefixes.map((prefix) => ({ ...prefix, kind: 'link', source: prefix.address }) as const);
  const routes = new PrefixTable([...prefixes.flatMap(broadcastRoutes), ...onLink, ...defaults], networkOf);
  const sourceFor = (neighbour: Address): Address | undefined =>
    prefixes.find((prefix) => isBeside(neighbour, prefix))?.address ?? owned.at(0);
  const find = (destination: Address): Route<Address> | undefined => {
    const route = routes.find(destination);
    if (route?.kind === 'broadcast') return route;
    if (owned.length === 0 || owned.includes(destination) || !isHostAddress(destination)) return undefined;
    return isLinkLocal(destination) ? { kind: 'link', source: sourceFor(destination)! } : route;
  };
  return { router: { find, sourceFor }, sharedAddresses: [], ownedAddresses: owned };
}

function readMac(text: string | undefined, address: Address): Uint8Array {
  if (text === undefined)
    return Uint8Array.of(
      LOCAL_MAC,
      ...createHash('sha256').update(String(address)).digest().subarray(1, MAC_LENGTH),
    );
  const mac = parseMac(text, 'mac');
  if (isGroupMac(mac, 0)) throw invalidArgument('mac', "one host's address", text);
  return mac;
}

export function readHost({ address, gateway = [], mac, mtu = 1500 }: HostOptions): Host {
  const prefixes = [address].flat().map(readPrefix);
  if (prefixes.length === 0) throw invalidArgument('address', 'at least one address', address);
  const addresses = prefixes.map((prefix) => prefix.address);
  const defaults = [gateway].flat().map((text) => defaultRoute(text, prefixes));
  if (new Set(defaults.map((route) => route.address)).size < defaults.length)
    throw invalidArgument('gateway', 'one address for each family at most', gateway);
  const configFor = (family: Family): NetworkConfig<Address> => {
    const isOfFamily = (prefix: Prefix): boolean => familyOf(prefix.address) === family;
    return networkConfig(prefixes.filter(isOfFamily), defaults.filter(isOfFamily));
  };
  return {
    addresses,
    broadcastAddresses: prefixes.flatMap(broadcastRoutes).map((route) => route.address),
    mac: readMac(mac, addresses[0]),
    mtu: checkInteger('mtu', mtu, Math.max(...addresses.map((each) => LEAST_MTU[familyOf(each)])), 65_535),
    IPv4: configFor('IPv4'),
    IPv6: configFor('IPv6'),
  };
}
