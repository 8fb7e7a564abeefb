/** The keys that servers share by sharing a secret. */
import { createSecretKey, hkdfSync, type KeyObject } from 'node:crypto';
import { EMPTY } from '../common/bytes.ts';
import { RingstackError } from '../common/errors.ts';
import { SYSTEM } from '../common/platform.ts';

/** 32 or more random bytes, or two such: the first makes tickets and tokens, and those of both are accepted. */
export type Secret = Uint8Array | readonly Uint8Array[];

export const MIN_SECRET_LENGTH = 32;
export const MAX_SECRETS = 2;

export class Keyring {
  /** Whether other processes may have the same keys. */
  readonly isShared: boolean;
  readonly #secrets: KeyObject[];

  constructor(secret?: Secret, platform = SYSTEM) {
    this.isShared = secret !== undefined;
    const secrets = this.isShared ? [secret].flat() : [platform.randomBytes(MIN_SECRET_LENGTH)];
    if (secrets.length === 0 || secrets.length > MAX_SECRETS)
      throw invalid(`must list one or two secrets, not ${secrets.length}`);
    this.#secrets = secrets.map(checked);
  }

  /** A key from each secret, in their order. A change of wording in `purpose` parts new servers from old. */
  derive(purpose: string, length = 32): Uint8Array[] {
    return this.#secrets.map(
      (secret) => new Uint8Array(hkdfSync('sha256', secret, EMPTY, `ringstack ${purpose}`, length)),
    );
  }
}

/** No message shows the value. */
function checked(secret: unknown): KeyObject {
  if (!(secret instanceof Uint8Array))
    throw invalid(`must be a Buffer or Uint8Array, not of type ${secret === null ? 'null' : typeof secret}`);
  if (secret.length < MIN_SECRET_LENGTH)
    throw invalid(`must be ${MIN_SECRET_LENGTH} or more random bytes, not ${secret.length}`);
  return createSecretKey(secret);
}

function invalid(problem: string): RingstackError {
  return new RingstackError('ERR_INVALID_OPTION', `secret ${problem}`);
}
