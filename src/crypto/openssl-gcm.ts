/** AES-GCM by OpenSSL's provider code: two calls a packet (three after 3.0), where EVP needs up to five. */
import type { DirectGcm, GcmContexts } from '../../shim/libcrypto.ts';
import { NativeCipher, nativeFailure, Scratch } from './native.ts';
import { checkPacket, Nonces } from './packet.ts';
import { type PayloadCipher, TAG_LENGTH } from './provider.ts';
import { IV_LENGTH } from './suites.ts';

/** The memory through which every key talks to the library. */
class Workspace {
  readonly nonce = new Scratch(16);
  readonly written = new Scratch(8);
  readonly key = new Scratch(32);
}

class DirectGcmCipher extends NativeCipher implements PayloadCipher {
  readonly #gcm: DirectGcm;
  readonly #workspace: Workspace;
  readonly #nonces: Nonces;
  /** The direction that the context is set to. In QUIC it changes once at most. */
  #sealing = true;

  constructor(gcm: DirectGcm, contexts: GcmContexts, workspace: Workspace, key: Uint8Array, nonces: Nonces) {
    const context = contexts.create(0);
    if (context === 0) throw nativeFailure('set up a key');
    super(context, contexts.free);
    this.#gcm = gcm;
    this.#workspace = workspace;
    this.#nonces = nonces;
    if (workspace.key.lend(key, (at) => gcm.initToSeal(context, at, key.length, 0, 0, 0)) !== 1)
      throw nativeFailure('set up a key');
  }

  seal(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain = bytes,
    plainAt = payloadStart,
  ): void {
    if (!this.#run(true, bytes, start, payloadStart, payloadEnd, packetNumber, plain, plainAt))
      throw nativeFailure('seal a packet');
  }

  open(
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain = bytes,
    plainAt = payloadStart,
  ): boolean {
    return this.#run(false, bytes, start, payloadStart, payloadEnd, packetNumber, plain, plainAt);
  }

  #run(
    sealing: boolean,
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain: Uint8Array,
    plainAt: number,
  ): boolean {
    checkPacket(bytes, start, payloadStart, payloadEnd, plain, plainAt);
    const gcm = this.#gcm;
    const { nonce } = this.#workspace;
    const context = this.state;
    const base = this.addressOf(bytes);
    const payload = base + payloadStart;
    const text = this.plainAddressOf(plain) + plainAt;
    let headerLength = payloadStart - start;
    this.#nonces.write(nonce.bytes, packetNumber);

    if (gcm.setNonce && sealing === this.#sealing) {
      gcm.setNonce(context, nonce.address, IV_LENGTH);
    } else {
      this.#begin(sealing, base + start, headerLength);
      headerLength = 0;
    }
    const length = payloadEnd - payloadStart;
    return (
      gcm.finish(
        context,
        base + start,
        headerLength,
        sealing ? text : payload,
        length,
        sealing ? payload : text,
        payload + length,
        TAG_LENGTH,
      ) === 1
    );
  }

  /** Sets the direction and the nonce, and takes in the header. */
  #begin(sealing: boolean, header: number, length: number): void {
    const { initToSeal, initToOpen, update } = this.#gcm;
    const { nonce, written } = this.#workspace;
    const begun =
      (sealing ? initToSeal : initToOpen)(this.state, 0, 0, nonce.address, IV_LENGTH, 0) === 1 &&
      update(this.state, 0, written.address, length, header, length) === 1;
    if (!begun) throw nativeFailure('take in a header');
    this.#sealing = sealing;
  }
}

export function directGcmCiphers(gcm: DirectGcm): (key: Uint8Array, iv: Uint8Array) => PayloadCipher {
  const workspace = new Workspace();
  return (key, iv) =>
    new DirectGcmCipher(gcm, key.length === 16 ? gcm.aes128 : gcm.aes256, workspace, key, new Nonces(iv));
}
