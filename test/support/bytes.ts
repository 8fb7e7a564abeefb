/** Bytes that differ with `seed` and along their length. */
export function pattern(length, seed = 0) {
  return Buffer.from(
    Uint8Array.from({ length }, (_, at) => (seed >> (8 * (at & 1))) + (at >> 1) + (at >> 9)),
  );
}
