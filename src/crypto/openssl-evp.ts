/** Every cipher by OpenSSL's EVP interface, with one context for each key. */
import { type Libcrypto, libcrypto, tagParameter } from '../../shim/libcrypto.ts';
import { NativeCipher, nativeFailure, Scratch } from './native.ts';
import { checkKey, checkPacket, checkSamples, MASK_LENGTH, Nonces } from './packet.ts';
import {
  type CipherSuiteName,
  type CryptoProvider,
  type HeaderCipher,
  type PayloadCipher,
  SAMPLE_LENGTH,
  TAG_LENGTH,
} from './provider.ts';
import { CHACHA20, IV_LENGTH } from './suites.ts';

const CIPHER_NAMES: Record<CipherSuiteName, { payload: string; header: string }> = {
  TLS_AES_128_GCM_SHA256: { payload: 'AES-128-GCM', header: 'AES-128-ECB' },
  TLS_AES_256_GCM_SHA384: { payload: 'AES-256-GCM', header: 'AES-256-ECB' },
  TLS_CHACHA20_POLY1305_SHA256: { payload: 'ChaCha20-Poly1305', header: 'ChaCha20' },
};

const ENCRYPT = 1;
const DECRYPT = 0;

/** The library, and the memory through which every key talks to it. */
class Evp {
  readonly calls: Libcrypto = libcrypto();
  readonly nonce = new Scratch(IV_LENGTH);
  readonly tag = new Scratch(TAG_LENGTH);
  readonly tagParameter = tagParameter(this.tag.address, TAG_LENGTH);
  readonly written = new Scratch(4);
  readonly zeros = new Scratch(MASK_LENGTH);
  readonly #key = new Scratch(32);
  readonly #ciphers = new Map<string, number>();

  newContext(name: string, key: Uint8Array): number {
    const { fetchCipher, newContext, init, freeContext } = this.calls;
    const cipher = this.#ciphers.get(name) ?? fetchCipher(0, name, 0);
    if (cipher === 0) throw nativeFailure(`find ${name}`);
    this.#ciphers.set(name, cipher);
    const context = newContext();
    if (context !== 0 && this.#key.lend(key, (at) => init(context, cipher, at, 0, ENCRYPT, 0)) === 1)
      return context;
    freeContext(context);
    throw nativeFailure(`set up ${name}`);
  }
}

class EvpPayloadCipher extends NativeCipher implements PayloadCipher {
  readonly #evp: Evp;
  readonly #nonces: Nonces;

  constructor(evp: Evp, context: number, nonces: Nonces) {
    super(context, evp.calls.freeContext);
    this.#evp = evp;
    this.#nonces = nonces;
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
    const { calls, tag, tagParameter } = this.#evp;
    const sealed = this.#run(
      ENCRYPT,
      0,
      bytes,
      start,
      payloadStart,
      payloadEnd,
      packetNumber,
      plain,
      plainAt,
    );
    if (!sealed || calls.getParameters(this.state, tagParameter) !== 1) throw nativeFailure('seal a packet');
    bytes.set(tag.bytes, payloadEnd);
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
    const { tag, tagParameter } = this.#evp;
    // The expected tag rides along with the nonce, which saves a call.
    for (let i = 0; i < TAG_LENGTH; i++) tag.bytes[i] = bytes[payloadEnd + i];
    return this.#run(
      DECRYPT,
      tagParameter,
      bytes,
      start,
      payloadStart,
      payloadEnd,
      packetNumber,
      plain,
      plainAt,
    );
  }

  #run(
    direction: 0 | 1,
    parameters: number,
    bytes: Uint8Array,
    start: number,
    payloadStart: number,
    payloadEnd: number,
    packetNumber: number,
    plain: Uint8Array,
    plainAt: number,
  ): boolean {
    checkPacket(bytes, start, payloadStart, payloadEnd, plain, plainAt);
    const { calls, nonce, written } = this.#evp;
    const context = this.state;
    const base = this.addressOf(bytes);
    const payload = base + payloadStart;
    const text = this.plainAddressOf(plain) + plainAt;
    const input = direction === ENCRYPT ? text : payload;
    const output = direction === ENCRYPT ? payload : text;
    this.#nonces.write(nonce.bytes, packetNumber);
    return (
      calls.init(context, 0, 0, nonce.address, direction, parameters) === 1 &&
      calls.update(context, 0, written.address, base + start, payloadStart - start) === 1 &&
      calls.update(context, output, written.address, input, payloadEnd - payloadStart) === 1 &&
      calls.final(context, output, written.address) === 1
    );
  }
}

class EvpHeaderCipher extends NativeCipher implements HeaderCipher {
  readonly #evp: Evp;
  readonly #isChacha: boolean;

  constructor(evp: Evp, context: number, isChacha: boolean) {
    super(context, evp.calls.freeContext);
    this.#evp = evp;
    this.#isChacha = isChacha;
  }

  samplesToMasks(samples: Uint8Array, count: number): void {
    checkSamples(samples, count);
    const { calls, written, zeros } = this.#evp;
    const context = this.state;
    const first = this.addressOf(samples);
    const length = count * SAMPLE_LENGTH;
    if (!this.#isChacha) {
      if (calls.update(context, first, written.address, first, length) !== 1)
        throw nativeFailure('mask a header');
      return;
    }
    // RFC 9001 §5.4.4: a sample is a counter and a nonce, which together are OpenSSL's IV.
    for (let sample = first; sample < first + length; sample += SAMPLE_LENGTH) {
      const masked =
        calls.init(context, 0, 0, sample, ENCRYPT, 0) === 1 &&
        calls.update(context, sample, written.address, zeros.address, MASK_LENGTH) === 1;
      if (!masked) throw nativeFailure('mask a header');
    }
  }
}

export function loadEvpProvider(): CryptoProvider {
  const evp = new Evp();
  return {
    name: 'openssl',
    payloadCipher(suite, key, iv) {
      checkKey(suite, key);
      const nonces = new Nonces(iv);
      return new EvpPayloadCipher(evp, evp.newContext(CIPHER_NAMES[suite].payload, key), nonces);
    },
    headerCipher(suite, key) {
      checkKey(suite, key);
      return new EvpHeaderCipher(evp, evp.newContext(CIPHER_NAMES[suite].header, key), suite === CHACHA20);
    },
  };
}
