/** One interface's device and stack, which its sockets share. It follows the host's configuration. */
import { performance } from 'node:perf_hooks';
import { isDeepStrictEqual } from 'node:util';
import { SystemError } from '../../../shim/errors.ts';
import type { Device } from '../../device/device.ts';
import { capture } from '../../device/pcap.ts';
import { parseMac } from '../../eth/index.ts';
import { type Change, type ChangeWatcher, watchChanges } from '../../linux/changes.ts';
import { type Interface, waitForChange } from '../../linux/interfaces.ts';
import { findNeighbour, type Neighbour, resolveNeighbour } from '../../linux/neighbours.ts';
import { networkNamespace } from '../../linux/process.ts';
import { readIpSysctls } from '../../linux/routes.ts';
import { shape } from '../../qdisc/shaper.ts';
import { type Address, NO_ADDRESSES } from '../../stack/network.ts';
import { Stack } from '../../stack/stack.ts';
import { programOf, type UncheckedXskDevice } from '../../xsk/device.ts';
import { installFirewall } from '../../xsk/firewall.ts';
import type { Unclaim } from '../../xsk/index.ts';
import type { SocketStats } from '../contract.ts';
import { formatAddress, parseAddress, parseSocketAddress, type Prefix } from '../../stack/addresses.ts';
import { linkStats } from '../stack/port-socket.ts';
import { XdpDriver } from './driver.ts';
import { type HostView, readHostView, withoutInterface } from './host.ts';
import { type Settings, staticNeighbours } from './options.ts';
import { HostRouter } from './router.ts';
import { Warner } from './warnings.ts';

/** RFC 5227 §2.3: an address is announced twice. A switch's port may not be forwarding yet the first time. */
const ANNOUNCE_INTERVAL_MS = 2000;
/** How often to look for changes of which the kernel gives no notice. */
const CHECK_INTERVAL_MS = 1000;
/** Listing netfilter's chains is slow on a host with thousands, so that is done in one check of this many. */
const CHECKS_PER_POLICY_CHECK = 5;

export interface InterfaceUser {
  readonly ownAddress: Prefix | undefined;
  readonly servesIpv6: boolean;
  /** The host's addresses may have changed. */
  onAddresses(host: HostView): void;
  onRemoved(): void;
}

export class XdpInterface {
  readonly settings: Settings;
  readonly xsk: UncheckedXskDevice;
  readonly stack: Stack;
  readonly driver: XdpDriver;
  readonly warner = new Warner(this);
  /** Resolves when the last user has left, and the device is closed. */
  readonly closed: Promise<void>;
  isClosing = false;
  servesIpv6 = false;
  /** It has been deleted, or moved to another namespace. Its sockets go on by way of the kernel. */
  isGone = false;
  host: HostView;

  #device: Device;
  #sysctls: ReturnType<typeof readIpSysctls>;
  #routers: HostRouter[] = [];
  #checks = 0;
  #announceTimer: NodeJS.Timeout | undefined = undefined;
  readonly #namespace = networkNamespace();
  readonly #netlink: ChangeWatcher;
  readonly #users = new Set<InterfaceUser>();
  readonly #expectedReplies = new Map<Address, Unclaim>();
  readonly #cleanUps: (() => void)[] = [];

