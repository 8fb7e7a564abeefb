/** Node's own OpenSSL. Pointers are plain numbers, which keeps a call to a few tens of nanoseconds. */
import { NativeUnavailableError } from './errors.ts';
import { addressOf, lazy, ownProcess } from './ffi.ts';

export interface Libcrypto {
  /** Returns 0 if OpenSSL does not offer the cipher. */
  fetchCipher(this: void, library: 0, name: string, properties: 0): number;
  newContext(this: void): number;
  freeContext(this: void, context: number): void;
  /** Arguments left at 0 keep their earlier value. */
  init(
    this: void,
    context: number,
    cipher: number,
    key: number,
    iv: number,
    encrypt: 0 | 1,
    parameters: number,
  ): number;
  /** With `output` 0, `input` is associated data. */
  update(
    this: void,
    context: number,
    output: number,
    outputLength: number,
    input: number,
    length: number,
  ): number;
  final(this: void, context: number, output: number, outputLength: number): number;
  getParameters(this: void, context: number, parameters: number): number;
}

function bind<T>(prototype: string): T {
  const node = ownProcess();
  try {
    return node.func(prototype.replaceAll('PTR', 'uintptr_t')) as T;
  } catch (cause) {
    throw new NativeUnavailableError('this build of Node does not export the OpenSSL 3 functions needed.', {
      cause,
    });
  }
}

export const libcrypto = lazy((): Libcrypto => ({
  fetchCipher: bind('PTR EVP_CIPHER_fetch(PTR, const char *, PTR)'),
  newContext: bind('PTR EVP_CIPHER_CTX_new()'),
  freeContext: bind('void EVP_CIPHER_CTX_free(PTR)'),
  init: bind('int EVP_CipherInit_ex2(PTR, PTR, PTR, PTR, int, PTR)'),
  update: bind('int EVP_CipherUpdate(PTR, PTR, PTR, PTR, int)'),
  final: bind('int EVP_CipherFinal_ex(PTR, PTR, PTR)'),
  getParameters: bind('int EVP_CIPHER_CTX_get_params(PTR, PTR)'),
}));

/** An OSSL_PARAM on a 64-bit machine is five words: name, type, data, size and size returned. */
const PARAMETER_WORDS = 5;
const OSSL_PARAM_OCTET_STRING = 5;
const pinned: ArrayBufferView[] = [];

/** The address of a lasting OSSL_PARAM list that says where an AEAD's tag is read from or written to. */
export function tagParameter(tagAddress: number, tagLength: number): number {
  if (!process.arch.includes('64')) throw new NativeUnavailableError('it needs a 64-bit machine.');
  const name = new TextEncoder().encode('tag\0');
  // A second entry, of zeros, ends the list.
  const list = new BigUint64Array(2 * PARAMETER_WORDS);
  list.set([addressOf(name), OSSL_PARAM_OCTET_STRING, tagAddress, tagLength].map(BigInt));
  pinned.push(name, list);
  return addressOf(list);
}

/** OpenSSL's GCM mode (openssl/modes.h) over its AES-NI routines, without the EVP layer between. */
export interface DirectGcm {
  /** Returns the GCM context, or 0 when out of memory, and what frees it. */
  create(this: void, key: number, keyBits: number): [context: number, free: () => void];
  /** The routine that `encrypt` and `decrypt` take as their last argument. */
  readonly counterMode: number;
  setNonce(this: void, context: number, nonce: number, length: number): void;
  /** This and the next three return 0 on success. */
  associate(this: void, context: number, data: number, length: number): number;
  encrypt(this: void, context: number, input: number, output: number, length: number, mode: number): number;
  decrypt(this: void, context: number, input: number, output: number, length: number, mode: number): number;
  checkTag(this: void, context: number, tag: number, length: number): number;
  writeTag(this: void, context: number, tag: number, length: number): void;
}

const OPENSSL_INFO_CPU_SETTINGS = 1008;
const AES_NI_BIT = 57n;
/** An AES_KEY (openssl/aes.h) is 244 bytes. */
const KEY_SCHEDULE_SIZE = 256;

function hasAesNi(): boolean {
  const settings = bind<(what: number) => string | null>('const char *OPENSSL_info(int)')(
    OPENSSL_INFO_CPU_SETTINGS,
  );
  const features = /ia32cap=(0x[0-9a-f]+)/.exec(settings ?? '')?.[1] ?? 0;
  return ((BigInt(features) >> AES_NI_BIT) & 1n) === 1n;
}

function bindDirectGcm(): DirectGcm {
  const findSymbol = bind<(library: 0, name: string) => number>('PTR dlsym(PTR, const char *)');
  const [blockCipher, counterMode] = ['aesni_encrypt', 'aesni_ctr32_encrypt_blocks'].map((name) =>
    findSymbol(0, name),
  );
  if (!blockCipher || !counterMode || !hasAesNi())
    throw new NativeUnavailableError('AES-NI is out of reach.');

  type Call = (...args: number[]) => number;
  const allocate = bind<Call>('PTR CRYPTO_zalloc(size_t, PTR, int)');
  const wipeAndFree = bind<Call>('void CRYPTO_clear_free(PTR, size_t, PTR, int)');
  const expandKey = bind<Call>('int aesni_set_encrypt_key(PTR, int, PTR)');
  const newContext = bind<Call>('PTR CRYPTO_gcm128_new(PTR, PTR)');
  const freeContext = bind<Call>('void CRYPTO_gcm128_release(PTR)');
  return {
    create(key, keyBits) {
      const schedule = allocate(KEY_SCHEDULE_SIZE, 0, 0);
      const context =
        schedule && expandKey(key, keyBits, schedule) === 0 ? newContext(schedule, blockCipher) : 0;
      const free = (): void => {
        freeContext(context);
        wipeAndFree(schedule, KEY_SCHEDULE_SIZE, 0, 0);
      };
      return [context, free];
    },
    counterMode,
    setNonce: bind('void CRYPTO_gcm128_setiv(PTR, PTR, size_t)'),
    associate: bind('int CRYPTO_gcm128_aad(PTR, PTR, size_t)'),
    encrypt: bind('int CRYPTO_gcm128_encrypt_ctr32(PTR, PTR, PTR, size_t, PTR)'),
    decrypt: bind('int CRYPTO_gcm128_decrypt_ctr32(PTR, PTR, PTR, size_t, PTR)'),
    checkTag: bind('int CRYPTO_gcm128_finish(PTR, PTR, size_t)'),
    writeTag: bind('void CRYPTO_gcm128_tag(PTR, PTR, size_t)'),
  };
}

/** Nothing where the CPU lacks AES-NI, or Node does not export these routines. */
export function directGcm(): DirectGcm | undefined {
  try {
    return bindDirectGcm();
  } catch (error) {
    if (error instanceof NativeUnavailableError) return undefined;
    throw error;
  }
}
