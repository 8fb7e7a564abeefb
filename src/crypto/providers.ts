/** Chooses who protects packets. */
import { getFips } from 'node:crypto';
import { lazy } from '../common/runtime.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { SHA256, SHA384 } from './hashes.ts';
import { loadIpsecMbProvider } from './ipsec-mb.ts';
import { nobleProvider } from './noble.ts';
import { opensslHash } from './openssl-hash.ts';
import { loadOpensslProvider } from './openssl.ts';
import type { CryptoProvider, CryptoProviderName } from './provider.ts';
import { selfTested } from './self-test.ts';
import { CHACHA20, CIPHER_SUITES } from './suites.ts';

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
    const provider = loadOpensslProvider();
    // Where these cannot be had, node:crypto gives the same results. In FIPS mode the choice is left to it.
    if (!getFips())
      for (const hash of [SHA256, SHA384]) attempt(() => (hash.functions = opensslHash(hash)))();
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

/** FIPS mode governs Node's OpenSSL alone, so there it goes before a faster library. */
function preferredProvider(): CryptoProviderName {
  return getFips() && works('openssl') ? 'openssl' : availableProviders()[0];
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
