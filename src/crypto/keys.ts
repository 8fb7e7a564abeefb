/** From TLS secrets to packet protection keys (RFC 9001 §5, RFC 9369 §3.3). */
import { createCipheriv } from 'node:crypto';
import { concat, EMPTY, wipe } from '../common/bytes.ts';
import type { CipherSuiteName, CryptoProvider, HeaderCipher, PayloadCipher } from './provider.ts';
import { CHACHA20, CIPHER_SUITES, extract, IV_LENGTH, Label } from './suites.ts';

export const INITIAL_SUITE: CipherSuiteName = 'TLS_AES_128_GCM_SHA256';

/** QUIC's versions, as they are written on the wire. */
export const VERSION_1 = 1;
export const VERSION_2 = 0x6b3343cf;

const fromHex = (text: string): Uint8Array => Buffer.from(text, 'hex');

const V1 = {
  salt: fromHex('38762cf7f55934b34d179ae6a4c80cadccbb7f0a'),
  retryKey: fromHex('be0c690b9f66575a1d766b54e368c84e'),
  retryNonce: fromHex('461599d35d632bf2239825bb'),
  key: new Label('quic key'),
  iv: new Label('quic iv'),
  headerKey: new Label('quic hp'),
  update: new Label('quic ku'),
};
const V2: typeof V1 = {
  salt: fromHex('0dede3def700a6db819381be6e269dcbf9bd2ed9'),
  retryKey: fromHex('8fb4b01b56ac48e260fbcbcead7ccc92'),
  retryNonce: fromHex('d86969bc2d7c6d9990efb04a'),
  key: new Label('quicv2 key'),
  iv: new Label('quicv2 iv'),
  headerKey: new Label('quicv2 hp'),
  update: new Label('quicv2 ku'),
};
const constantsOf = (version: number): typeof V1 => (version === VERSION_2 ? V2 : V1);

const CLIENT_INITIAL = new Label('client in');
const SERVER_INITIAL = new Label('server in');

/** A provider copies what it is given, so every key passes through these, and is then wiped. */
const keyOfLength: Record<number, Uint8Array> = { 16: new Uint8Array(16), 32: new Uint8Array(32) };
const iv = new Uint8Array(IV_LENGTH);

/** RFC 9001 §5.2: both secrets come from the destination ID of the client's Initial. */
export function initialSecrets(
  destinationId: Uint8Array,
  version = VERSION_1,
): { client: Uint8Array; server: Uint8Array } {
  const { hash } = CIPHER_SUITES[INITIAL_SUITE];
  const secret = extract(hash, destinationId, constantsOf(version).salt);
  return { client: CLIENT_INITIAL.expand(hash, secret), server: SERVER_INITIAL.expand(hash, secret) };
}

export function payloadCipherFor(
  provider: CryptoProvider,
  suite: CipherSuiteName,
  secret: Uint8Array,
  version = VERSION_1,
): PayloadCipher {
  const { hash, keyLength } = CIPHER_SUITES[suite];
  const labels = constantsOf(version);
  const key = labels.key.expand(hash, secret, EMPTY, keyOfLength[keyLength]);
  try {
    return provider.payloadCipher(suite, key, labels.iv.expand(hash, secret, EMPTY, iv));
  } finally {
    wipe(key);
    wipe(iv);
  }
}

export function headerCipherFor(
  provider: CryptoProvider,
  suite: CipherSuiteName,
  secret: Uint8Array,
  version = VERSION_1,
): HeaderCipher {
  const { hash, keyLength } = CIPHER_SUITES[suite];
  const key = constantsOf(version).headerKey.expand(hash, secret, EMPTY, keyOfLength[keyLength]);
  try {
    return provider.headerCipher(suite, key);
  } finally {
    wipe(key);
  }
}

/** Overwrites `secret` with the one that follows a key update (RFC 9001 §6.1). */
export function advanceSecret(suite: CipherSuiteName, secret: Uint8Array, version = VERSION_1): void {
  constantsOf(version).update.expand(CIPHER_SUITES[suite].hash, secret, EMPTY, secret);
}

export interface AeadLimits {
  /** How many packets one key may seal. */
  readonly confidentiality: number;
  /** How many forgeries a connection may see, over all its keys. */
  readonly integrity: number;
}

const AES_GCM_LIMITS: AeadLimits = { confidentiality: 2 ** 23, integrity: 2 ** 52 };
const CHACHA20_LIMITS: AeadLimits = { confidentiality: 2 ** 62, integrity: 2 ** 36 };

/** RFC 9001 §6.6. */
export function aeadLimits(suite: CipherSuiteName): AeadLimits {
  return suite === CHACHA20 ? CHACHA20_LIMITS : AES_GCM_LIMITS;
}

/** RFC 9001 §5.8. */
export function retryIntegrityTag(
  originalDestinationId: Uint8Array,
  retryWithoutTag: Uint8Array,
  version = VERSION_1,
): Uint8Array {
  const { retryKey, retryNonce } = constantsOf(version);
  const cipher = createCipheriv('aes-128-gcm', retryKey, retryNonce);
  cipher.setAAD(
    concat([Uint8Array.of(originalDestinationId.length), originalDestinationId, retryWithoutTag]),
  );
  cipher.final();
  return new Uint8Array(cipher.getAuthTag());
}
