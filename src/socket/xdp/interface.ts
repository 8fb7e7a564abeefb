/** One interface's device and stack, which its sockets share. It follows the host's configuration. */
import { performance } from 'node:perf_hooks';
import type { Device } from '../../device/device.ts';
import { capture } from '../../device/pcap.ts';
import { parseMac } from '../../eth/index.ts';
import { type Change, type ChangeWatcher, watchChanges } from '../../linux/changes.ts';
import { type Interface, waitForChange } from '../../linux/interfaces.ts';
import type { Neighbour } from '../../linux/neighbours.ts';
import { NetlinkConnection } from '../../linux/netlink.ts';
import { shape } from '../../qdisc/index.ts';
import { NO_ADDRESSES } from '../../stack/addressing.ts';
import { Stack } from '../../stack/stack.ts';
import { programOf } from '../../xsk/device.ts';
import { installFirewall } from '../../xsk/firewall.ts';
import type { XskDevice } from '../../xsk/index.ts';
import type { Prefix } from './addresses.ts';
import { StackDriver } from './driver.ts';
import { type HostView, readHostView, withoutInterface } from './host-view.ts';
import { HostedNetwork } from './hosted-network.ts';
import type { Settings } from './settings.ts';
import { type InterfaceStats, mergeStats } from './stats.ts';
import { Warner, warnOfInvalidChecksums } from './warnings.ts';

/** RFC 5227 §2.3: an address is announced twice. A switch's port may not be forwarding yet the first time. */
const ANNOUNCE_INTERVAL_MS = 2000;

export interface InterfaceUser {
  readonly ownAddress: Prefix | undefined;
  /** The host's addresses may have changed. */
  onAddresses(host: HostView): void;
  onRemoved(): void;
}

export class XdpInterface {
  readonly settings: Settings;
  readonly xsk: XskDevice;
  readonly stack: Stack;
  readonly driver: StackDriver;
  readonly warner: Warner;
  /** Resolves when the last user has left, and the device is closed. */
  readonly closed: Promise<void>;
  isClosing = false;
  /** It has been deleted, or moved to another namespace. Its sockets go on by way of the kernel. */
  isGone = false;

  #host: HostView;
  #device: Device;
  #announceTimer: NodeJS.Timeout | undefined = undefined;
  readonly #families: HostedNetwork[] = [];
  readonly #netlink: NetlinkConnection;
  readonly #watcher: ChangeWatcher;
  readonly #users = new Set<InterfaceUser>();
  readonly #cleanUps: (() => void)[] = [];

  /** Takes `xsk` over, and closes it if the rest cannot be set up. */
  constructor(iface: Interface, xsk: XskDevice, settings: Settings) {
    const { firewall, firewallIn, pcap, qdisc, checksum, partialChecksums, arp } = settings;
    this.settings = settings;
    this.#host = { iface, networks: [], addresses: new Set() };
    this.#device = this.xsk = xsk;
    this.closed = new Promise((resolve) => this.#cleanUps.push(resolve));
    try {
      if (firewall && firewallIn === 'xdp') this.#cleanUps.push(installFirewall(programOf(xsk), firewall));
      if (pcap !== undefined) this.#device = capture(this.#device, pcap);
      if (qdisc) this.#device = shape(this.#device, qdisc, () => performance.now());
      this.#netlink = new NetlinkConnection();
      this.#cleanUps.push(
        () => this.#netlink.close(),
        () => clearTimeout(this.#announceTimer),
      );
      this.#watcher = watchChanges({
        onChange: (change) => this.#follow(change),
        onNeighbour: arp === 'kernel' ? (neighbour) => this.#handleNeighbour(neighbour) : undefined,
      });
      this.warner = new Warner(xsk.largestMtu, () => [this.#host.iface, this.stats()]);
      this.#cleanUps.push(
        () => this.#watcher.close(),
        () => this.warner.stop(),
      );
      this.stack = new Stack(
        this.#device,
        { mac: parseMac(iface.mac!), mtu: iface.mtu },
        { checksum, partialChecksums },
      );
      const { stack } = this;
      const hosting = {
        stack,
        settings,
        claims: xsk.claims,
        interfaceIndex: iface.index,
        ask: this.#netlink.request,
      };
      this.#families.push(new HostedNetwork('IPv4', hosting), new HostedNetwork('IPv6', hosting));
      this.driver = new StackDriver(this.stack, xsk);
      this.driver.onExitPoll = () => this.catchUp();
      this.#cleanUps.push(() => this.driver.stop());
      this.#follow({ interfaces: true, lost: false });
    } catch (error) {
      this.#close();
      throw error;
    }
    // Each socket keeps the process alive by itself.
    xsk.unref();
    warnOfInvalidChecksums(checksum);
  }

  /** As the host last described it. */
  get iface(): Interface {
    return this.#host.iface;
  }

  join(user: InterfaceUser): void {
    this.#users.add(user);
    user.onAddresses(this.#host);
    if (this.isGone) user.onRemoved();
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

  stats(): InterfaceStats {
    return mergeStats(this.stack.stats(), this.#device.stats());
  }

  /** Follows at once the changes that the event loop has yet to report. */
  catchUp(): void {
    this.#watcher.poll();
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
    const before = this.#host.iface;
    // One that has moved away and back has its index again, but not our sockets.
    const host = this.xsk.isBound() ? readHostView(before.index, this.#netlink.request) : undefined;
    const { iface } = (this.#host = host ?? withoutInterface(this.#host));
    this.driver.isLinkUp = iface.up && iface.carrier;
    this.xsk.setMtu(iface.mtu);
    this.stack.configure({ mac: parseMac(iface.mac!), mtu: iface.mtu });
    for (const user of this.#users) user.onAddresses(this.#host);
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
    const owned = [...this.#users].flatMap(({ ownAddress }) => ownAddress ?? []);
    for (const family of this.#families) family.configure(this.#host, owned);
    this.warner.checkHost(
      this.#host,
      owned.map(({ address }) => address),
    );
  }

  #forgetNeighbours(): void {
    for (const { network } of this.#families) network.neighbours.forget();
  }

  #announce(): void {
    for (const { network } of this.#families) network.announce();
  }

  #announceAgain(): void {
    clearTimeout(this.#announceTimer);
    this.#announceTimer = setTimeout(() => {
      this.#announce();
      this.driver.poll();
    }, ANNOUNCE_INTERVAL_MS).unref();
  }

  #handleNeighbour(neighbour: Neighbour): void {
    if (neighbour.interfaceIndex !== this.#host.iface.index) return;
    for (const family of this.#families) family.handleNeighbour(neighbour);
    this.driver.poll();
  }

  #close(): void {
    // A closed socket's peers may still be asked for their routes.
    for (const { network } of this.#families) network.configure(NO_ADDRESSES);
    this.#device.close();
    while (this.#cleanUps.length > 0) this.#cleanUps.pop()!();
  }
}
