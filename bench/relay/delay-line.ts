/** The UDP payload of a 1,500-byte IPv4 packet. */
export const MAX_DATAGRAM = 1472;
/** Three times what the longest link holds, of the shortest full QUIC packets. */
const SLOTS = 1 << 14;

/** Datagrams that wait, first in and first out, each for its own time. */
export class DelayLine {
  /** Filled, so that no page faults while it keeps time. */
  readonly #bytes = new Uint8Array(SLOTS * MAX_DATAGRAM).fill(1);
  readonly #lengths = new Uint16Array(SLOTS);
  readonly #ecn = new Uint8Array(SLOTS);
  readonly #dueAt = new Float64Array(SLOTS);
  #head = 0;
  #count = 0;

  /** When the first datagram is due. Infinity if there is none. */
  get dueAt(): number {
    return this.#count === 0 ? Infinity : this.#dueAt[this.#head];
  }

  /** The ECN field that the first datagram came with. */
  get ecn(): number {
    return this.#ecn[this.#head];
  }

  /** False if it is full. */
  push(bytes: Uint8Array, at: number, length: number, dueAt: number, ecn = 0): boolean {
    if (this.#count === SLOTS) return false;
    const slot = (this.#head + this.#count++) % SLOTS;
    this.#bytes.set(bytes.subarray(at, at + length), slot * MAX_DATAGRAM);
    this.#lengths[slot] = length;
    this.#ecn[slot] = ecn;
    this.#dueAt[slot] = dueAt;
    return true;
  }

  /** Moves the first datagram into `bytes`, and returns its length. */
  shift(bytes: Uint8Array, at: number): number {
    const from = this.#head * MAX_DATAGRAM;
    const length = this.#lengths[this.#head];
    bytes.set(this.#bytes.subarray(from, from + length), at);
    this.#head = (this.#head + 1) % SLOTS;
    this.#count--;
    return length;
  }

  clear(): void {
    this.#count = 0;
  }
}
