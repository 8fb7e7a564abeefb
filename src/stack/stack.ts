import type { Device, FrameBatch } from '../device/device.ts';
import * as eth from '../eth/index.ts';
import { Ipv4Network } from './ipv4/network.ts';
import { Ipv6Network } from './ipv6/network.ts';
import { Link, type LinkConfig, type StackOptions } from './link.ts';
import type { Address, Network, Stats } from './network.ts';
import { Port, type PortOptions } from './port.ts';
import { Batcher } from './udp-input.ts';

/** Ethernet, both versions of IP, and UDP over one Device. It does no I/O of its own and reads no clock. */
export class Stack {
  readonly ipv4: Ipv4Network;
  readonly ipv6: Ipv6Network;
  readonly networks: readonly Network[];

  readonly #link: Link;
  readonly #ports = new Set<Port>();
  readonly #batcher = new Batcher();
  /** Ports that are blocked, or owe a drain. */
  readonly #waiting = new Set<Port>();
  #deviceIsBehind = false;

  constructor(device: Device, config: LinkConfig, options: StackOptions = {}) {
    this.#link = new Link(device, options);
    this.ipv4 = new Ipv4Network('IPv4', this.#link, this.#batcher);
    this.ipv6 = new Ipv6Network('IPv6', this.#link, this.#batcher);
    this.networks = [this.ipv4, this.ipv6];
    this.configure(config);
  }

  /** Whether something waits for room, which no event announces: call `poll` again soon. */
  get needsPolling(): boolean {
    return this.#deviceIsBehind || this.#waiting.size > 0;
  }

  /** Whether everything that was flushed has left. */
  get isIdle(): boolean {
    return !this.needsPolling && this.ipv4.neighbours.waiting + this.ipv6.neighbours.waiting === 0;
  }

  /** When to call `poll` at the latest, or Infinity. */
  get nextTimeout(): number {
    return Math.min(this.ipv4.nextTimeout, this.ipv6.nextTimeout);
  }

  networkOf(address: Address): Network {
    return typeof address === 'number' ? this.ipv4 : this.ipv6;
  }

  configure(config: LinkConfig): void {
    this.#link.configure(config);
  }

  /** Has every peer ask its router again, since some route has changed. */
  forgetFlows(): void {
    this.#link.epoch++;
  }

  bind(options: PortOptions): Port {
    const port = new Port(this.#link, this.networks, options);
    this.#ports.add(port);
    for (const { udp } of this.networks) udp.ports.add(port);
    return port;
  }

  /** What the port has flushed still leaves. */
  unbind(port: Port): void {
    this.#ports.delete(port);
    for (const { udp } of this.networks) udp.ports.remove(port);
    port.close();
    if (!port.isBlocked) this.#waiting.delete(port);
  }

  /** Sends what `port` has committed. */
  flush(port: Port, now: number): void {
    this.#link.now = now;
    port.flush();
    this.noteWaiting(port);
    this.#flushDevice();
  }

  /** Call it when a port has refused a datagram. */
  noteWaiting(port: Port): void {
    if (port.isBlocked || port.owesDrain) this.#waiting.add(port);
  }

  /** Handles one batch of frames, and returns their number. Answers leave with the next `flush` or `poll`. */
  receive(now: number): number {
    this.#link.now = now;
    return this.#link.device.receive(this.#handleBatch);
  }

  /** Does whatever is due, and sends whatever can leave by now. */
  poll(now: number): void {
    this.#link.now = now;
    if (this.nextTimeout <= now) for (const network of this.networks) network.handleTimeout(now);
    if (this.#waiting.size > 0) this.#resumePorts();
    this.#flushDevice();
  }

  stats(): Stats {
    const { drops, events } = this.#link.counters;
    const total: Stats = { drops: { ...drops }, counters: { ...events } };
    for (const stats of this.networks.map((network) => network.stats())) {
      for (const kind of ['drops', 'counters'] as const)
        for (const [name, count] of Object.entries(stats[kind]))
          total[kind][name] = (total[kind][name] ?? 0) + count;
    }
    return total;
  }

  readonly #handleBatch = ({ count, offsets, lengths }: FrameBatch): void => {
    for (let index = 0; index < count; index++) this.#handleFrame(offsets[index], lengths[index]);
    this.#batcher.deliver();
  };

  #handleFrame(frame: number, length: number): void {
    const { memory, mac, counters } = this.#link;
    if (!eth.checkLength(memory, frame, length) || eth.isGroupMac(memory, frame + eth.SOURCE))
      return void counters.drops.badEthernet++;
    if (!eth.isMac(memory, frame + eth.DESTINATION, mac) && !eth.isGroupMac(memory, frame + eth.DESTINATION))
      return void counters.drops.otherHost++;
    const headerLength = eth.headerLength(memory, frame);
    const type = eth.etherType(memory, frame);
    const at = frame + headerLength;
    if (type === eth.TYPE_IPV4) this.ipv4.handleFrame(frame, at, length - headerLength);
    else if (type === eth.TYPE_IPV6) this.ipv6.handleFrame(frame, at, length - headerLength);
    else if (type === eth.TYPE_ARP) this.ipv4.resolver.handleMessage(frame, at, length - headerLength);
    else counters.drops.unknownEtherType++;
  }

  #resumePorts(): void {
    const ports = [...this.#waiting];
    for (const port of ports) port.transmit();
    this.#flushDevice();
    for (const port of ports) {
      port.drain();
      if (!port.isBlocked && !port.owesDrain) this.#waiting.delete(port);
    }
    // The first goes to the back of the line, so that the next frames are another's to take.
    if (this.#waiting.delete(ports[0])) this.#waiting.add(ports[0]);
    // Many ports could otherwise keep every frame in slots that they reserved and did not need.
    if (this.#waiting.size > 0) for (const port of this.#ports) port.releaseSlot();
  }

  #flushDevice(): void {
    this.#deviceIsBehind = !this.#link.device.flush();
  }
}
