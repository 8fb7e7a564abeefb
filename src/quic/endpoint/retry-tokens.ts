import { createHmac, timingSafeEqual } from 'node:crypto';
import { concat, copyOf, equalBytes, readU32, writeU32 } from '../../common/bytes.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import { formatAddress } from '../connection/path.ts';

const LIFETIME_MS = 10_000;
/** Tells our tokens from those that a client was given by some other server. */
const MARK = Uint8Array.of(0x72, 0x73, 0x72, 0x01);
const ISSUED_AT = MARK.length;
const ORIGINAL_ID_AT = ISSUED_AT + 4;
const MAC_LENGTH = 16;

/** Proof that a client can be reached at its address, with nothing to remember (RFC 9000 §8.1.4). */
export class RetryTokens {
  readonly #keys: Uint8Array[];

  /** The first key makes tokens, and those of any are accepted. */
  constructor(...keys: Uint8Array[]) {
    this.#keys = keys;
  }

  issue(client: SocketAddress, originalId: Uint8Array, retryId: Uint8Array, now: number): Uint8Array {
    const body = concat([MARK, new Uint8Array(4), originalId]);
    writeU32(body, ISSUED_AT, now);
    return concat([body, macOf(this.#keys[0], body, client, retryId)]);
  }

  isOurs(token: Uint8Array): boolean {
    return token.length >= ORIGINAL_ID_AT + MAC_LENGTH && equalBytes(token.subarray(0, MARK.length), MARK);
  }

  /** The original destination ID that a valid token holds. */
  redeem(token: Uint8Array, client: SocketAddress, retryId: Uint8Array, now: number): Uint8Array | undefined {
    const body = token.subarray(0, -MAC_LENGTH);
    const mac = token.subarray(-MAC_LENGTH);
    if (!this.#keys.some((key) => timingSafeEqual(mac, macOf(key, body, client, retryId)))) return undefined;
    // The time is kept modulo 2^32 ms, and another server's clock may be ahead.
    const age = (now - readU32(body, ISSUED_AT)) | 0;
    return Math.abs(age) <= LIFETIME_MS ? copyOf(body, ORIGINAL_ID_AT) : undefined;
  }
}

function macOf(key: Uint8Array, body: Uint8Array, client: SocketAddress, retryId: Uint8Array): Uint8Array {
  const context = `${formatAddress(client)} ${retryId.length} `;
  return createHmac('sha256', key)
    .update(context)
    .update(retryId)
    .update(body)
    .digest()
    .subarray(0, MAC_LENGTH);
}
