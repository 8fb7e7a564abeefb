import { wipe } from '../../common/bytes.ts';
import {
  advanceSecret,
  aeadLimits,
  headerCipherFor,
  initialSecrets,
  payloadCipherFor,
} from '../../crypto/keys.ts';
import type { CipherSuiteName, CryptoProvider, HeaderCipher, PayloadCipher } from '../../crypto/provider.ts';
import { KEY_PHASE } from '../wire/header.ts';

/** The keys of one packet space, in both directions, and their updates (RFC 9001 §5, §6). */
export class PacketKeys {
  readonly version: number;
  readonly readHeader: HeaderCipher;
  readonly writeHeader: HeaderCipher;
  readonly limits: { readonly confidentiality: number; readonly integrity: number };
  read: PayloadCipher;
  write: PayloadCipher;
  /** The Key Phase bit, in its place in the first byte. */
  phase = 0;
  updates = 0;
  /** Our first packet number under the current keys. */
  firstSent = 0;

  readonly #provider: CryptoProvider;
  readonly #suite: CipherSuiteName;
  readonly #readSecret: Uint8Array;
  readonly #writeSecret: Uint8Array;
  #previousRead: PayloadCipher | undefined;
  #nextRead: PayloadCipher | undefined;
  #lowestReceived = Infinity;

  /** It takes the secrets over: an update overwrites them, and `dispose` wipes them. */
  constructor(
    provider: CryptoProvider,
    suite: CipherSuiteName,
    readSecret: Uint8Array,
    writeSecret: Uint8Array,
    version: number,
  ) {
    this.version = version;
    this.#provider = provider;
    this.#suite = suite;
    this.#readSecret = readSecret;
    this.#writeSecret = writeSecret;
    this.limits = aeadLimits(suite);
    this.readHeader = headerCipherFor(provider, suite, readSecret, version);
    this.writeHeader = headerCipherFor(provider, suite, writeSecret, version);
    this.read = payloadCipherFor(provider, suite, readSecret, version);
    this.write = payloadCipherFor(provider, suite, writeSecret, version);
  }

  /** §5.2 */
  static initial(
    provider: CryptoProvider,
    destinationId: Uint8Array,
    isServer: boolean,
    version: number,
  ): PacketKeys {
    const { client, server } = initialSecrets(destinationId, version);
    const [read, write] = isServer ? [client, server] : [server, client];
    return new PacketKeys(provider, 'TLS_AES_128_GCM_SHA256', read, write, version);
  }

  /** §6.3: the next read key is made ahead of need, so that trying it takes no longer than any other. */
  prepareUpdate(): void {
    advanceSecret(this.#suite, this.#readSecret, this.version);
    this.#nextRead = payloadCipherFor(this.#provider, this.#suite, this.#readSecret, this.version);
  }

  /** §6.5: the other phase is the previous one for an older packet, and the next one for a newer. */
  readerFor(phase: number, number: number): PayloadCipher {
    if (phase === this.phase) return this.read;
    return this.#previousRead && number < this.#lowestReceived ? this.#previousRead : this.#nextRead!;
  }

  /** Commits to what an authentic 1-RTT packet shows. Returns true if it is the first of its phase. */
  onOpened(cipher: PayloadCipher, number: number, nextToSend: number): boolean {
    if (cipher === this.#nextRead) this.update(nextToSend);
    if (cipher !== this.read || number >= this.#lowestReceived) return false;
    const isFirst = this.#lowestReceived === Infinity;
    this.#lowestReceived = number;
    return isFirst && this.updates > 0;
  }

  /** §6.1, §6.5: the peer has acknowledged this phase, and has had time to make its next keys. */
  mayUpdate(largestAcked: number): boolean {
    return largestAcked >= this.firstSent && !this.#previousRead;
  }

  update(nextToSend: number): void {
    this.discardPrevious();
    this.#previousRead = this.read;
    this.read = this.#nextRead!;
    this.prepareUpdate();
    this.write.dispose();
    advanceSecret(this.#suite, this.#writeSecret, this.version);
    this.write = payloadCipherFor(this.#provider, this.#suite, this.#writeSecret, this.version);
    this.phase ^= KEY_PHASE;
    this.updates++;
    this.firstSent = nextToSend;
    this.#lowestReceived = Infinity;
  }

  discardPrevious(): void {
    this.#previousRead?.dispose();
    this.#previousRead = undefined;
  }

  dispose(): void {
    this.discardPrevious();
    this.readHeader.dispose();
    this.writeHeader.dispose();
    this.read.dispose();
    this.write.dispose();
    this.#nextRead?.dispose();
    wipe(this.#readSecret);
    wipe(this.#writeSecret);
  }
}
