/** Packet protection by Node's own OpenSSL. */
import { getFips } from 'node:crypto';
import { directGcm } from '../../shim/libcrypto.ts';
import { loadEvpProvider } from './openssl-evp.ts';
import { directGcmCiphers } from './openssl-gcm.ts';
import { checkKey } from './packet.ts';
import type { CryptoProvider } from './provider.ts';
import { bestOf } from './self-test.ts';
import { CHACHA20 } from './suites.ts';

/** AES-GCM goes round EVP where it can, but never in FIPS mode, where only EVP reaches the approved code. */
export function loadOpensslProvider(gcm = getFips() ? undefined : directGcm()): CryptoProvider {
  const evp = loadEvpProvider();
  if (!gcm) return bestOf([evp]);
  const gcmCipher = directGcmCiphers(gcm);
  const direct: CryptoProvider = {
    ...evp,
    payloadCipher(suite, key, iv) {
      checkKey(suite, key);
      return suite === CHACHA20 ? evp.payloadCipher(suite, key, iv) : gcmCipher(key, iv);
    },
  };
  return bestOf([direct, evp]);
}
