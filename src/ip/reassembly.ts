/** Puts fragments back together for either version of IP, within fixed limits. */
import { concat } from '../common/bytes.ts';
import { CE, NOT_ECT } from '../common/ecn.ts';

/** What one `Reassembler` holds at most, and for how long. */
export const REASSEMBLY_LIMITS = {
  datagrams: 256,
  bytes: 4 << 20,
  /** The largest datagram needs 125 over the smallest path MTU that Linux accepts. */
  fragmentsPerDatagram: 256,
  timeoutMs: 30_000,
} as const;

interface Fragment {
  readonly offset: number;
  readonly data: Uint8Array;
  readonly ecn: number;
}

interface Datagram {
  readonly expiresAt: number;
  /** In order, and never overlapping. */
  readonly fragments: Fragment[];
  bytes: number;
  /** Known once the last fragment has come. */
  length: number | undefined;
  /** Known once the first has. */
  header: Uint8Array | undefined;
}

const endOf = ({ offset, data }: Fragment): number => offset + data.length;

/** Reads no clock: `now` is in milliseconds, from any origin. */
export abstract class Reassembly {
  /** Fragments that were given up, by reason. */
  readonly drops = { badFragment: 0, duplicateFragment: 0, reassemblyTimeout: 0, reassemblyFull: 0 };

  /** Oldest first. */
  readonly #datagrams = new Map<string, Datagram>();
  readonly #longestPacket: number;
  readonly #longestPayload: number;
  #bytes = 0;

  protected constructor(longestPacket: number, shortestHeader: number) {
    this.#longestPacket = longestPacket;
    this.#longestPayload = longestPacket - shortestHeader;
  }

  get heldDatagrams(): number {
    return this.#datagrams.size;
  }

  get heldBytes(): number {
    return this.#bytes;
  }

  /** When to call `handleTimeout`, or Infinity. */
  get nextTimeout(): number {
    return this.#datagrams.size === 0 ? Infinity : this.#datagrams.values().next().value!.expiresAt;
  }

  /** Takes a copy of a fragment that passed `checkLength`. Returns the whole packet if that completes it. */
  abstract add(packet: Uint8Array, at: number, now: number): Uint8Array | undefined;

  /** Sets Congestion Experienced. */
  protected abstract mark(packet: Uint8Array): void;

  /** `header` comes with the first fragment. Returns it in front of the whole payload. */
  protected collect(
    key: string,
    fragment: Fragment,
    isLast: boolean,
    header: Uint8Array | undefined,
    now: number,
  ): Uint8Array | undefined {
    this.handleTimeout(now);
    const datagram = this.#datagrams.get(key) ?? this.#start(key, now);
    if (!this.#insert(datagram, fragment, isLast)) {
      this.drops.badFragment += 1 + this.#remove(key);
      return undefined;
    }
    datagram.header ??= header;
    if (datagram.bytes === datagram.length) return this.#finish(key, datagram);

    for (const oldest of this.#datagrams.keys()) {
      if (this.#datagrams.size <= REASSEMBLY_LIMITS.datagrams && this.#bytes <= REASSEMBLY_LIMITS.bytes)
        break;
      this.drops.reassemblyFull += this.#remove(oldest);
    }
    return undefined;
  }

  handleTimeout(now: number): void {
    for (const [key, { expiresAt }] of this.#datagrams) {
      if (expiresAt > now) return;
      this.drops.reassemblyTimeout += this.#remove(key);
    }
  }

  #start(key: string, now: number): Datagram {
    const expiresAt = now + REASSEMBLY_LIMITS.timeoutMs;
    const datagram = { expiresAt, fragments: [], bytes: 0, length: undefined, header: undefined };
    this.#datagrams.set(key, datagram);
    return datagram;
  }

  /** False if the fragment spoils its datagram. Any overlap does, since overlaps exist only to fool filters. */
  #insert(datagram: Datagram, fragment: Fragment, isLast: boolean): boolean {
    const { fragments } = datagram;
    const { offset, data } = fragment;
    const end = endOf(fragment);
    const index = fragments.findLastIndex((other) => other.offset <= offset) + 1;
    const before = index > 0 ? fragments[index - 1] : undefined;
    const after = fragments.at(index);
    if (before?.offset === offset && endOf(before) === end) {
      this.drops.duplicateFragment++;
      return true;
    }
    if (data.length === 0 || fragments.length === REASSEMBLY_LIMITS.fragmentsPerDatagram) return false;
    if ((before && endOf(before) > offset) || (after && after.offset < end)) return false;
    if (isLast ? after || datagram.length !== undefined : data.length % 8 !== 0) return false;
    if (end > (datagram.length ?? this.#longestPayload)) return false;

    fragments.splice(index, 0, fragment);
    if (isLast) datagram.length = end;
    datagram.bytes += data.length;
    this.#bytes += data.length;
    return true;
  }

  #finish(key: string, datagram: Datagram): Uint8Array | undefined {
    const fragments = this.#remove(key);
    const whole = concat([datagram.header!, ...datagram.fragments.map(({ data }) => data)]);
    const has = (codepoint: number): boolean => datagram.fragments.some(({ ecn }) => ecn === codepoint);
    // RFC 3168 §5.3: a mark on any fragment is kept, or the packet dropped if it could not have been marked.
    if (whole.length > this.#longestPacket || (has(CE) && has(NOT_ECT))) {
      this.drops.badFragment += fragments;
      return undefined;
    }
    if (has(CE)) this.mark(whole);
    return whole;
  }

  /** Returns how many fragments it had. */
  #remove(key: string): number {
    const { bytes, fragments } = this.#datagrams.get(key)!;
    this.#datagrams.delete(key);
    this.#bytes -= bytes;
    return fragments.length;
  }
}
