/** Session tickets (RFC 8446 §4.6.1). A ticket is the sealed state itself, so the server keeps none. */
import { createCipheriv, createDecipheriv, generateKeySync, randomBytes } from 'node:crypto';
import { concat } from '../common/bytes.ts';
import { TAG_LENGTH } from '../crypto/provider.ts';
import { IV_LENGTH } from '../crypto/suites.ts';
import { invalidOption } from './session.ts';
import { parse, textOf, uint, utf8, vector } from './wire.ts';

const DAY_SECONDS = 24 * 60 * 60;
/** RFC 8446 §4.6.1. */
export const MAX_TICKET_LIFETIME_SECONDS = 7 * DAY_SECONDS;
const CIPHER = 'aes-256-gcm';

export interface TicketState {
  readonly psk: Uint8Array;
  /** Empty if the client named none. */
  readonly serverName: string;
  /** From `EarlyPasses`; empty if it allows no early data. */
  readonly pass: Uint8Array;
}

/** Its key lives and dies with one server. */
export class Tickets {
  readonly lifetimeSeconds: number;
  readonly #key = generateKeySync('aes', { length: 256 });

  constructor(lifetimeSeconds = DAY_SECONDS) {
    if (
      !Number.isInteger(lifetimeSeconds) ||
      lifetimeSeconds < 1 ||
      lifetimeSeconds > MAX_TICKET_LIFETIME_SECONDS
    )
      throw invalidOption(
        `sessionTimeout must be from 1 to ${MAX_TICKET_LIFETIME_SECONDS} whole seconds, not ${lifetimeSeconds}.`,
      );
    this.lifetimeSeconds = lifetimeSeconds;
  }

  seal({ psk, serverName, pass }: TicketState): Uint8Array {
    const expiry = Date.now() + this.lifetimeSeconds * 1000;
    const nonce = randomBytes(IV_LENGTH);
    const cipher = createCipheriv(CIPHER, this.#key, nonce);
    const state = concat([uint(6, expiry), vector(1, psk), vector(1, utf8(serverName)), vector(2, pass)]);
    const sealed = cipher.update(state);
    return concat([nonce, sealed, cipher.final(), cipher.getAuthTag()]);
  }

  /** Nothing, for a ticket that is another server's, changed or expired. */
  open(ticket: Uint8Array): TicketState | undefined {
    if (ticket.length <= IV_LENGTH + TAG_LENGTH) return undefined;
    const decipher = createDecipheriv(CIPHER, this.#key, ticket.subarray(0, IV_LENGTH), {
      authTagLength: TAG_LENGTH,
    });
    decipher.setAuthTag(ticket.subarray(-TAG_LENGTH));
    const opened = decipher.update(ticket.subarray(IV_LENGTH, -TAG_LENGTH));
    try {
      decipher.final();
    } catch {
      return undefined;
    }
    const { expiry, ...state } = parse(opened, 'a ticket', (reader) => ({
      expiry: reader.uint(6),
      psk: reader.vector(1),
      serverName: textOf(reader.vector(1)),
      pass: reader.vector(2),
    }));
    return Date.now() < expiry ? state : undefined;
  }
}