  /** Takes `xsk` over, and closes it if the rest cannot be set up. */
  constructor(iface: Interface, xsk: UncheckedXskDevice, settings: Settings) {
    const { firewall, firewallIn, pcap, qdisc, arp } = settings;
    this.settings = settings;
    this.host = { iface, networks: [], addresses: new Set() };
    this.#sysctls = readIpSysctls(iface.name);
    this.#device = this.xsk = xsk;
    this.closed = new Promise((resolve) => this.#cleanUps.push(resolve));
    try {
      if (firewall && firewallIn === 'xdp') this.#cleanUps.push(installFirewall(programOf(xsk), firewall));
      if (pcap !== undefined) this.#device = capture(this.#device, pcap);
      if (qdisc) this.#device = shape(this.#device, qdisc, () => performance.now());
      this.#netlink = watchChanges({
        onChange: (change) => this.#follow(change),
        onNeighbour: arp === 'kernel' ? (neighbour) => this.#handleNeighbour(neighbour) : undefined,
      });
      this.#cleanUps.push(() => this.#netlink.close());
      this.stack = this.#makeStack();
      this.driver = new XdpDriver(this.stack, xsk, () => this.#netlink.poll());
      const timer = setInterval(() => this.#check(), CHECK_INTERVAL_MS).unref();
      this.#cleanUps.push(() => {
        this.driver.stop();
        clearInterval(timer);
        clearTimeout(this.#announceTimer);
        // A closed socket's peers may still be asked for their routes.
        for (const network of this.stack.networks) network.configure(NO_ADDRESSES);
      });
      this.#follow({ interfaces: true, lost: false });
      this.warner.checkPolicies();
    } catch (error) {
      this.#close();
      throw error;
    }
    // Each socket keeps the process alive by itself.
    xsk.unref();
  }

  /** As the host last described it. */
  get iface(): Interface {
    return this.host.iface;
  }

