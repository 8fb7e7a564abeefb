/** A native provider is used only after it has agreed with `noble` on this machine. */
import { lazy } from '../../shim/ffi.ts';
import { copyOf, equalBytes } from '../common/bytes.ts';
import { toError } from '../common/errors.ts';
import { nobleProvider } from './noble.ts';
import { MASK_LENGTH } from './packet.ts';
import { type CipherSuiteName, type CryptoProvider, SAMPLE_LENGTH, TAG_LENGTH } from './provider.ts';
import { CIPHER_SUITES, type CipherSuite, IV_LENGTH } from './suites.ts';

const HEADER_LENGTH = 13;
/** Long enough for the widest vector loop, with a ragged tail. */
const PAYLOAD_END = HEADER_LENGTH + 1031;
const PACKET_NUMBER = 2 ** 40 + 7;

const pattern = (length: number): Uint8Array => new Uint8Array(length).map((_, i) => i * 37 + length);

/** A sealed packet, what opening it gives, the verdicts on it and on a forgery, and a header mask. */
function exercise(provider: CryptoProvider, { name, keyLength }: CipherSuite): Uint8Array[] {
  const payloads = provider.payloadCipher(name, pattern(keyLength), pattern(IV_LENGTH));
  const sealed = pattern(PAYLOAD_END + TAG_LENGTH);
  payloads.seal(sealed, 0, HEADER_LENGTH, PAYLOAD_END, PACKET_NUMBER);
  const forged = payloads.open(copyOf(sealed), 0, HEADER_LENGTH, PAYLOAD_END, PACKET_NUMBER + 1);
  const opened = copyOf(sealed);
  const genuine = payloads.open(opened, 0, HEADER_LENGTH, PAYLOAD_END, PACKET_NUMBER);
  payloads.dispose();

  const headers = provider.headerCipher(name, pattern(keyLength));
  const sample = pattern(SAMPLE_LENGTH);
  headers.samplesToMasks(sample, 1);
  headers.dispose();
  return [sealed, opened, Uint8Array.of(Number(genuine), Number(forged)), sample.subarray(0, MASK_LENGTH)];
}

const references = lazy(
  () => new Map(Object.values(CIPHER_SUITES).map((suite) => [suite, exercise(nobleProvider, suite)])),
);

function checkSuite(provider: CryptoProvider, suite: CipherSuite): void {
  const expected = references().get(suite)!;
  if (!exercise(provider, suite).every((result, i) => equalBytes(result, expected[i])))
    throw new Error(`its ${suite.name} differs from the reference.`);
}

/** Returns `provider`, or throws. */
export function selfTested(provider: CryptoProvider): CryptoProvider {
  for (const suite of Object.values(CIPHER_SUITES)) checkSuite(provider, suite);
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
