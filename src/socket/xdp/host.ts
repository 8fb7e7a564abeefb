/** The host's interfaces and addresses, as they bear on one interface, and the choice of that interface. */
import { type Code, RingstackError } from '../../common/errors.ts';
import {
  getInterface,
  type Interface,
  listAddresses,
  listInterfaces,
  stackedOn,
} from '../../linux/interfaces.ts';
import { familyOf } from '../../linux/ip.ts';
import type { Request } from '../../linux/netlink.ts';
import { listRoutes, routeTo } from '../../linux/routes.ts';
import type { Address } from '../../stack/network.ts';
import { bindAddress, type SocketOptions } from '../options.ts';
import {
  formatAddress,
  isGroup,
  isLinkLocal,
  parseAddress,
  parseSocketAddress,
  type Prefix,
  withoutZone,
} from '../../stack/addresses.ts';

export interface HostView {
  readonly iface: Interface;
  /** The interface's own addresses. */
  readonly networks: readonly Prefix[];
  /**
   * Those of every interface, but for the link-local ones of others, and for a device stacked on this one whose
   * frames come to another MAC.
   */
  readonly addresses: ReadonlySet<Address>;
}

/** Undefined if the interface is not there. */
export function readHostView(index: number, ask: Request): HostView | undefined {
  const all = listInterfaces(ask);
  const iface = all.find((each) => each.index === index);
  if (!iface) return undefined;
  const apart = new Set(
    stackedOn(index, all).flatMap((above) => (above.mac === iface.mac ? [] : above.index)),
  );
  const held = [...listAddresses('IPv4', ask), ...listAddresses('IPv6', ask)]
    .map((each) => ({ ...each, address: parseAddress(each.address) }))
    .filter((each) => !each.tentative && (each.interfaceIndex === index || !isLinkLocal(each.address)));
  return {
    iface,
    networks: held.filter(({ interfaceIndex }) => interfaceIndex === index),
    addresses: new Set(
      held.flatMap(({ interfaceIndex, address }) => (apart.has(interfaceIndex) ? [] : address)),
    ),
  };
}

/** What is left of a view once its interface has gone. */
export function withoutInterface({ iface }: HostView): HostView {
  return { iface: { ...iface, up: false, carrier: false }, networks: [], addresses: new Set() };
}

function cannotChoose(why: string, code: Code = 'ENODEV'): RingstackError {
  return new RingstackError(code, `cannot choose an interface for xdp: ${why}.`);
}

function loopbackError(address: string): RingstackError {
  const advice = 'Use an address on an Ethernet interface, or the kernel back end';
  return new RingstackError(
    'ERR_NOT_SUPPORTED',
    `xdp cannot use ${address}, which never leaves this host. ${advice}.`,
  );
}

/** The link that a zone names, by its name or its index. */
function zoneOf(address: string | undefined): Interface | undefined {
  const zone = address?.split('%').at(1);
  return zone === undefined ? undefined : getInterface(/^\d+$/.test(zone) ? Number(zone) : zone);
}

const plain = (address: string): string => formatAddress(withoutZone(address));

function towards(address: string): Interface {
  const route = routeTo(plain(address));
  if (route?.type === 'local') throw loopbackError(address);
  if (route) return getInterface(route.interfaceIndex);
  throw cannotChoose(`there is no route to ${address}`, 'ENETUNREACH');
}

/** The one with the default route, of IPv4 if IPv6 has none, or else the only one that could serve. */
function mainInterface(address: string): Interface {
  for (const family of new Set([familyOf(address), 'IPv4'] as const)) {
    const defaults = listRoutes(family).filter(
      ({ type, prefixLength }) => type === 'unicast' && prefixLength === 0,
    );
    if (defaults.length > 0)
      return getInterface(defaults.sort((a, b) => a.metric - b.metric)[0].interfaceIndex);
  }
  const usable = listInterfaces().filter(({ ethernet, up }) => ethernet && up);
  if (usable.length === 1) return usable[0];
  if (usable.length === 0) throw cannotChoose('no Ethernet interface is up');
  throw cannotChoose(`name one of ${usable.map(({ name }) => name).join(', ')} by the iface option`);
}

/** The interface that is named, by the option or a zone, that has the address, or that the route to `remote` takes. */
export function chooseInterface(options: SocketOptions): Interface {
  const address = plain(bindAddress(options));
  const named =
    options.iface === undefined
      ? (zoneOf(options.address) ?? zoneOf(options.remote))
      : getInterface(options.iface);
  if (address.startsWith('127.') || address === '::1') throw loopbackError(address);
  if (named) return named;
  if (options.ownAddress !== undefined) {
    const own = options.ownAddress.split('/')[0];
    // Every link has a route to the link-local addresses.
    const route = isLinkLocal(parseSocketAddress(own)) ? undefined : routeTo(own);
    return route?.type === 'unicast' ? getInterface(route.interfaceIndex) : mainInterface(own);
  }
  const holder = listAddresses(familyOf(address)).find((held) => plain(held.address) === address);
  if (holder) return getInterface(holder.interfaceIndex);
  const route = isGroup(parseSocketAddress(address)) ? routeTo(address) : undefined;
  if (route) return getInterface(route.interfaceIndex);
  return options.remote === undefined ? mainInterface(address) : towards(options.remote);
}
