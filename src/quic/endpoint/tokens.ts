/** Proof that a client can be reached at its address (RFC 9000 §8.1). The first key makes tokens; any is accepted. */
import { createHmac, timingSafeEqual } from 'node:crypto';
import { concat, copyOf, equalBytes, readU32, toHex, writeU32 } from '../../common/bytes.ts';
import type { Platform } from '../../common/platform.ts';
import { formatAddress } from '../../common/runtime.ts';
import { VERSION_1 } from '../../crypto/keys.ts';
import type { SocketAddress } from '../../socket/contract.ts';

/** These tell the two kinds from each other, and from the tokens of other servers. */
const RETRY_MARK = Uint8Array.of(0x72, 0x73, 0x72, 0x01);
const RETURN_MARK = Uint8Array.of(0x72, 0x73, 0x6e, 0x01);
const MARK_LENGTH = 4;
const MAC_LENGTH = 16;

const RETRY_LIFETIME_MS = 10_000;
const ORIGINAL_ID_AT = MARK_LENGTH + 4;

/** A token holds in the period that it was made in and the next, so it carries no time that could link it. */
const PERIOD_MS = 12 * 60 * 60 * 1000;
/** In periods. Another server's clock may be ahead. */
const AGES = [0, 1, -1];
const NONCE_LENGTH = 16;
const MAX_SPENT = 2 ** 15;

/** `context` is what a token is bound to, but does not carry. */
function macOf(key: Uint8Array, context: Uint8Array | string, body: Uint8Array): Uint8Array {
  return createHmac('sha256', key).update(context).update(body).digest().subarray(0, MAC_LENGTH);
}

function isAuthentic(keys: Uint8Array[], context: Uint8Array | string, token: Uint8Array): boolean {
  const body = token.subarray(0, -MAC_LENGTH);
  return keys.some((key) => timingSafeEqual(token.subarray(-MAC_LENGTH), macOf(key, context, body)));
}

/** RFC 9369 §4.1, §5: a token holds in one QUIC version. Those of version 1 have no mark of it. */
const versionMark = (version: number): string => (version === VERSION_1 ? '' : `version ${version} `);

function retryContext({ address, port }: SocketAddress, retryId: Uint8Array, version: number): Uint8Array {
  return concat([
    Buffer.from(`${versionMark(version)}${formatAddress(address, port)} ${retryId.length} `),
    retryId,
  ]);
}

/** Tokens for Retry packets. The server has nothing to remember (§8.1.4). */
export class RetryTokens {
  readonly #keys: Uint8Array[];

  constructor(keys: Uint8Array[]) {
    this.#keys = keys;
  }

  issue(
    client: SocketAddress,
    originalId: Uint8Array,
    retryId: Uint8Array,
    now: number,
    version: number,
  ): Uint8Array {
    const body = concat([RETRY_MARK, new Uint8Array(4), originalId]);
    writeU32(body, MARK_LENGTH, now);
    return concat([body, macOf(this.#keys[0], retryContext(client, retryId, version), body)]);
  }

  isOurs(token: Uint8Array): boolean {
    return (
      token.length >= ORIGINAL_ID_AT + MAC_LENGTH && equalBytes(token.subarray(0, MARK_LENGTH), RETRY_MARK)
    );
  }

  /** The original destination ID that a valid token holds. */
  redeem(
    token: Uint8Array,
    client: SocketAddress,
    retryId: Uint8Array,
    now: number,
    version: number,
  ): Uint8Array | undefined {
    if (!isAuthentic(this.#keys, retryContext(client, retryId, version), token)) return undefined;
    // The time is kept modulo 2^32 ms, and another server's clock may be ahead.
    const age = (now - readU32(token, MARK_LENGTH)) | 0;
    return Math.abs(age) <= RETRY_LIFETIME_MS ? copyOf(token, ORIGINAL_ID_AT, -MAC_LENGTH) : undefined;
  }
}

/** Tokens for NEW_TOKEN frames, which a client shows in a later connection (§8.1.3). */
export class ReturnTokens {
  readonly #keys: Uint8Array[];
  readonly #platform: Platform;
  /** §8.1.4: replay must be limited. The older set is forgotten as the newer fills. */
  #spent = [new Set<string>(), new Set<string>()];

  constructor(keys: Uint8Array[], platform: Platform) {
    this.#keys = keys;
    this.#platform = platform;
  }

  issue(address: string, version = VERSION_1): Uint8Array {
    const body = concat([RETURN_MARK, this.#platform.randomBytes(NONCE_LENGTH)]);
    return concat([body, macOf(this.#keys[0], this.#context(address, 0, version), body)]);
  }

  redeem(token: Uint8Array, address: string, version = VERSION_1): boolean {
    if (token.length !== MARK_LENGTH + NONCE_LENGTH + MAC_LENGTH) return false;
    if (!equalBytes(token.subarray(0, MARK_LENGTH), RETURN_MARK)) return false;
    if (!AGES.some((age) => isAuthentic(this.#keys, this.#context(address, age, version), token)))
      return false;

    const name = toHex(token.subarray(-MAC_LENGTH));
    if (this.#spent.some((spent) => spent.has(name))) return false;
    if (this.#spent[0].add(name).size === MAX_SPENT) this.#spent = [new Set(), this.#spent[0]];
    return true;
  }

  #context(address: string, periodsAgo: number, version: number): string {
    const period = Math.floor(this.#platform.wallClock() / PERIOD_MS) - periodsAgo;
    return `${versionMark(version)}return ${period} ${address} `;
  }
}
