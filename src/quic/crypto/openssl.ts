/** Packet protection by Node's own OpenSSL. */
import { getFips } from 'node:crypto';
import { directGcm } from '../../../shim/libcrypto.ts';
import { loadEvpProvider } from './openssl-evp.ts';
import { directGcmCiphers } from './openssl-gcm.ts';
import { checkKey } from './packet.ts';
import type { CryptoProvider } from './provider.ts';
import { CHACHA20 } from './suites.ts';

/**
 * With OpenSSL 3.0, going round EVP saves a quarter of a full packet's time. Later releases have wider
 * AES code that only EVP reaches, and in FIPS mode only EVP is approved.
 */
export function loadOpensslProvider(): CryptoProvider {
  const evp = loadEvpProvider();
  const gcm = process.versions.openssl.startsWith('3.0.') && !getFips() ? directGcm() : undefined;
  if (!gcm) return evp;
  const gcmCipher = directGcmCiphers(gcm);
  return {
    ...evp,
    payloadCipher(suite, key, iv) {
      checkKey(suite, key);
      return suite === CHACHA20 ? evp.payloadCipher(suite, key, iv) : gcmCipher(key, iv);
    },
  };
}
