/**
 * Hints for V8 and malloc, for when a long series of short-lived ArrayBuffers cannot be avoided, as with a web
 * stream's chunks. Together they double the speed of a large `fetch` on one core, and lower its memory.
 */
import { uninitialised } from './buffer-pool.ts';

const SLOTS = 1024;
const BYTES_PER_ARRAY = 8 * SLOTS;
/** About what dies between two scavenges. */
const CHURN_BYTES = 16 << 20;

/** Keeps the compiler from proving the garbage unused. */
const latest: unknown[] = [undefined];
let bytesUntilMallocHint = CHURN_BYTES / 4;

/** Call it with the size of each buffer. */
export function noteChurn(bytes: number): void {
  // A scavenge frees dead buffers cheaply, but only garbage on the heap brings one on. With none, V8 makes a
  // full collection for every 15 MB of them.
  for (let left = bytes; left >= BYTES_PER_ARRAY; left -= BYTES_PER_ARRAY) latest[0] = new Array(SLOTS);

  if ((bytesUntilMallocHint -= bytes) > 0) return;
  bytesUntilMallocHint = Infinity;
  // glibc keeps freed memory in proportion to the largest block that it has freed. The rest it gives back,
  // and then faults in again page by page.
  latest[0] = uninitialised(CHURN_BYTES);
}
