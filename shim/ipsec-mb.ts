/** Intel's multi-buffer crypto library: AES-GCM in one call. */
import { lazy } from '../src/common/runtime.ts';
import { NativeUnavailableError } from './errors.ts';
import { loadLibrary, ownProcess } from './ffi.ts';

/** Seals or opens. Either way the tag is computed and written to `tag`; comparing it is up to the caller. */
export type GcmCall = (
  expandedKey: number,
  context: number,
  output: number,
  input: number,
  length: number,
  nonce: number,
  associatedData: number,
  associatedLength: number,
  tag: number,
  tagLength: number,
) => void;

export interface GcmCalls {
  /** Fills a `struct gcm_key_data` from `newExpandedKey`. */
  readonly expandKey: (key: number, expandedKey: number) => void;
  readonly encrypt: GcmCall;
  readonly decrypt: GcmCall;
}

export interface IpsecMb {
  readonly aes128: GcmCalls;
  readonly aes256: GcmCalls;
  /** Returns 0 when out of memory. */
  readonly newExpandedKey: () => number;
  readonly freeExpandedKey: (expandedKey: number) => void;
}

/** `struct gcm_context_data` is 88 bytes. */
export const GCM_CONTEXT_SIZE = 128;
/** `struct gcm_key_data` is 15 round keys and 48 hash keys, aligned to 64 bytes. */
const EXPANDED_KEY_SIZE = 1024;
const EXPANDED_KEY_ALIGNMENT = 64;
/** The releases whose header gave those sizes, and the feature bits below. */
const KNOWN_RELEASES = ['1.3'];

/** IMB_CPUFLAGS_* in intel-ipsec-mb.h, and the suffix of the functions that need them. Best first. */
const VARIANTS = [
  { suffix: 'vaes_avx512', features: 0x73fff },
  { suffix: 'avx512', features: 0x40ffe },
  { suffix: 'avx_gen4', features: 0x4007e },
  { suffix: 'sse', features: 0x0001e },
];

export function checkRelease(version: number): void {
  const release = `${version >> 16}.${(version >> 8) & 0xff}`;
  if (KNOWN_RELEASES.includes(release)) return;
  throw new NativeUnavailableError(
    `libIPSec_MB is release ${release}, and only the memory layout of ${KNOWN_RELEASES.join(', ')} is known.`,
  );
}

export function variantFor(cpuFeatures: number): string {
  const variant = VARIANTS.find(({ features }) => (cpuFeatures & features) === features);
  if (!variant) throw new NativeUnavailableError('this CPU lacks the AES-NI and PCLMULQDQ instructions.');
  return variant.suffix;
}

export const ipsecMb = lazy((): IpsecMb => {
  const library = loadLibrary('libIPSec_MB.so.1', 'libipsec-mb1');
  checkRelease(library.func('uint32_t imb_get_version()')() as number);
  const suffix = variantFor(Number(library.func('uint64_t imb_get_feature_flags()')()));

  const [pointer, size] = ['uintptr_t', 'uint64_t'];
  const gcmArguments = [pointer, pointer, pointer, pointer, size, pointer, pointer, size, pointer, size];
  const gcm = (bits: number): GcmCalls => ({
    expandKey: library.func(`aes_gcm_pre_${bits}_${suffix}`, 'void', [pointer, pointer]),
    encrypt: library.func(`aes_gcm_enc_${bits}_${suffix}`, 'void', gcmArguments),
    decrypt: library.func(`aes_gcm_dec_${bits}_${suffix}`, 'void', gcmArguments),
  });
  const wipe = library.func('void imb_clear_mem(uintptr_t, size_t)');
  const allocate = ownProcess().func('uintptr_t aligned_alloc(size_t, size_t)');
  const free = ownProcess().func('void free(uintptr_t)');

  return {
    aes128: gcm(128),
    aes256: gcm(256),
    newExpandedKey: () => allocate(EXPANDED_KEY_ALIGNMENT, EXPANDED_KEY_SIZE) as number,
    freeExpandedKey(expandedKey) {
      wipe(expandedKey, EXPANDED_KEY_SIZE);
      free(expandedKey);
    },
  };
});
