/** From TLS secrets to packet protection keys (RFC 9001 §5). */
import { createCipheriv } from 'node:crypto';
import { concat, EMPTY } from '../common/bytes.ts';
import type { CipherSuiteName, CryptoProvider, HeaderCipher, PayloadCipher } from './provider.ts';
import { CHACHA20, CIPHER_SUITES, expandLabel, extract, IV_LENGTH } from './suites.ts';

export const INITIAL_SUITE: CipherSuiteName = 'TLS_AES_128_GCM_SHA256';

const INITIAL_SALT = Buffer.from('38762cf7f55934b34d179ae6a4c80cadccbb7f0a', 'hex');
const RETRY_KEY = Buffer.from('be0c690b9f66575a1d766b54e368c84e', 'hex');
const RETRY_NONCE = Buffer.from('461599d35d632bf2239825bb', 'hex');

/** RFC 9001 §5.2: both secrets come from the destination ID of the client's Initial. */
export function initialSecrets(destinationId: Uint8Array): { client: Uint8Array; server: Uint8Array } {
  const { hash } = CIPHER_SUITES[INITIAL_SUITE];
  const secret = extract(hash, destinationId, INITIAL_SALT);
  return { client: expandLabel(hash, secret, 'client in'), server: expandLabel(hash, secret, 'server in') };
}

export function payloadCipherFor(
  provider: CryptoProvider,
  suite: CipherSuiteName,
  secret: Uint8Array,
): PayloadCipher {
  const { hash, keyLength } = CIPHER_SUITES[suite];
  const key = expandLabel(hash, secret, 'quic key', EMPTY, keyLength);
  return provider.payloadCipher(suite, key, expandLabel(hash, secret, 'quic iv', EMPTY, IV_LENGTH));
}

export function headerCipherFor(
  provider: CryptoProvider,
  suite: CipherSuiteName,
  secret: Uint8Array,
): HeaderCipher {
  const { hash, keyLength } = CIPHER_SUITES[suite];
  return provider.headerCipher(suite, expandLabel(hash, secret, 'quic hp', EMPTY, keyLength));
}

/** The secret after a key update (RFC 9001 §6.1). */
export function nextSecret(suite: CipherSuiteName, secret: Uint8Array): Uint8Array {
  return expandLabel(CIPHER_SUITES[suite].hash, secret, 'quic ku');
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
): Uint8Array {
  const cipher = createCipheriv('aes-128-gcm', RETRY_KEY, RETRY_NONCE);
  cipher.setAAD(
    concat([Uint8Array.of(originalDestinationId.length), originalDestinationId, retryWithoutTag]),
  );
  cipher.final();
  return new Uint8Array(cipher.getAuthTag());
}
