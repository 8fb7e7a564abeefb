import type { Device, FrameBatch } from '../device/device.ts';
import * as eth from '../eth/index.ts';
import type { LinkConfig, StackOptions } from './config.ts';
import { Link } from './link.ts';
import type { Network, Stats, Transport } from './network.ts';
import { Port, type PortOptions } from './port.ts';
import type { PortTable } from './ports.ts';
import { Run, UdpInput } from './udp-input.ts';

const holdsNothing = ({ waiting }: Network): boolean => waiting === 0;
const earliest = (time: number, { nextTimeout }: Network): number => Math.min(time, nextTimeout);

/** Ethernet and UDP over one Device, with its networks between them. It does no I/O of its own and reads no clock. */
export class Stack {
  readonly #link: Link;
  readonly #networks: Network[] = [];
  readonly #portTables: PortTable[] = [];
  readonly #ports = new Set<Port>();
  readonly #run: Run;
  readonly #options: StackOptions;
  /** Ports that are blocked, or owe a drain. */
  readonly #waiting = new Set<Port>();
  #deviceIsBehind = false;

  constructor(device: Device, config: LinkConfig, options: StackOptions = {}) {
    this.#link = new Link(device);
    this.#options = options;
    this.#run = new Run(device.memory);
    this.configure(config);
  }

  /** Whether something waits for room, which no event announces: call `poll` again soon. */
  get needsPolling(): boolean {
    return this.#deviceIsBehind || this.#waiting.size > 0;
  }

  /** Whether everything that was flushed has left. */
  get isIdle(): boolean {
    return !this.needsPolling && this.#networks.every(holdsNothing);
  }

  /** When to call `poll` at the latest, or Infinity. */
  get nextTimeout(): number {
    return this.#networks.reduce(earliest, Infinity);
  }

  /** Adds a family. Call it before `bind`. */
  add<N extends Network>(makeNetwork: (link: Link, transport: Transport) => N): N {
    const link = this.#link;
    const { network, ports } = new UdpInput(link, this.#run, this.#options, (udp) => makeNetwork(link, udp));
    this.#networks.push(network);
    this.#portTables.push(ports);
    return network;
  }

  configure(config: LinkConfig): void {
    this.#link.configure(config);
  }

  bind(options: PortOptions): Port {
    const port = new Port(this.#link, this.#networks, this.#options.checksum ?? 'full', options);
    this.#ports.add(port);
    for (const table of this.#portTables) table.add(port);
    return port;
  }

  /** What the port has flushed still leaves. */
  unbind(port: Port): void {
    this.#ports.delete(port);
    for (const table of this.#portTables) table.remove(port);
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
    if (this.nextTimeout <= now) for (const network of this.#networks) network.handleTimeout(now);
    if (this.#waiting.size > 0) this.#resumePorts();
    this.#flushDevice();
  }

  stats(): Stats {
    const { drops, events } = this.#link.counters;
    const total: Stats = { drops: { ...drops }, counters: { ...events } };
    for (const stats of this.#networks.map((network) => network.stats())) {
      for (const kind of ['drops', 'counters'] as const)
        for (const [name, count] of Object.entries(stats[kind]))
          total[kind][name] = (total[kind][name] ?? 0) + count;
    }
    return total;
  }

  readonly #handleBatch = ({ count, offsets, lengths }: FrameBatch): void => {
    for (let index = 0; index < count; index++) this.#handleFrame(offsets[index], lengths[index]);
    this.#run.deliver();
  };

  #handleFrame(frame: number, length: number): void {
    const { memory, mac, counters } = this.#link;
    if (!eth.checkLength(memory, frame, length) || eth.isGroupMac(memory, frame + eth.SOURCE))
      return void counters.drops.badEthernet++;
    if (!eth.isMac(memory, frame + eth.DESTINATION, mac) && !eth.isGroupMac(memory, frame + eth.DESTINATION))
      return void counters.drops.otherHost++;
    const headerLength = eth.headerLength(memory, frame);
    const type = eth.etherType(memory, frame);
    for (let index = 0; index < this.#networks.length; index++) {
      if (this.#networks[index].handleFrame(type, frame, frame + headerLength, length - headerLength)) return;
    }
    counters.drops.unknownEtherType++;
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
