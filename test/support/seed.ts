import fc from 'fast-check';

/** Every property test and fuzzer derives from this, so a failure repeats. */
export const SEED = Number(process.env.RINGSTACK_SEED ?? 20230601);

/** Multiplies the number of cases; `npm run fuzz` raises it. */
export const FUZZ_SCALE = Number(process.env.RINGSTACK_FUZZ_SCALE ?? 1);

fc.configureGlobal({ seed: SEED, numRuns: 200 * FUZZ_SCALE });
