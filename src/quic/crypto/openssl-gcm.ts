/** AES-GCM by OpenSSL's mode functions: four calls a packet, and none of EVP's look-ups by name. */
import type { DirectGcm } from '../../../shim/libcrypto.ts';
import { NativeCipher, nativeFailure, Scratch } from './native.ts';
import { checkPacket, Nonces } from './packet.ts';
import { type PayloadCipher, TAG_LENGTH } from './provider.ts';
import { IV_LENGTH } from './suites.ts';

class DirectGcmCipher extends NativeCipher implements PayloadCipher {
  readonly #gcm: DirectGcm;
  readonly #nonce: Scratch;
  readonly #nonces: Nonces;

  constructor(gcm: DirectGcm, nonce: Scratch, nonces: Nonces, context: number, free: () => void) {
    super(context, free);
    this.#gcm = gcm;
    this.#nonce = nonce;
    this.#nonces = nonces;
  }

  seal(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
  ): void {
    const gcm = this.#gcm;
    const payload = this.#begin(bytes, start, payloadStart, payloadEnd, packetNumber);
    const length = payloadEnd - payloadStart;
    if (gcm.encrypt(this.state, payload, payload, length, gcm.counterMode) !== 0)
      throw nativeFailure('seal a packet');
    gcm.writeTag(this.state, payload + length, TAG_LENGTH);
  }

  open(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
  ): boolean {
    const gcm = this.#gcm;
    const payload = this.#begin(bytes, start, payloadStart, payloadEnd, packetNumber);
    const length = payloadEnd - payloadStart;
    return (
      gcm.decrypt(this.state, payload, payload, length, gcm.counterMode) === 0 &&
      gcm.checkTag(this.state, payload + length, TAG_LENGTH) === 0
    );
  }

  /** Takes in the nonce and the header, and returns the payload's address. */
  #begin(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
  ): number {
    checkPacket(bytes, start, payloadStart, payloadEnd);
    const context = this.state;
    const base = this.addressOf(bytes);
    this.#nonces.write(this.#nonce.bytes, packetNumber);
    this.#gcm.setNonce(context, this.#nonce.address, IV_LENGTH);
    if (this.#gcm.associate(context, base + start, payloadStart - start) !== 0)
      throw nativeFailure('take in a header');
    return base + payloadStart;
  }
}

export function directGcmCiphers(gcm: DirectGcm): (key: Uint8Array, iv: Uint8Array) => PayloadCipher {
  const nonce = new Scratch(IV_LENGTH);
  const keyCopy = new Scratch(32);
  return (key, iv) => {
    const nonces = new Nonces(iv);
    const [context, free] = keyCopy.lend(key, (at) => gcm.create(at, 8 * key.length));
    if (context !== 0) return new DirectGcmCipher(gcm, nonce, nonces, context, free);
    free();
    throw nativeFailure('set up a key');
  };
}
