/** An interface's options, checked and with their defaults. */
import { inspect, isDeepStrictEqual } from 'node:util';
import { invalidArgument } from '../../common/arguments.ts';
import { RingstackError } from '../../common/errors.ts';
import { parseMac } from '../../eth/index.ts';
import { Firewall } from '../../filter/index.ts';
import { driverOf } from '../../linux/ethtool.ts';
import { getInterface, listInterfaces } from '../../linux/interfaces.ts';
import { beneath } from '../../linux/stacking.ts';
import { qdiscSettings } from '../../qdisc/index.ts';
import type { Address } from '../../stack/network.ts';
import { isGroup, parseAddress } from './addresses.ts';
import type { InterfaceOptions } from './options.ts';

/** Their other end may be software, which leaves checksums to a NIC that is not there. */
const VIRTUAL_DRIVERS = ['veth', 'virtio_net', 'bridge', 'macvlan', 'ipvlan', 'tun', 'openvswitch'];

/** A bond or a VLAN hands on what the devices beneath it receive. */
function isVirtual(name: string): boolean {
  const iface = getInterface(name);
  const devices = [iface, ...beneath(iface.index, listInterfaces())];
  return devices.some((device) => VIRTUAL_DRIVERS.includes(driverOf(device.name) ?? ''));
}

type Optional = 'neighbours' | 'gateway' | 'pcap' | 'firewall' | 'qdisc';
export type Settings = Required<Omit<InterfaceOptions, Optional>> & Pick<InterfaceOptions, Optional>;

export function staticNeighbours({
  neighbours = {},
}: InterfaceOptions): [address: Address, mac: Uint8Array][] {
  if (typeof neighbours !== 'object' || neighbours === null) {
    throw invalidArgument('neighbours', 'an object of MACs by IP address', neighbours);
  }
  return Object.entries(neighbours).map(([address, mac]) => [
    parseAddress(address, "a neighbour's address"),
    parseMac(mac, `the MAC of ${address}`),
  ]);
}

/** Throws for a bad option, before anything is attached. */
export function settingsOf(iface: string, options: InterfaceOptions): Settings {
  const { neighbours, gateway, pcap, firewall, qdisc } = options;
  staticNeighbours(options);
  if (gateway !== undefined && isGroup(parseAddress(gateway, 'gateway')))
    throw invalidArgument('gateway', 'a unicast address', gateway);
  if (qdisc !== undefined) qdiscSettings(qdisc);
  if (firewall !== undefined && !(firewall instanceof Firewall))
    throw invalidArgument('firewall', 'a Firewall', firewall);
  return {
    xdpMode: options.xdpMode ?? 'auto',
    checksum: options.checksum ?? 'full',
    partialChecksums: options.partialChecksums ?? isVirtual(iface),
    ringScale: options.ringScale ?? 1,
    txRingScale: options.txRingScale ?? 1,
    arp: options.arp ?? 'kernel',
    firewallIn: options.firewallIn ?? 'xdp',
    ...{ neighbours, gateway, pcap, firewall, qdisc },
  };
}

/** A later socket inherits what it leaves out, and must not be given other than what it asks for. */
export function checkAgreement(
  iface: string,
  settings: Settings,
  realMode: string,
  options: InterfaceOptions,
): void {
  for (const name of Object.keys(settings) as (keyof Settings)[]) {
    const [asked, set] = [options[name], settings[name]];
    if (asked === undefined || asked === set) continue;
    if (
      name === 'xdpMode'
        ? asked === 'auto' || asked === realMode
        : name !== 'firewall' && isDeepStrictEqual(asked, set)
    ) {
      continue;
    }
    const present = name === 'firewall' && set ? 'another firewall' : `${name}: ${inspect(set)}`;
    throw new RingstackError(
      'ERR_XDP_OPTIONS',
      `${iface} is already open with ${present}. The sockets of one interface must agree on ${name}.`,
    );
  }
}