  get ownAddresses(): Prefix[] {
    return [...this.#users].flatMap(({ ownAddress }) => ownAddress ?? []);
  }

  /** A socket's address in the stack's form. */
  parse(address: string): Address {
    return parseSocketAddress(address, this.iface.name);
  }

  join(user: InterfaceUser): void {
    this.#users.add(user);
    user.onAddresses(this.host);
    if (this.isGone) user.onRemoved();
    this.servesIpv6 ||= user.servesIpv6;
    this.warner.checkConfiguration();
    if (!user.ownAddress) return;
    this.#reroute();
    this.#announceAgain();
    this.driver.poll();
  }

  leave(user: InterfaceUser): void {
    this.#users.delete(user);
    if (this.#users.size > 0) return void (user.ownAddress && this.#reroute());
    this.isClosing = true;
    this.driver.linger(() => this.#close());
  }

  stats(): Pick<SocketStats, 'systemCalls' | 'drops' | 'counters'> {
    return linkStats(this.stack, this.#device);
  }

  /** Follows at once the changes that the event loop has yet to report. */
  catchUp(): void {
    this.#netlink.poll();
    this.#followSysctls();
  }

  #makeStack(): Stack {
    const { settings, iface } = this;
    const link = { mac: parseMac(iface.mac!), mtu: iface.mtu };
    const stack = new Stack(this.#device, link, {
      ...settings,
      filter: settings.firewallIn === 'stack' ? settings.firewall : undefined,
      askKernel: (address) => this.#askKernel(formatAddress(address)),
      expectReply: (address, expected) => this.#expectReply(address, expected),
    });
    for (const [address, mac] of staticNeighbours(settings))
      stack.networkOf(address).neighbours.setStatic(address, mac);
    return stack;
  }

  #check(): void {
    const now = performance.now();
    if (this.#routers.map((router) => router.refresh(now)).includes(true)) this.stack.forgetFlows();
    this.warner.checkCounters();
    // A firewall's rules can be replaced.
    this.warner.checkConfiguration();
    // These two would read another host's settings in a thread that has changed its namespace.
    if (this.isGone || networkNamespace() !== this.#namespace) return;
    this.#followSysctls();
    if (++this.#checks % CHECKS_PER_POLICY_CHECK === 0) this.warner.checkPolicies();
  }

  #followSysctls(): void {
    const fresh = readIpSysctls(this.iface.name);
    // A process that is out of file descriptors can read none, and the host has not changed for that.
    if (fresh.IPv4.ttl === undefined || isDeepStrictEqual(fresh, this.#sysctls)) return;
    this.#sysctls = fresh;
    this.#follow({ interfaces: true, lost: false });
  }

  #follow({ interfaces, lost }: Change): void {
    if (this.isGone) return;
    waitForChange(this.#netlink.request);
    if (lost && this.settings.arp === 'kernel') this.#forgetNeighbours();
    if (interfaces) this.#readHost();
    if (!this.isClosing) this.#reroute();
    this.driver.poll();
  }

  #readHost(): void {
    const before = this.iface;
    // One that has moved away and back has its index again, but not our sockets.
    const host = this.xsk.isBound() ? readHostView(before.index, this.#netlink.request) : undefined;
    const { iface } = (this.host = host ?? withoutInterface(this.host));
    this.driver.isLinkUp = iface.up && iface.carrier;
    this.xsk.setMtu(iface.mtu);
    this.stack.configure({ mac: parseMac(iface.mac!), mtu: iface.mtu });
    for (const user of this.#users) user.onAddresses(this.host);
    if (!host) {
      this.isGone = true;
      this.xsk.detach();
      for (const user of this.#users) user.onRemoved();
    }

    if (!this.driver.isLinkUp) return;
    const cameUp = !before.up || !before.carrier || iface.carrierChanges !== before.carrierChanges;
    // The cable may lead somewhere else.
    if (cameUp) this.#forgetNeighbours();
    if (!cameUp && iface.mac === before.mac) return;
    this.#announce();
    this.#announceAgain();
  }

  #reroute(): void {
    const { host, ownAddresses, settings } = this;
    const gateway = settings.gateway === undefined ? undefined : parseAddress(settings.gateway);
    this.#routers = this.stack.networks.map((network) => {
      const { family } = network;
      const owned = ownAddresses.filter(({ address }) => network.isOfFamily(address));
      const router = new HostRouter(family, this.#netlink.request, host, {
        owned,
        gateway: gateway !== undefined && network.isOfFamily(gateway) ? gateway : undefined,
        hashesPorts: this.#sysctls[family].hashesPorts,
      });
      network.configure({
        ...this.#sysctls[family],
        router,
        sharedAddresses: [...host.addresses].filter((address) => network.isOfFamily(address)),
        ownedAddresses: owned.map(({ address }) => address),
        zone: host.iface.name,
      });
      return router;
    });
    this.warner.checkConfiguration();
  }

  #forgetNeighbours(): void {
    for (const network of this.stack.networks) network.neighbours.forget();
  }

  #announce(): void {
    for (const network of this.stack.networks) network.announce();
  }

  #announceAgain(): void {
    clearTimeout(this.#announceTimer);
    this.#announceTimer = setTimeout(() => {
      this.#announce();
      this.driver.poll();
    }, ANNOUNCE_INTERVAL_MS).unref();
  }

  #handleNeighbour(neighbour: Neighbour): void {
    if (neighbour.interfaceIndex !== this.iface.index) return;
    this.#learn(neighbour);
    this.driver.poll();
  }

  /** Passes on what the kernel knows. */
  #learn({ address: text, mac, state }: Neighbour): void {
    const address = parseAddress(text);
    const { neighbours } = this.stack.networkOf(address);
    if (mac) neighbours.confirm(address, parseMac(mac), 0, performance.now());
    else if (state === 'failed' || state === 'incomplete' || state === 'none') neighbours.forget(address);
  }

  #askKernel(address: string): void {
    try {
      resolveNeighbour(this.iface.index, address, this.#netlink.request);
      const known = findNeighbour(this.iface.index, address, this.#netlink.request);
      if (known?.mac) this.#learn(known);
    } catch (error) {
      // As when the link is down. It is asked again, and in the end counts as unreachable.
      if (!(error instanceof SystemError)) throw error;
    }
  }

  #expectReply(address: Address, expected: boolean): void {
    const unclaim = this.#expectedReplies.get(address);
    if (expected && !unclaim)
      this.#expectedReplies.set(address, this.xsk.claims.arpReplies(formatAddress(address)));
    if (!expected && this.#expectedReplies.delete(address)) unclaim!();
  }

  #close(): void {
    this.#device.close();
    while (this.#cleanUps.length > 0) this.#cleanUps.pop()!();
  }
}
