/** A native provider is used only after it has agreed with node:crypto on this machine. */
import { type CipherGCMTypes, createCipheriv } from 'node:crypto';
import { concat, copyOf, equalBytes } from '../common/bytes.ts';
import { toError } from '../common/errors.ts';
import { nobleProvider } from './noble.ts';
import { MASK_LENGTH, Nonces } from './packet.ts';
import { type CipherSuiteName, type CryptoProvider, SAMPLE_LENGTH, TAG_LENGTH } from './provider.ts';
import { CHACHA20, CIPHER_SUITES, type CipherSuite, IV_LENGTH } from './suites.ts';

const HEADER_LENGTH = 13;
/** Long enough for the widest vector loop, with a ragged tail. */
const PAYLOAD_END = HEADER_LENGTH + 1031;
const PACKET_NUMBER = 2 ** 40 + 7;

const pattern = (length: number): Uint8Array => new Uint8Array(length).map((_, i) => i * 37 + length);
const PACKET = pattern(PAYLOAD_END + TAG_LENGTH);

/** A sealed packet, what opening it gives, the verdicts on it and on a forgery, and a header mask. */
function exercise(provider: CryptoProvider, { name, keyLength }: CipherSuite): Uint8Array[] {
  const payloads = provider.payloadCipher(name, pattern(keyLength), pattern(IV_LENGTH));
  const sealed = copyOf(PACKET);
  payloads.seal(sealed, 0, HEADER_LENGTH, PAYLOAD_END, PACKET_NUMBER);
  const forged = payloads.open(copyOf(sealed), 0, HEADER_LENGTH, PAYLOAD_END, PACKET_NUMBER + 1);
  const opened = copyOf(sealed);
  const genuine = payloads.open(opened, 0, HEADER_LENGTH, PAYLOAD_END, PACKET_NUMBER);
  payloads.dispose();

  const headers = provider.headerCipher(name, pattern(keyLength));
  const sample = pattern(SAMPLE_LENGTH);
  headers.samplesToMasks(sample, 1);
  headers.dispose();
  return [
    sealed,
    opened.subarray(0, PAYLOAD_END),
    Uint8Array.of(Number(genuine), Number(forged)),
    sample.subarray(0, MASK_LENGTH),
  ];
}

/** The same by node:crypto, which unlike `noble` takes no time to warm up. */
function reference({ name, keyLength }: CipherSuite): Uint8Array[] {
  const [key, sample] = [pattern(keyLength), pattern(SAMPLE_LENGTH)];
  const nonce = new Uint8Array(IV_LENGTH);
  new Nonces(pattern(IV_LENGTH)).write(nonce, PACKET_NUMBER);
  const aes = `aes-${8 * keyLength}`;
  const header = PACKET.subarray(0, HEADER_LENGTH);
  const cipher = createCipheriv(
    (name === CHACHA20 ? 'chacha20-poly1305' : `${aes}-gcm`) as CipherGCMTypes,
    key,
    nonce,
  );
  const payload = cipher.setAAD(header).update(PACKET.subarray(HEADER_LENGTH, PAYLOAD_END));
  const sealed = concat([header, payload, cipher.final(), cipher.getAuthTag()]);
  const mask =
    name === CHACHA20
      ? createCipheriv('chacha20', key, sample).update(new Uint8Array(MASK_LENGTH))
      : createCipheriv(`${aes}-ecb`, key, null).update(sample);
  return [sealed, PACKET.subarray(0, PAYLOAD_END), Uint8Array.of(1, 0), mask.subarray(0, MASK_LENGTH)];
}

function checkSuite(provider: CryptoProvider, suite: CipherSuite): void {
  const expected = reference(suite);
  if (!exercise(provider, suite).every((result, i) => equalBytes(result, expected[i])))
    throw new Error(`its ${suite.name} differs from the reference.`);
}

/** Returns `provider`, or throws. */
export function selfTested(provider: CryptoProvider, suites = Object.values(CIPHER_SUITES)): CryptoProvider {
  for (const suite of suites) checkSuite(provider, suite);
  return provider;
}

/**
 * Joins the ways into one library, fastest first: each suite takes the first that passes. A suite that none
 * passes is left to `noble`, with a warning. Throws if that is all of them.
 */
export function bestOf(ways: readonly CryptoProvider[]): CryptoProvider {
  const { name } = ways[0];
  const chosen = new Map<CipherSuiteName, CryptoProvider>();
  const failures = new Map<CipherSuiteName, Error>();
  for (const suite of Object.values(CIPHER_SUITES)) {
    for (const way of ways) {
      try {
        checkSuite(way, suite);
        chosen.set(suite.name, way);
        failures.delete(suite.name);
        break;
      } catch (thrown) {
        failures.set(suite.name, toError(thrown));
      }
    }
  }
  if (chosen.size === 0) throw [...failures.values()][0];
  for (const [suite, { message }] of failures)
    process.emitWarning(`the ${name} crypto provider leaves ${suite} to noble, which is slower: ${message}`);
  const wayFor = (suite: CipherSuiteName): CryptoProvider => chosen.get(suite) ?? nobleProvider;
  return {
    name,
    payloadCipher: (suite, key, iv) => wayFor(suite).payloadCipher(suite, key, iv),
    headerCipher: (suite, key) => wayFor(suite).headerCipher(suite, key),
  };
}
