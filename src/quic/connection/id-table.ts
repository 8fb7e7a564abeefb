import { copyOf, readU16, toHex } from '../../common/bytes.ts';
import type { Platform } from '../../common/platform.ts';
import { SHA256 } from '../../crypto/suites.ts';
import type { Peer } from '../../socket/contract.ts';
import type { IdStamp } from '../fleet/server-id.ts';
import type { WorkerPort } from '../fleet/worker-port.ts';
import { LOCAL_ID_LENGTH, RESET_TOKEN_LENGTH } from '../wire/header.ts';
import type { Connection } from './connection.ts';

/** One of our connection IDs. */
export interface IssuedId {
  readonly id: Uint8Array;
  readonly connection: Connection;
  /** The address under which it is known to the other workers. */
  listedAt: Peer | undefined;
  onWithdrawn: (() => void) | undefined;
}

export interface IdOptions {
  /** The first makes the tokens. An earlier run of this server may have used another. Default: a random one. */
  resetKeys?: Uint8Array[];
  stamp?: IdStamp;
}

/** Past the bytes that may name the server, and short of the one that may name the worker. */
const KEY_AT = 3;

/** Thirty bits, which V8 hashes without allocating. No two of our IDs share them. */
const keyOf = (bytes: Uint8Array, at: number): number =>
  (readU16(bytes, at + KEY_AT) << 14) | (readU16(bytes, at + KEY_AT + 2) >> 2);

/** Whether the ID at `at` is `issued`. */
export function matches(issued: IssuedId, bytes: Uint8Array, at: number): boolean {
  const { id } = issued;
  let difference = 0;
  for (let index = 0; index < LOCAL_ID_LENGTH; index++) difference |= id[index] ^ bytes[at + index];
  return difference === 0;
}

/** Finds the connection for a packet, by its connection ID or its reset token (RFC 9000 §5.2, §10.3). */
export class IdTable {
  readonly #issued = new Map<number, IssuedId>();
  /** By a keyed hash of the token, so that the time of a look-up gives nothing away (§10.3.1). */
  readonly #byResetToken = new Map<string, Connection>();
  readonly #platform: Platform;
  readonly #resetKeys: Uint8Array[];
  readonly #stamp: IdStamp | undefined;
  readonly #worker: WorkerPort | undefined;

  constructor(
    platform: Platform,
    { resetKeys = [platform.randomBytes(32)], stamp }: IdOptions = {},
    worker?: WorkerPort,
  ) {
    this.#platform = platform;
    this.#resetKeys = resetKeys.map((key) => copyOf(key));
    this.#stamp = stamp;
    this.#worker = worker;
  }

  /** An ID that leads to no connection yet. */
  makeId(): Uint8Array {
    const id = this.#platform.randomBytes(LOCAL_ID_LENGTH);
    this.#stamp?.(id);
    return this.#worker?.markId(id) === false ? this.makeId() : id;
  }

  issue(connection: Connection): IssuedId {
    let id: Uint8Array;
    do id = this.makeId();
    while (this.#issued.has(keyOf(id, 0)));
    const issued = { id, connection, listedAt: undefined, onWithdrawn: undefined };
    this.#issued.set(keyOf(id, 0), issued);
    return issued;
  }

  withdraw({ id }: IssuedId): void {
    this.#issued.get(keyOf(id, 0))?.onWithdrawn?.();
    this.#issued.delete(keyOf(id, 0));
  }

  /** Trusts that `LOCAL_ID_LENGTH` bytes are there. */
  find(bytes: Uint8Array, at: number): IssuedId | undefined {
    const issued = this.#issued.get(keyOf(bytes, at));
    return issued && matches(issued, bytes, at) ? issued : undefined;
  }

  /** §10.3.2: derived, so that it can be made again with no memory of the connection. */
  resetTokenFor(id: Uint8Array): Uint8Array {
    return this.#hash(id);
  }

  /** For an ID that is unknown here: its token under each key. */
  possibleResetTokens(id: Uint8Array): Uint8Array[] {
    return this.#resetKeys.map((key) => this.#hash(id, key));
  }

  /** Returns a function that undoes it. */
  watchForReset(token: Uint8Array, connection: Connection): () => void {
    const key = toHex(this.#hash(token));
    this.#byResetToken.set(key, connection);
    return () => void (this.#byResetToken.get(key) === connection && this.#byResetToken.delete(key));
  }

  /** The connection whose reset token a datagram ends with. */
  connectionResetBy(bytes: Uint8Array, end: number): Connection | undefined {
    if (this.#byResetToken.size === 0) return undefined;
    return this.#byResetToken.get(toHex(this.#hash(bytes.subarray(end - RESET_TOKEN_LENGTH, end))));
  }

  #hash(data: Uint8Array, key = this.#resetKeys[0]): Uint8Array {
    return SHA256.hmac(key, data, RESET_TOKEN_LENGTH);
  }
}
