/** Which MAC each next hop has (RFC 826, RFC 1122 §2.3.2). How they are asked is up to the table's owner. */
import { copyOf } from '../common/bytes.ts';
import { isMac, MAC_LENGTH } from '../eth/mac.ts';

/** The sizes and times that one `NeighbourTable` keeps to. */
export const NEIGHBOUR_LIMITS = {
  /** Beside the static ones. */
  entries: 1024,
  /** Neighbours that are being asked at one time. */
  unanswered: 256,
  waitingPerNeighbour: 128,
  waiting: 1024,
  /** An entry in use is asked again at this age, and serves meanwhile. */
  refreshMs: 30_000,
  expiryMs: 60_000,
  /** RFC 1122 §2.3.2.1: one request a second for each destination. */
  retryMs: 1000,
  attempts: 3,
} as const;

/** How a `NeighbourTable` asks for addresses and hands back packets. */
export interface NeighbourHooks<Packet, Address = number> {
  /** Find out the MAC of `address`, and call `confirm`: at once or later. */
  ask(address: Address): void;
  /** The asking is over, whatever came of it. */
  settle?(address: Address): void;
  /** A packet that waited can leave. */
  send(packet: Packet, mac: Uint8Array): void;
  /** A packet that waited never will. */
  fail(packet: Packet): void;
}

interface Entry<Packet, Address> {
  readonly address: Address;
  mac: Uint8Array | undefined;
  confirmedAt: number;
  askedAt: number;
  attempts: number;
  readonly waiting: Packet[];
}

/** Reads no clock: `now` is in milliseconds, from any origin. */
export class NeighbourTable<Packet, Address = number> {
  readonly #hooks: NeighbourHooks<Packet, Address>;
  readonly #static = new Map<Address, Uint8Array>();
  /** Least recently confirmed first. */
  readonly #entries = new Map<Address, Entry<Packet, Address>>();
  /** Least recently asked first. */
  readonly #unanswered = new Set<Entry<Packet, Address>>();
  #waiting = 0;

  constructor(hooks: NeighbourHooks<Packet, Address>) {
    this.#hooks = hooks;
  }

  get size(): number {
    return this.#entries.size;
  }

  /** How many packets are waiting, for all neighbours. */
  get waiting(): number {
    return this.#waiting;
  }

  /** When to call `handleTimeout`, or Infinity. */
  get nextTimeout(): number {
    if (this.#unanswered.size === 0) return Infinity;
    return this.#unanswered.values().next().value!.askedAt + NEIGHBOUR_LIMITS.retryMs;
  }

  /** An entry that never expires, and that nothing on the wire can change. */
  setStatic(address: Address, mac: Uint8Array): void {
    this.#static.set(address, mac);
  }

  /** The MAC to send to, if it is known. Asks when that is due. The array is replaced if the MAC changes. */
  resolve(address: Address, now: number): Uint8Array | undefined {
    const fixed = this.#static.get(address);
    if (fixed) return fixed;
    const entry = this.#entries.get(address) ?? this.#add(address);
    const age = now - entry.confirmedAt;
    if (age < NEIGHBOUR_LIMITS.refreshMs) return entry.mac;
    if (age >= NEIGHBOUR_LIMITS.expiryMs) entry.mac = undefined;
    if (entry.attempts === 0 && this.#unanswered.size < NEIGHBOUR_LIMITS.unanswered) this.#ask(entry, now);
    return entry.mac;
  }

  /** What was last confirmed, however old. It asks nothing. */
  lastKnown(address: Address): Uint8Array | undefined {
    return this.#entries.get(address)?.mac;
  }

  /** How many more packets `hold` would take for `address`, which `resolve` does not know yet. */
  room(address: Address): number {
    const entry = this.#entries.get(address);
    if (!entry?.attempts) return 0;
    const { waitingPerNeighbour, waiting } = NEIGHBOUR_LIMITS;
    return Math.min(waitingPerNeighbour - entry.waiting.length, waiting - this.#waiting);
  }

  /** When the first request went to `address`, while that is the only one so far. */
  firstAskedAt(address: Address): number | undefined {
    const entry = this.#entries.get(address);
    return entry?.attempts === 1 ? entry.askedAt : undefined;
  }

  /** Keeps a packet until `address` answers. False if there is no room. */
  hold(address: Address, packet: Packet): boolean {
    if (this.room(address) === 0) return false;
    this.#entries.get(address)!.waiting.push(packet);
    this.#waiting++;
    return true;
  }

  /** `address` has the MAC at `at`. Only with `create` does that add an entry, so bystanders take no room. */
  confirm(address: Address, bytes: Uint8Array, at: number, now: number, create = false): void {
    const entry = this.#entries.get(address) ?? (create ? this.#add(address) : undefined);
    if (!entry) return;
    if (!entry.mac || !isMac(bytes, at, entry.mac)) entry.mac = copyOf(bytes, at, at + MAC_LENGTH);
    entry.confirmedAt = now;
    this.#entries.delete(address);
    this.#entries.set(address, entry);
    for (const packet of this.#settle(entry)) this.#hooks.send(packet, entry.mac);
  }

  /** Stops trusting what is known of `address`, or of everyone. The next packet asks again. */
  forget(address?: Address): void {
    for (const entry of address === undefined ? this.#entries.values() : [this.#entries.get(address)]) {
      if (entry) Object.assign(entry, { mac: undefined, confirmedAt: -Infinity });
    }
  }

  handleTimeout(now: number): void {
    while (this.nextTimeout <= now) {
      const entry = this.#unanswered.values().next().value!;
      if (entry.attempts < NEIGHBOUR_LIMITS.attempts) this.#ask(entry, now);
      else this.#remove(entry);
    }
  }

  #add(address: Address): Entry<Packet, Address> {
    for (const oldest of this.#entries.values()) {
      if (this.#entries.size < NEIGHBOUR_LIMITS.entries) break;
      if (oldest.attempts === 0) this.#remove(oldest);
    }
    const entry = {
      address,
      mac: undefined,
      confirmedAt: -Infinity,
      askedAt: -Infinity,
      attempts: 0,
      waiting: [],
    };
    this.#entries.set(address, entry);
    return entry;
  }

  #ask(entry: Entry<Packet, Address>, now: number): void {
    entry.attempts++;
    entry.askedAt = now;
    this.#unanswered.delete(entry);
    this.#unanswered.add(entry);
    this.#hooks.ask(entry.address);
  }

  /** Ends the asking, and returns the packets that waited. */
  #settle(entry: Entry<Packet, Address>): Packet[] {
    if (this.#unanswered.delete(entry)) this.#hooks.settle?.(entry.address);
    entry.attempts = 0;
    this.#waiting -= entry.waiting.length;
    return entry.waiting.splice(0);
  }

  #remove(entry: Entry<Packet, Address>): void {
    this.#entries.delete(entry.address);
    for (const packet of this.#settle(entry)) this.#hooks.fail(packet);
  }
}
