/** ML-KEM-768 (FIPS 203): from node:crypto where it has it, and otherwise from @noble/post-quantum. */
import crypto, { type KeyObject } from 'node:crypto';
import { createRequire } from 'node:module';
import { packageUrl } from '../../shim/ffi.ts';
import { lazy } from '../common/runtime.ts';
import { concat } from '../common/bytes.ts';

export interface Kem {
  generate(): { publicKey: Uint8Array; decapsulate(ciphertext: Uint8Array): Uint8Array };
  /** Throws if the key fails the check of FIPS 203 §7.2. */
  encapsulate(publicKey: Uint8Array): { ciphertext: Uint8Array; sharedKey: Uint8Array };
}

/** From Node 24.7. */
interface NodeKem {
  generateKeyPairSync(type: 'ml-kem-768', options: object): { publicKey: Buffer; privateKey: KeyObject };
  encapsulate(key: KeyObject): ReturnType<Kem['encapsulate']>;
  decapsulate(key: KeyObject, ciphertext: Uint8Array): Uint8Array;
}

const NOBLE = '@noble/post-quantum/ml-kem.js';
const node = crypto as unknown as NodeKem;
/** What comes before the raw key in a SubjectPublicKeyInfo. */
const SPKI_PREFIX = Buffer.from('308204b2300b0609608648016503040402038204a100', 'hex');

const nodeKem: Kem = {
  generate() {
    const { publicKey, privateKey } = node.generateKeyPairSync('ml-kem-768', {
      publicKeyEncoding: { type: 'spki', format: 'der' },
    });
    return {
      publicKey: publicKey.subarray(SPKI_PREFIX.length),
      decapsulate: (ciphertext) => node.decapsulate(privateKey, ciphertext),
    };
  },
  encapsulate(publicKey) {
    const key = Buffer.from(concat([SPKI_PREFIX, publicKey]));
    return node.encapsulate(crypto.createPublicKey({ key, type: 'spki', format: 'der' }));
  },
};

/** Required, not imported: a handshake cannot wait. */
export const nobleKem = lazy((): Kem => {
  const { ml_kem768: noble } = createRequire(packageUrl())(
    NOBLE,
  ) as typeof import('@noble/post-quantum/ml-kem.js');
  return {
    generate() {
      const { publicKey, secretKey } = noble.keygen();
      return { publicKey, decapsulate: (ciphertext) => noble.decapsulate(ciphertext, secretKey) };
    },
    encapsulate(publicKey) {
      const { cipherText, sharedSecret } = noble.encapsulate(publicKey);
      return { ciphertext: cipherText, sharedKey: sharedSecret };
    },
  };
});

/** Node may be linked to an OpenSSL before 3.5, which lacks it. */
export const hasNativeKem: boolean =
  'encapsulate' in crypto && /^(3\.([5-9]|\d\d)|[4-9]\.)/.test(process.versions.openssl);

/** A bundle may have been shipped without the package. */
export const canLoadKem = lazy((): boolean => {
  try {
    return hasNativeKem || Boolean(createRequire(packageUrl()).resolve(NOBLE));
  } catch {
    return false;
  }
});

export const mlKem = (): Kem => (hasNativeKem ? nodeKem : nobleKem());
