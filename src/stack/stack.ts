import type { Device } from '../device/device.ts';
import type { LinkConfig, StackOptions } from './config.ts';
import { Icmp } from './icmp.ts';
import { Input } from './input.ts';
import { Link } from './link.ts';
import { Neighbours } from './neighbours.ts';
import { Output } from './output.ts';
import { Port, type PortOptions } from './port.ts';
import { PortTable } from './ports.ts';

/** Ethernet, ARP, IPv4 and UDP over one Device. It does no I/O of its own and reads no clock. */
export class Stack {
  readonly neighbours: Neighbours['table'];

  readonly #link: Link;
  readonly #arp: Neighbours;
  readonly #ports: PortTable;
  readonly #input: Input;
  readonly #output: Output;
  readonly #options: StackOptions;
  /** Ports that are blocked, or owe a drain. */
  readonly #waiting = new Set<Port>();
  #deviceIsBehind = false;

  constructor(device: Device, config: LinkConfig, options: StackOptions = {}) {
    const link = new Link(device);
    this.#link = link;
    this.#options = options;
    this.#ports = new PortTable(link);
    this.#arp = new Neighbours(link, options);
    this.#output = new Output(link, this.#arp, options.checksum ?? 'full');
    this.#input = new Input(link, this.#ports, this.#arp, new Icmp(link, this.#output, this.#ports), options);
    this.neighbours = this.#arp.table;
    this.configure(config);
  }

  /** Whether something waits for room, which no event announces: call `poll` again soon. */
  get needsPolling(): boolean {
    return this.#deviceIsBehind || this.#waiting.size > 0;
  }

  /** Whether everything that was flushed has left. */
  get isIdle(): boolean {
    return !this.needsPolling && this.neighbours.waiting === 0;
  }

  /** When to call `poll` at the latest, or Infinity. */
  get nextTimeout(): number {
    return Math.min(this.neighbours.nextTimeout, this.#input.reassembler.nextTimeout);
  }

  configure(config: LinkConfig): void {
    const newlyOwned = config.ownedAddresses.filter((address) => !this.#link.owned.has(address));
    this.#link.configure(config);
    for (const port of this.#ports.all()) port.epoch++;
    for (const address of newlyOwned) this.#arp.announce(address);
    this.#flushDevice();
  }

  bind(options: PortOptions): Port {
    const port = new Port(this.#link, this.#output, this.#options.checksum ?? 'full', options);
    this.#ports.add(port);
    return port;
  }

  /** What the port has flushed still leaves. */
  unbind(port: Port): void {
    this.#ports.remove(port);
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
    return this.#link.device.receive(this.#input.handleBatch);
  }

  /** Does whatever is due, and sends whatever can leave by now. */
  poll(now: number): void {
    this.#link.now = now;
    if (this.nextTimeout <= now) {
      this.neighbours.handleTimeout(now);
      this.#input.reassembler.handleTimeout(now);
    }
    if (this.#waiting.size > 0) this.#resumePorts();
    this.#flushDevice();
  }

  stats(): { drops: Record<string, number>; counters: Record<string, number> } {
    const { drops, events } = this.#link.counters;
    const { reassembler } = this.#input;
    return {
      drops: { ...drops, ...reassembler.drops },
      counters: {
        ...events,
        neighbours: this.neighbours.size,
        framesAwaitingNeighbours: this.neighbours.waiting,
        reassemblyDatagrams: reassembler.heldDatagrams,
        reassemblyBytes: reassembler.heldBytes,
      },
    };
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
    if (this.#waiting.size > 0) for (const port of this.#ports.all()) port.releaseSlot();
  }

  #flushDevice(): void {
    this.#deviceIsBehind = !this.#link.device.flush();
  }
}
