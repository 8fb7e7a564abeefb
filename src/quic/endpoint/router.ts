import { createHmac, createSecretKey, type KeyObject } from 'node:crypto';
import { copyOf, readU32, toHex } from '../../common/bytes.ts';
import type { Connection } from '../connection/connection.ts';
import type { IdRouter, IssuedId } from '../connection/connection-ids.ts';
import { randomBytes } from '../../common/random.ts';
import { LOCAL_ID_LENGTH, RESET_TOKEN_LENGTH } from '../wire/header.ts';
import { makeId } from './ids.ts';

export interface Route extends IssuedId {
  readonly connection: Connection;
  onWithdrawn: (() => void) | undefined;
}

/** Thirty bits, which V8 hashes without allocating. No two of our IDs share them. */
const keyOf = (bytes: Uint8Array, at: number): number => readU32(bytes, at) >>> 2;

/** Whether the ID at `at` is `issued`. */
export function matches(issued: IssuedId, bytes: Uint8Array, at: number): boolean {
  const { id } = issued;
  let difference = 0;
  for (let index = 0; index < LOCAL_ID_LENGTH; index++) difference |= id[index] ^ bytes[at + index];
  return difference === 0;
}

/** Finds the connection for a packet, by its connection ID or its reset token (RFC 9000 §5.2, §10.3). */
export class Router implements IdRouter {
  readonly #issued = new Map<number, Route>();
  /** By a keyed hash of the token, so that the time of a look-up gives nothing away (§10.3.1). */
  readonly #byResetToken = new Map<string, Connection>();
  readonly #resetKey: KeyObject;
  readonly #worker: number | undefined;

  constructor(resetKey: Uint8Array = randomBytes(32), worker?: number) {
    this.#resetKey = createSecretKey(resetKey);
    this.#worker = worker;
  }

  makeId(): Uint8Array {
    return makeId(this.#worker);
  }

  issue(connection: Connection): Route {
    let id: Uint8Array;
    do id = this.makeId();
    while (this.#issued.has(keyOf(id, 0)));
    const issued = { id, connection, onWithdrawn: undefined };
    this.#issued.set(keyOf(id, 0), issued);
    return issued;
  }

  withdraw({ id }: IssuedId): void {
    this.#issued.get(keyOf(id, 0))?.onWithdrawn?.();
    this.#issued.delete(keyOf(id, 0));
  }

  /** Trusts that `LOCAL_ID_LENGTH` bytes are there. */
  find(bytes: Uint8Array, at: number): Route | undefined {
    const issued = this.#issued.get(keyOf(bytes, at));
    return issued && matches(issued, bytes, at) ? issued : undefined;
  }

  /** §10.3.2: derived, so that it can be made again with no memory of the connection. */
  resetTokenFor(id: Uint8Array): Uint8Array {
    return copyOf(this.#hash(id), 0, RESET_TOKEN_LENGTH);
  }

  watchForReset(token: Uint8Array, connection: Connection): () => void {
    const key = toHex(this.#hash(token));
    this.#byResetToken.set(key, connection);
    return () => void (this.#byResetToken.get(key) === connection && this.#byResetToken.delete(key));
  }

  connectionResetBy(bytes: Uint8Array, end: number): Connection | undefined {
    if (this.#byResetToken.size === 0) return undefined;
    return this.#byResetToken.get(toHex(this.#hash(bytes.subarray(end - RESET_TOKEN_LENGTH, end))));
  }

  #hash(data: Uint8Array): Uint8Array {
    return createHmac('sha256', this.#resetKey).update(data).digest();
  }
}
