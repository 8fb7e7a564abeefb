import { randomFillSync } from 'node:crypto';

/** Unpredictable bytes that share memory with nothing else. */
export function randomBytes(length: number): Uint8Array {
  return randomFillSync(new Uint8Array(length));
}
