/** What the providers that call native code share: addresses, and the lifetime of a key's memory. */
import { addressOf } from '../../shim/ffi.ts';
import { EMPTY } from '../common/bytes.ts';
import { RingstackError } from '../common/errors.ts';
import { disposedError } from './provider.ts';

const addresses = new WeakMap<Uint8Array, number>();

function lookUp(bytes: Uint8Array): number {
  let address = addresses.get(bytes);
  if (address === undefined) addresses.set(bytes, (address = addressOf(bytes)));
  return address;
}

/** Frees what a connection that was dropped without being closed has left. */
const finalizers = new FinalizationRegistry<() => void>((release) => release());

export function nativeFailure(action: string): RingstackError {
  return new RingstackError('ERR_CRYPTO_FAILED', `the crypto library could not ${action}`);
}

/** A cipher whose state lives in native memory. */
export class NativeCipher {
  #state: number;
  readonly #release: () => void;
  #bytes = EMPTY;
  #address = 0;
  #plain = EMPTY;
  #plainAddress = 0;

  constructor(state: number, free: (state: number) => void) {
    this.#state = state;
    this.#release = free.bind(undefined, state);
    finalizers.register(this, this.#release, this);
  }

  protected get state(): number {
    if (this.#state === 0) throw disposedError();
    return this.#state;
  }

  /** A key nearly always works on the same array, so this is one comparison. */
  protected addressOf(bytes: Uint8Array): number {
    if (bytes !== this.#bytes) this.#address = lookUp((this.#bytes = bytes));
    return this.#address;
  }

  protected plainAddressOf(plain: Uint8Array): number {
    if (plain !== this.#plain) this.#plainAddress = lookUp((this.#plain = plain));
    return this.#plainAddress;
  }

  dispose(): void {
    if (this.#state === 0) return;
    this.#state = 0;
    finalizers.unregister(this);
    this.#release();
  }
}

/** A few bytes at a known address, for arguments and results. Calls are synchronous, so keys share them. */
export class Scratch {
  readonly bytes: Uint8Array;
  readonly address: number;

  constructor(length: number) {
    this.bytes = new Uint8Array(new ArrayBuffer(length));
    this.address = addressOf(this.bytes);
  }

  /** Gives `use` the address of a copy of `secret`, and wipes the copy afterwards. */
  withCopy<T>(secret: Uint8Array, use: (address: number) => T): T {
    this.bytes.set(secret);
    try {
      return use(this.address);
    } finally {
      this.bytes.fill(0);
    }
  }
}
