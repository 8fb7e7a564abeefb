/** A server's defence against replayed early data (RFC 8446 §8). */
import { concat, equalBytes } from '../common/bytes.ts';
import { type Platform, SYSTEM } from '../common/platform.ts';
import { parse, textOf, uint, utf8, vector } from './wire.ts';

const INSTANCE_ID_LENGTH = 16;
/** How many of the newest passes can be spent. Each takes a bit. */
const REMEMBERED_PASSES = 2 ** 23;
/** RFC 8446 §8.3: how far a ticket's age may be from what its client says. */
const AGE_TOLERANCE_MS = 10_000;

/** RFC 8446 §4.2.10: what must be as it was in the connection that gave the ticket. */
export interface Terms {
  readonly suite: { readonly id: number };
  readonly alpn: string;
}

/**
 * A pass is sealed in a ticket, and admits early data once, at the instance that issued it. Another worker,
 * another machine and a restarted server all refuse it, whatever keys they share, so no record needs sharing.
 * It also means that the limits and settings which a client remembers are still this server's.
 */
export class EarlyPasses {
  readonly #platform: Platform;
  readonly #instanceId: Uint8Array;
  /** A ring of bits, by serial number. */
  readonly #unspent: Uint8Array;
  readonly #capacity: number;
  #issued = 0;

  constructor(capacity = REMEMBERED_PASSES, platform = SYSTEM) {
    this.#platform = platform;
    this.#instanceId = platform.randomBytes(INSTANCE_ID_LENGTH);
    this.#capacity = capacity;
    this.#unspent = new Uint8Array(Math.ceil(capacity / 8));
  }

  issue({ suite, alpn }: Terms, ageAdd: number): Uint8Array {
    const serial = this.#issued++;
    const slot = serial % this.#capacity;
    this.#unspent[slot >> 3] |= 1 << (slot & 7);
    return concat([
      this.#instanceId,
      uint(6, serial),
      uint(6, this.#platform.wallClock()),
      uint(4, ageAdd),
      uint(2, suite.id),
      vector(1, utf8(alpn)),
    ]);
  }

  /** Whether it admits early data. It is spent either way, since what is refused will be sent again. */
  spend(pass: Uint8Array, terms: Terms, obfuscatedAge: number): boolean {
    if (!equalBytes(pass.subarray(0, INSTANCE_ID_LENGTH), this.#instanceId)) return false;
    const { serial, issuedAt, ageAdd, suite, alpn } = parse(
      pass.subarray(INSTANCE_ID_LENGTH),
      'a ticket',
      (reader) => ({
        serial: reader.uint(6),
        issuedAt: reader.uint(6),
        ageAdd: reader.uint(4),
        suite: reader.uint(2),
        alpn: textOf(reader.vector(1)),
      }),
    );
    const claimedAge = (obfuscatedAge - ageAdd) >>> 0;
    const isFresh = Math.abs(this.#platform.wallClock() - issuedAt - claimedAge) <= AGE_TOLERANCE_MS;
    return this.#take(serial) && isFresh && suite === terms.suite.id && alpn === terms.alpn;
  }

  #take(serial: number): boolean {
    const slot = serial % this.#capacity;
    const bit = 1 << (slot & 7);
    if (serial < this.#issued - this.#capacity || !(this.#unspent[slot >> 3] & bit)) return false;
    this.#unspent[slot >> 3] &= ~bit;
    return true;
  }
}
