/** Session tickets (RFC 8446 §4.6.1). A ticket is the sealed state itself, so the server keeps none. */
import { createCipheriv, createDecipheriv } from 'node:crypto';
import { concat, EMPTY, equalBytes, readU32 } from '../common/bytes.ts';
import { type Platform, SYSTEM } from '../common/platform.ts';
import { Keyring, type Secret } from '../crypto/keyring.ts';
import { VERSION_1 } from '../crypto/keys.ts';
import { TAG_LENGTH } from '../crypto/provider.ts';
import { IV_LENGTH } from '../crypto/suites.ts';
import { type Authentication, encodeAuthentication, readAuthentication } from './saved-session.ts';
import { invalidOption } from './session.ts';
import { parse, Reader, textOf, uint, utf8, vector } from './wire.ts';

const DAY_SECONDS = 24 * 60 * 60;
/** RFC 8446 §4.6.1. */
export const MAX_TICKET_LIFETIME_SECONDS = 7 * DAY_SECONDS;
const CIPHER = 'aes-256-gcm';
/** Nonces are random, so all the servers together must seal fewer than 2^32 tickets with one key. */
const KEY_PERIOD_MS = 60 * 60 * 1000;
const PERIOD_LENGTH = 4;

const INSTANCE_ID_LENGTH = 16;
/** How many of the newest stamps can be spent. Each takes a bit. */
const REMEMBERED_STAMPS = 2 ** 23;
/** RFC 8446 §8.3: how far a ticket's age may be from what its client says. */
const AGE_TOLERANCE_MS = 10_000;

const periodAt = (time: number): number => Math.floor(time / KEY_PERIOD_MS);

interface TicketState {
  readonly psk: Uint8Array;
  /** Empty if the client named none. */
  readonly serverName: string;
  /** From `AntiReplay`; empty if it allows no early data. */
  readonly stamp: Uint8Array;
  /** What the client proved, if it was asked for a certificate. */
  readonly client?: Authentication;
}

/** A ticket starts with the number of the period whose key sealed it. Without a secret, the keys die with the server. */
export class Tickets {
  readonly lifetimeSeconds: number;
  readonly #platform: Platform;
  readonly #keyring: Keyring;
  readonly #keysByPeriod = new Map<number, Uint8Array[]>();

  constructor(lifetimeSeconds = DAY_SECONDS, secret?: Secret, platform = SYSTEM) {
    if (
      !Number.isInteger(lifetimeSeconds) ||
      lifetimeSeconds < 1 ||
      lifetimeSeconds > MAX_TICKET_LIFETIME_SECONDS
    )
      throw invalidOption(
        `sessionTimeout must be from 1 to ${MAX_TICKET_LIFETIME_SECONDS} whole seconds, not ${lifetimeSeconds}.`,
      );
    this.lifetimeSeconds = lifetimeSeconds;
    this.#platform = platform;
    this.#keyring = new Keyring(secret, platform);
  }

  /** RFC 9369 §5: it opens only in the same QUIC version, which is associated data unless it is 1. */
  seal({ psk, serverName, stamp, client }: TicketState, quicVersion = VERSION_1): Uint8Array {
    const now = this.#platform.wallClock();
    const expiry = now + this.lifetimeSeconds * 1000;
    const nonce = this.#platform.randomBytes(IV_LENGTH);
    const period = periodAt(now);
    const cipher = createCipheriv(CIPHER, this.#keysOf(period)[0], nonce);
    if (quicVersion !== VERSION_1) cipher.setAAD(uint(4, quicVersion));
    const state = concat([
      uint(6, expiry),
      vector(1, psk),
      vector(1, utf8(serverName)),
      vector(2, stamp),
      client ? encodeAuthentication(client) : EMPTY,
    ]);
    const sealed = cipher.update(state);
    return concat([uint(PERIOD_LENGTH, period), nonce, sealed, cipher.final(), cipher.getAuthTag()]);
  }

  /** Nothing, for a ticket that is a stranger's, changed or expired. */
  open(ticket: Uint8Array, quicVersion = VERSION_1): TicketState | undefined {
    if (ticket.length <= PERIOD_LENGTH + IV_LENGTH + TAG_LENGTH) return undefined;
    const period = readU32(ticket, 0);
    if (!this.#isLive(period)) return undefined;
    let opened: Uint8Array | undefined;
    for (const key of this.#keysOf(period))
      opened ??= decrypt(key, ticket.subarray(PERIOD_LENGTH), quicVersion);
    if (!opened) return undefined;
    const { expiry, ...state } = parse(opened, 'a ticket', (reader) => ({
      expiry: reader.uint(6),
      psk: reader.vector(1),
      serverName: textOf(reader.vector(1)),
      stamp: reader.vector(2),
      client: reader.done ? undefined : readAuthentication(reader),
    }));
    return this.#platform.wallClock() < expiry ? state : undefined;
  }

  /** Another server's clock may be ahead. */
  #isLive(period: number): boolean {
    const now = this.#platform.wallClock();
    return period >= periodAt(now - this.lifetimeSeconds * 1000) && period <= periodAt(now) + 1;
  }

  #keysOf(period: number): Uint8Array[] {
    let keys = this.#keysByPeriod.get(period);
    if (keys) return keys;
    for (const known of this.#keysByPeriod.keys()) if (!this.#isLive(known)) this.#keysByPeriod.delete(known);
    this.#keysByPeriod.set(period, (keys = this.#keyring.derive(`ticket ${period}`)));
    return keys;
  }
}

function decrypt(key: Uint8Array, sealed: Uint8Array, quicVersion: number): Uint8Array | undefined {
  const decipher = createDecipheriv(CIPHER, key, sealed.subarray(0, IV_LENGTH), {
    authTagLength: TAG_LENGTH,
  });
  if (quicVersion !== VERSION_1) decipher.setAAD(uint(4, quicVersion));
  decipher.setAuthTag(sealed.subarray(-TAG_LENGTH));
  const opened = decipher.update(sealed.subarray(IV_LENGTH, -TAG_LENGTH));
  try {
    decipher.final();
    return opened;
  } catch {
    return undefined;
  }
}

/** RFC 8446 §4.2.10: what must be as it was in the connection that gave the ticket. */
interface Terms {
  readonly suite: { readonly id: number };
  readonly alpn: string;
}

/**
 * A server's defence against replayed early data (RFC 8446 §8). Each ticket holds a stamp with a serial number,
 * which admits early data once, at the instance that issued it. Another worker, another machine and a restarted
 * server all refuse it, whatever keys they share, so no record needs sharing.
 * It also means that the limits and settings which a client remembers are still this server's.
 */
export class AntiReplay {
  readonly #platform: Platform;
  readonly #instanceId: Uint8Array;
  /** A ring of bits, by serial number. */
  readonly #unspent: Uint8Array;
  readonly #capacity: number;
  #issued = 0;

  constructor(capacity = REMEMBERED_STAMPS, platform = SYSTEM) {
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
  spend(stamp: Uint8Array, terms: Terms, obfuscatedAge: number): boolean {
    if (!equalBytes(stamp.subarray(0, INSTANCE_ID_LENGTH), this.#instanceId)) return false;
    const reader = new Reader(stamp.subarray(INSTANCE_ID_LENGTH), 'a ticket');
    const [serial, issuedAt, ageAdd] = [reader.uint(6), reader.uint(6), reader.uint(4)];
    const [suite, alpn] = [reader.uint(2), textOf(reader.vector(1))];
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
