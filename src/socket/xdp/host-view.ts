/** The host's interfaces and addresses, as they bear on one interface. */
import { listAddresses } from '../../linux/addresses.ts';
import { type Interface, listInterfaces } from '../../linux/interfaces.ts';
import type { Request } from '../../linux/netlink.ts';
import { stackedOn } from '../../linux/stacking.ts';
import type { Address } from '../../stack/network.ts';
import { isLinkLocal, parseAddress, type Prefix } from './addresses.ts';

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
