import { randomFillSync } from 'node:crypto';

/** A call costs microseconds however little it fetches, and a handshake wants a dozen short values. */
const pool = new Uint8Array(1024);
let used = pool.length;

/** Unpredictable bytes that share memory with nothing else. */
export function randomBytes(length: number): Uint8Array {
  if (length > pool.length) return randomFillSync(new Uint8Array(length));
  if (used + length > pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  const bytes = pool.slice(used, used + length);
  pool.fill(0, used, (used += length));
  return bytes;
}
