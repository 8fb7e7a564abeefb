import { invalidArgument } from './arguments.ts';

/** Numbers from 0 up to 1, for tests only: a linear congruential generator, with its weak low bits mixed away. */
export function seededRandom(seed: number): () => number {
  if (!Number.isInteger(seed)) throw invalidArgument('seed', 'a whole number', seed);
  let state = Math.imul(seed, 0x9e3779b1);
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0;
    const mixed = Math.imul(state ^ (state >>> 15), 0x2c1b3c6d);
    return ((mixed ^ (mixed >>> 13)) >>> 0) / 2 ** 32;
  };
}

export function checkChance(name: string, value: number): void {
  if (typeof value !== 'number' || !(value >= 0 && value <= 1))
    throw invalidArgument(name, 'a chance from 0 to 1', value);
}
