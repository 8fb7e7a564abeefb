import { createHmac, timingSafeEqual } from 'node:crypto';
import { concat, equalBytes, toHex } from '../../common/bytes.ts';
import { randomBytes } from '../../common/platform.ts';

/** A token holds in the period that it was made in and the next, so it carries no time that could link it. */
const PERIOD_MS = 12 * 60 * 60 * 1000;
/** Tells these from Retry tokens, and from other servers'. */
const MARK = Uint8Array.of(0x72, 0x73, 0x6e, 0x01);
const NONCE_LENGTH = 16;
const MAC_LENGTH = 16;
/** In periods. Another server's clock may be ahead. */
const AGES = [0, 1, -1];
const MAX_SPENT = 2 ** 15;

/** Tokens for NEW_TOKEN: proof, in a later connection, that a client was reached at its address (RFC 9000 §8.1.3). */
export class ReturnTokens {
  readonly #keys: Uint8Array[];
  /** §8.1.4: replay must be limited. The older set is forgotten as the newer fills. */
  #spent = [new Set<string>(), new Set<string>()];

  /** The first key makes tokens, and those of any are accepted. */
  constructor(...keys: Uint8Array[]) {
    this.#keys = keys;
  }

  issue(address: string): Uint8Array {
    const body = concat([MARK, randomBytes(NONCE_LENGTH)]);
    return concat([body, macOf(this.#keys[0], body, address, 0)]);
  }

  redeem(token: Uint8Array, address: string): boolean {
    if (token.length !== MARK.length + NONCE_LENGTH + MAC_LENGTH) return false;
    if (!equalBytes(token.subarray(0, MARK.length), MARK)) return false;
    const body = token.subarray(0, -MAC_LENGTH);
    const mac = token.subarray(-MAC_LENGTH);
    const isMadeWith = (key: Uint8Array): boolean =>
      AGES.some((age) => timingSafeEqual(mac, macOf(key, body, address, age)));
    if (!this.#keys.some(isMadeWith)) return false;

    const name = toHex(mac);
    if (this.#spent.some((spent) => spent.has(name))) return false;
    if (this.#spent[0].add(name).size === MAX_SPENT) this.#spent = [new Set(), this.#spent[0]];
    return true;
  }
}

function macOf(key: Uint8Array, body: Uint8Array, address: string, periodsAgo: number): Uint8Array {
  const context = `return ${Math.floor(Date.now() / PERIOD_MS) - periodsAgo} ${address} `;
  return createHmac('sha256', key).update(context).update(body).digest().subarray(0, MAC_LENGTH);
}
