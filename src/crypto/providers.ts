/** Chooses who protects packets. */
import { lazy } from '../../shim/ffi.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { loadIpsecMbProvider } from './ipsec-mb.ts';
import { nobleProvider } from './noble.ts';
import { loadOpensslProvider } from './openssl.ts';
import type { CryptoProvider, CryptoProviderName } from './provider.ts';
import { selfTested } from './self-test.ts';

/** Tries `load` once, and remembers the provider or why there is none. */
function attempt(load: () => CryptoProvider): () => CryptoProvider | Error {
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
    selfTested(loadIpsecMbProvider(selectProvider(works('openssl') ? 'openssl' : 'noble'))),
  ),
  openssl: attempt(loadOpensslProvider),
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

/** `auto` takes the fastest that works. One asked for by name is never replaced by another. */
export function selectProvider(name: CryptoProviderName | 'auto' = 'auto'): CryptoProvider {
  if (name === 'auto') return selectProvider(availableProviders()[0]);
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
