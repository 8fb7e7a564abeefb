/** Node's own OpenSSL. Pointers are plain numbers, which keeps a call to a few tens of nanoseconds. */
import { lazy } from '../src/common/runtime.ts';
import { NativeUnavailableError } from './errors.ts';
import { addressOf, koffi, ownProcess } from './ffi.ts';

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

/** 1 is success, and a pointer of 0 a failure. */
export interface HashCalls {
  fetchDigest(this: void, library: 0, name: string, properties: 0): number;
  digest(
    this: void,
    input: number,
    length: number,
    output: number,
    written: 0,
    algorithm: number,
    engine: 0,
  ): number;
  newHmac(this: void): number;
  initHmac(this: void, context: number, key: number, length: number, algorithm: number, engine: 0): number;
  updateHmac(this: void, context: number, input: number, length: number): number;
  finishHmac(this: void, context: number, output: number, written: 0): number;
}

export const hashCalls = lazy((): HashCalls => ({
  fetchDigest: bind('PTR EVP_MD_fetch(PTR, const char *, PTR)'),
  digest: bind('int EVP_Digest(PTR, size_t, PTR, PTR, PTR, PTR)'),
  newHmac: bind('PTR HMAC_CTX_new()'),
  initHmac: bind('int HMAC_Init_ex(PTR, PTR, int, PTR, PTR)'),
  updateHmac: bind('int HMAC_Update(PTR, PTR, size_t)'),
  finishHmac: bind('int HMAC_Final(PTR, PTR, PTR)'),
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

/** How the contexts of one key length are made, and wiped and freed. `create` gives 0 when out of memory. */
export interface GcmContexts {
  create(this: void, provider: 0): number;
  free(this: void, context: number): void;
}

/** A key or nonce left at 0 keeps its earlier value. */
type GcmInit = (
  context: number,
  key: number,
  keyLength: number,
  nonce: number,
  nonceLength: number,
  parameters: 0,
) => number;

/** The AES-GCM code of OpenSSL's default provider, without the EVP layer above it. 1 is success. */
export interface DirectGcm {
  readonly aes128: GcmContexts;
  readonly aes256: GcmContexts;
  readonly initToSeal: GcmInit;
  readonly initToOpen: GcmInit;
  /** Starts a message in one call. Only for 3.0: later releases may keep the state in another form. */
  readonly setNonce: ((context: number, nonce: number, length: number) => number) | undefined;
  /** With `output` 0: starts a message with the nonce that an init left, and takes associated data. */
  update(
    this: void,
    context: number,
    output: 0,
    written: number,
    room: number,
    input: number,
    length: number,
  ): number;
  /** Takes any more associated data and the whole payload, then writes or checks the tag. */
  finish(
    this: void,
    context: number,
    associatedData: number,
    associatedLength: number,
    input: number,
    length: number,
    output: number,
    tag: number,
    tagLength: number,
  ): number;
}

/** These functions are not public, so they are called only in the release lines that the tests run on. */
const KNOWN_RELEASES = ['3.0', '3.5'];

/** From openssl/core_dispatch.h. An OSSL_DISPATCH is an int and a pointer; a list of them ends with ID 0. */
const OSSL_FUNC_CIPHER_NEWCTX = 1;
const OSSL_FUNC_CIPHER_FREECTX = 7;
const DISPATCH_SIZE = 16;
const DISPATCH_FUNCTION = 8;

function dispatched<T>(table: string, id: number, result: string): T {
  const ffi = koffi();
  const entries = bind<(library: 0, name: string) => number>('PTR dlsym(PTR, const char *)')(0, table);
  for (let at = entries; at !== 0; at += DISPATCH_SIZE) {
    const found = ffi.decode(BigInt(at), 'int') as number;
    if (found === 0) break;
    if (found !== id) continue;
    const address: unknown = ffi.decode(BigInt(at + DISPATCH_FUNCTION), 'void *');
    return ffi.decode(address, ffi.proto(result, ['uintptr_t'])) as T;
  }
  throw new NativeUnavailableError(`this build of Node does not export ${table}.`);
}

function gcmContexts(keyBits: number): GcmContexts {
  const table = `ossl_aes${keyBits}gcm_functions`;
  return {
    create: dispatched(table, OSSL_FUNC_CIPHER_NEWCTX, 'uintptr_t'),
    free: dispatched(table, OSSL_FUNC_CIPHER_FREECTX, 'void'),
  };
}

/** Nothing for another release of OpenSSL, or where Node links to the system's, which hides these. */
export function directGcm(version = process.versions.openssl): DirectGcm | undefined {
  const release = version.split('.', 2).join('.');
  if (!KNOWN_RELEASES.includes(release)) return undefined;
  try {
    return {
      initToSeal: bind('int ossl_gcm_einit(PTR, PTR, size_t, PTR, size_t, PTR)'),
      initToOpen: bind('int ossl_gcm_dinit(PTR, PTR, size_t, PTR, size_t, PTR)'),
      setNonce: release === '3.0' ? bind('int ossl_gcm_setiv(PTR, PTR, size_t)') : undefined,
      // Not ossl_gcm_stream_update, which given no data would leave the nonce unset.
      update: bind('int ossl_gcm_cipher(PTR, PTR, PTR, size_t, PTR, size_t)'),
      finish: bind('int ossl_gcm_one_shot(PTR, PTR, size_t, PTR, size_t, PTR, PTR, size_t)'),
      aes128: gcmContexts(128),
      aes256: gcmContexts(256),
    };
  } catch (error) {
    if (error instanceof NativeUnavailableError) return undefined;
    throw error;
  }
}
