/** Chooses who protects packets. A native provider is used only after it has agreed with node:crypto here. */
import { type CipherGCMTypes, createCipheriv, getFips } from 'node:crypto';
import { installedIpsecMb } from '../../shim/ipsec-mb.ts';
import { concat, copyOf } from '../common/bytes.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { lazy, OTHER_RUNTIME } from '../common/runtime.ts';
import { loadIpsecMbProvider } from './ipsec-mb.ts';
import { nobleProvider } from './noble.ts';
import { opensslHash } from './openssl-hash.ts';
import { opensslEcdsa, opensslX25519 } from './openssl-public-key.ts';
import { opensslProviders } from './openssl.ts';
import {
  type CipherSuiteName,
  type CryptoProvider,
  type CryptoProviderName,
  MASK_LENGTH,
  Nonces,
  SAMPLE_LENGTH,
  TAG_LENGTH,
} from './provider.ts';
import { publicKeyFunctions } from './public-key.ts';
import { CHACHA20, CIPHER_SUITES, type CipherSuite, IV_LENGTH, SHA256, SHA384 } from './suites.ts';

const AES_SUITES = Object.values(CIPHER_SUITES).filter(({ name }) => name !== CHACHA20);

/** Tries `load` once, and remembers its result or why there is none. */
function attempt<T>(load: () => T): () => T | Error {
  return lazy(() => {
    try {
      return load();
    } catch (thrown) {
      return toError(thrown);
    }
  });
}

/** Fastest first. */
const PROVIDERS: Record<CryptoProviderName, () => CryptoProvider | Error> = {
  'ipsec-mb': attempt(() =>
    selfTested(loadIpsecMbProvider(selectProvider(works('openssl') ? 'openssl' : 'noble')), AES_SUITES),
  ),
  openssl: attempt(() => {
    const provider = bestOf(opensslProviders());
    // Where these cannot be had, node:crypto gives the same results. In FIPS mode the choice is left to it.
    if (!getFips()) {
      for (const hash of [SHA256, SHA384]) attempt(() => (hash.functions = opensslHash(hash)))();
      attempt(() =>
        Object.assign(publicKeyFunctions, { generateX25519: opensslX25519(), ecdsaSigner: opensslEcdsa() }),
      )();
    }
    return provider;
  }),
  noble: () => nobleProvider,
};
const NAMES = Object.keys(PROVIDERS) as CryptoProviderName[];

function works(name: CryptoProviderName): boolean {
  return !(PROVIDERS[name]() instanceof Error);
}

/** The providers that work on this machine, fastest first. */
export function availableProviders(): CryptoProviderName[] {
  return NAMES.filter(works);
}

/** Why libipsec-mb cannot be used, if it is installed. */
export function ipsecMbFailure(): string | undefined {
  const provider = PROVIDERS['ipsec-mb']();
  return provider instanceof Error && !OTHER_RUNTIME && installedIpsecMb() ? provider.message : undefined;
}

const fastestProvider = lazy((): CryptoProviderName => {
  const [name, failure] = [NAMES.find(works)!, ipsecMbFailure()];
  if (failure)
    process.emitWarning(`${name} encrypts the packets, because ${failure}`, {
      code: 'RINGSTACK_CRYPTO_FALLBACK',
    });
  return name;
});

/** FIPS mode governs Node's OpenSSL alone, so there it goes before a faster library. */
function preferredProvider(): CryptoProviderName {
  return getFips() && works('openssl') ? 'openssl' : fastestProvider();
}

/** A provider that is asked for by name is never replaced by another. */
export function selectProvider(name: CryptoProviderName | 'auto' = 'auto'): CryptoProvider {
  if (name === 'auto') return selectProvider(preferredProvider());
  if (!NAMES.includes(name)) {
    throw new RingstackError(
      'ERR_CRYPTO_PROVIDER_UNKNOWN',
      `there is no crypto provider "${name}". Use auto, ${NAMES.join(', ')}.`,
    );
  }
  const provider = PROVIDERS[name]();
  if (!(provider instanceof Error)) return provider;
  throw new RingstackError(
    'ERR_CRYPTO_PROVIDER_UNAVAILABLE',
    `the ${name} crypto provider is unavailable: ${provider.message}`,
    { cause: provider },
  );
}

/** The packet of the self-test. */
const HEADER_LENGTH = 13;
/** Long enough for the widest vector loop, with a ragged tail. */
const PAYLOAD_END = HEADER_LENGTH + 1031;
const PACKET_NUMBER = 2 ** 40 + 7;

/** Node fills and compares these, because a loop of ours would be slow in a new process. */
const pattern = (length: number): Uint8Array =>
  new Uint8Array(Buffer.alloc(length, `${length} bytes for the self-test`));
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
  if (!exercise(provider, suite).every((result, i) => Buffer.compare(result, expected[i]) === 0))
    throw new Error(`its ${suite.name} differs from the reference.`);
}

/** Returns `provider`, or throws. */
export function selfTested(provider: CryptoProvider, suites = Object.values(CIPHER_SUITES)): CryptoProvider {
  for (const suite of suites) checkSuite(provider, suite);
  return provider;
}

/**
 * Joins one library's providers, fastest first: each suite takes the first that passes. A suite that none
 * passes is left to `noble`, with a warning. Throws if that is all of them.
 */
export function bestOf(candidates: readonly CryptoProvider[]): CryptoProvider {
  const { name } = candidates[0];
  const chosen = new Map<CipherSuiteName, CryptoProvider>();
  const failures = new Map<CipherSuiteName, Error>();
  for (const suite of Object.values(CIPHER_SUITES)) {
    for (const candidate of candidates) {
      try {
        checkSuite(candidate, suite);
        chosen.set(suite.name, candidate);
        failures.delete(suite.name);
        break;
      } catch (thrown) {
        failures.set(suite.name, toError(thrown));
      }
    }
  }
  if (chosen.size === 0) throw [...failures.values()][0];
  for (const [suite, { message }] of failures)
    process.emitWarning(`the ${name} crypto provider leaves ${suite} to noble, which is slower: ${message}`, {
      code: 'RINGSTACK_CRYPTO_FALLBACK',
    });
  const chosenFor = (suite: CipherSuiteName): CryptoProvider => chosen.get(suite) ?? nobleProvider;
  return {
    name,
    payloadCipher: (suite, key, iv) => chosenFor(suite).payloadCipher(suite, key, iv),
    headerCipher: (suite, key) => chosenFor(suite).headerCipher(suite, key),
  };
}
