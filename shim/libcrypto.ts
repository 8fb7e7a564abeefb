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
