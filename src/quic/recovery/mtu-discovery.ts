import { MIN_DATAGRAM_SIZE } from '../wire/header.ts';

const ATTEMPTS_PER_SIZE = 3;
/** The search ends when it is this close. */
const PRECISION = 16;
const SEARCH_AGAIN_AFTER = 600_000;
/** Large packets lost with no later one arriving, before the path is taken to have shrunk. */
const BLACK_HOLE_LOSSES = 6;
/** Two-byte lengths, in long headers and STREAM frames, reach no further. */
const LARGEST_SIZE = 2 ** 14 - 1;

/** Finds the largest datagram that the path carries, by probes only (RFC 9000 §14.3, RFC 8899). */
export class MtuDiscovery {
  size = MIN_DATAGRAM_SIZE;

  #ceiling = MIN_DATAGRAM_SIZE;
  #tooLarge = Infinity;
  #attempts = 0;
  #probeInFlight = false;
  #searchAgainAt = Infinity;
  /** The size that was given up on a suspicion, until a probe has settled it; otherwise 0. */
  #suspected = 0;
  #newestLargeAcked = -1;
  #newestLargeSize = 0;
  #largeLosses = 0;
  #smallestLost = Infinity;

  /** Starts over from the size that every path carries. */
  restart(ceiling: number): void {
    this.size = MIN_DATAGRAM_SIZE;
    this.#ceiling = Math.min(ceiling, LARGEST_SIZE);
    this.#tooLarge = this.#searchAgainAt = Infinity;
    this.#attempts = this.#suspected = 0;
    this.#forgetLosses();
  }

  /** The size of the probe to send now, or 0. Most paths carry the ceiling, so that goes first. */
  probeSize(now: number): number {
    if (this.#probeInFlight || this.size >= this.#ceiling) return 0;
    if (this.#suspected > 0) return this.#suspected;
    if (now >= this.#searchAgainAt) this.#tooLarge = this.#searchAgainAt = Infinity;
    if (this.#tooLarge === Infinity) return this.#ceiling;
    if (this.#tooLarge - this.size > PRECISION) return (this.size + this.#tooLarge) >> 1;
    this.#searchAgainAt = Math.min(this.#searchAgainAt, now + SEARCH_AGAIN_AFTER);
    return 0;
  }

  onProbeSent(): void {
    this.#probeInFlight = true;
  }

  onProbeAcked(size: number): void {
    this.#probeInFlight = false;
    this.#attempts = 0;
    if (size >= this.#suspected) this.#suspected = 0;
    this.size = Math.min(Math.max(this.size, size), this.#ceiling);
  }

  onProbeLost(size: number): void {
    this.#probeInFlight = false;
    if (++this.#attempts < ATTEMPTS_PER_SIZE) return;
    this.#attempts = 0;
    this.#tooLarge = size;
    if (size <= this.#suspected) this.#suspected = 0;
  }

  /** The probe was given up for a reason that says nothing about its size. */
  onProbeAbandoned(): void {
    this.#probeInFlight = false;
  }

  onPacketAcked(number: number, size: number): void {
    if (size <= MIN_DATAGRAM_SIZE) return;
    this.#newestLargeAcked = number;
    this.#newestLargeSize = size;
    if (size >= this.#smallestLost) this.#forgetLosses();
  }

  onPacketLost(number: number, size: number): void {
    if (size <= MIN_DATAGRAM_SIZE || size > this.size) return;
    if (number < this.#newestLargeAcked && size <= this.#newestLargeSize) return;
    this.#smallestLost = Math.min(this.#smallestLost, size);
    if (++this.#largeLosses >= BLACK_HOLE_LOSSES) this.suspectBlackHole();
  }

  /** Packets may be vanishing for their size. An outage looks the same, so that size is probed again first. */
  suspectBlackHole(): void {
    if (this.size === MIN_DATAGRAM_SIZE) return;
    this.#suspected = this.size;
    this.size = MIN_DATAGRAM_SIZE;
    this.#attempts = 0;
    this.#forgetLosses();
  }

  #forgetLosses(): void {
    this.#largeLosses = 0;
    this.#smallestLost = Infinity;
  }
}
