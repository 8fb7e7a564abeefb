/** One interface's device and stack, which its sockets share. It follows the host's configuration. */
import { performance } from 'node:perf_hooks';
import { SystemError } from '../../../shim/errors.ts';
import type { Device } from '../../device/device.ts';
import { capture } from '../../device/pcap.ts';
import { parseMac } from '../../eth/index.ts';
import { watchChanges } from '../../host/changes.ts';
import { type Interface, listInterfaces } from '../../host/interfaces.ts';
import { findNeighbour, type Neighbour, resolveNeighbour } from '../../host/neighbours.ts';
import { formatAddress, parseAddress, type Prefix } from '../../ipv4/index.ts';
import { shape } from '../../qdisc/index.ts';
import type { LinkConfig } from '../../stack/config.ts';
import { Stack } from '../../stack/stack.ts';
import { programOf } from '../../xsk/device.ts';
import { installFirewall } from '../../xsk/firewall.ts';
import type { Unclaim, XskDevice } from '../../xsk/index.ts';
import { StackDriver } from './driver.ts';
import { readLinkConfig } from './host-config.ts';
import { type Settings, staticNeighbours } from './settings.ts';
import { type InterfaceStats, mergeStats } from './stats.ts';
import { warnOfInvalidChecksums, watchForMergedFrames } from './warnings.ts';

export interface InterfaceUser {
  readonly ownAddress: Prefix | undefined;
  /** The interface's addresses may have changed. */
  onConfig(config: LinkConfig): void;
  onRemoved(): void;
}

export class XdpInterface {
  readonly settings: Settings;
  readonly xsk: XskDevice;
  readonly stack: Stack;
  readonly driver: StackDriver;
  /** Resolves when the last user has left, and the device is closed. */
  readonly closed: Promise<void>;
  isClosing = false;

  #iface: Interface;
  #device: Device;
  #config: LinkConfig;
  readonly #users = new Set<InterfaceUser>();
  readonly #expectedReplies = new Map<number, Unclaim>();
  /** The neighbours that the kernel is still looking for. */
  readonly #asked = new Set<number>();
  readonly #cleanUps: (() => void)[] = [];

  /** Takes `xsk` over, and closes it if the rest cannot be set up. */
  constructor(iface: Interface, xsk: XskDevice, settings: Settings) {
    const { firewall, firewallIn, pcap, qdisc, checksum, partialChecksums, arp } = settings;
    this.settings = settings;
    this.#iface = iface;
    this.#device = this.xsk = xsk;
    this.closed = new Promise((resolve) => this.#cleanUps.push(resolve));
    try {
      if (firewall && firewallIn === 'xdp') this.#cleanUps.push(installFirewall(programOf(xsk), firewall));
      if (pcap !== undefined) this.#device = capture(this.#device, pcap);
      if (qdisc) this.#device = shape(this.#device, qdisc, () => performance.now());
      const watcher = watchChanges({
        onChange: () => this.#followHost(),
        onNeighbour: arp === 'kernel' ? (neighbour) => this.#handleNotice(neighbour) : undefined,
      });
      this.#cleanUps.push(() => watcher.close(), watchForMergedFrames(xsk, iface.name));
      this.#config = this.#readConfig();
      this.stack = new Stack(this.#device, this.#config, {
        ...{ checksum, partialChecksums, arp },
        filter: firewallIn === 'stack' ? firewall : undefined,
        askKernel: (address) => this.#askKernel(address),
        expectReply: (address, expected) => this.#expectReply(address, expected),
      });
    } catch (error) {
      this.#close();
      throw error;
    }
    for (const [address, mac] of staticNeighbours(settings)) this.stack.neighbours.setStatic(address, mac);
    this.driver = new StackDriver(this.stack, xsk);
    this.driver.onExitPoll = () => this.#asked.forEach((address) => this.#askKernel(address));
    this.#cleanUps.push(() => this.driver.stop());
    // Each socket keeps the process alive by itself.
    xsk.unref();
    warnOfInvalidChecksums(checksum);
  }

  join(user: InterfaceUser): void {
    this.#users.add(user);
    if (user.ownAddress) this.#reconfigure();
    else user.onConfig(this.#config);
  }

  leave(user: InterfaceUser): void {
    this.#users.delete(user);
    if (this.#users.size > 0) return void (user.ownAddress && this.#reconfigure());
    this.isClosing = true;
    this.driver.linger(() => this.#close());
  }

  stats(): InterfaceStats {
    return mergeStats(this.stack.stats(), this.#device.stats());
  }

  #readConfig(): LinkConfig {
    const owned = [...this.#users].flatMap(({ ownAddress }) => ownAddress ?? []);
    const { gateway } = this.settings;
    return readLinkConfig(this.#iface, owned, gateway === undefined ? undefined : parseAddress(gateway));
  }

  #reconfigure(): void {
    this.#config = this.#readConfig();
    for (const user of this.#users) user.onConfig(this.#config);
    this.stack.configure(this.#config);
  }

  #followHost(): void {
    const iface = listInterfaces().find(({ index }) => index === this.#iface.index);
    const wasUp = this.driver.isLinkUp;
    this.driver.isLinkUp = iface !== undefined && iface.up && iface.carrier;
    if (!iface) {
      this.stack.configure({ ...this.#config, routes: [] });
      for (const user of [...this.#users]) user.onRemoved();
      return;
    }
    if (this.isClosing) return;
    this.#iface = iface;
    this.xsk.setMtu(iface.mtu);
    // The cable may lead somewhere else now.
    if (this.driver.isLinkUp && !wasUp) this.stack.neighbours.forget();
    this.#reconfigure();
    this.driver.poll();
  }

  #askKernel(address: number): void {
    try {
      resolveNeighbour(this.#iface.index, formatAddress(address));
      const known = findNeighbour(this.#iface.index, formatAddress(address));
      if (known?.mac) this.stack.neighbours.confirm(address, parseMac(known.mac), 0, performance.now());
      else this.#asked.add(address);
    } catch (error) {
      // As when the link is down. It is asked again, and in the end counts as unreachable.
      if (!(error instanceof SystemError)) throw error;
    }
  }

  #handleNotice({ interfaceIndex, address, mac, state }: Neighbour): void {
    if (interfaceIndex !== this.#iface.index) return;
    if (mac || state === 'failed' || state === 'none') this.#asked.delete(parseAddress(address));
    if (mac) this.stack.neighbours.confirm(parseAddress(address), parseMac(mac), 0, performance.now());
    else if (state === 'failed' || state === 'none') this.stack.neighbours.forget(parseAddress(address));
    this.driver.poll();
  }

  #expectReply(address: number, expected: boolean): void {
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
