import { type Stats, statSync } from 'node:fs';
import type { Representation } from './representation.ts';

export const MAX_CACHED_SIZE = 64 << 10;
const MAX_ENTRIES = 256;
/** Also bounds how stale an answer can be on a file system with coarse timestamps. */
const LIFETIME_MS = 1000;
/** A file changed this recently could change again within the same tick of the kernel's clock. */
const SETTLING_MS = 20;

export interface SmallFile {
  /** As requested, with links unresolved. */
  readonly path: string;
  readonly stats: Stats;
  readonly representation: Representation;
  readonly bytes: Uint8Array;
}

/**
 * Small files that were served in the last second. A hit is checked by one synchronous `stat`, whose answer
 * the kernel has just cached, in place of five trips through the thread pool.
 */
export class SmallFileCache {
  readonly #entries = new Map<string, { file: SmallFile; expires: number }>();

  get(key: string): SmallFile | undefined {
    const entry = this.#entries.get(key);
    if (!entry) return undefined;
    if (performance.now() < entry.expires && isUnchanged(entry.file)) return entry.file;
    this.#entries.delete(key);
    return undefined;
  }

  /** `readAt` is the wall-clock time from before the file was examined. */
  add(key: string, file: SmallFile, readAt: number): void {
    if (readAt - file.stats.ctimeMs < SETTLING_MS) return;
    this.#entries.set(key, { file, expires: performance.now() + LIFETIME_MS });
    if (this.#entries.size > MAX_ENTRIES) this.#entries.delete(this.#entries.keys().next().value!);
  }
}

function isUnchanged({ path, stats }: SmallFile): boolean {
  try {
    const now = statSync(path);
    return (
      now.ino === stats.ino &&
      now.dev === stats.dev &&
      now.ctimeMs === stats.ctimeMs &&
      now.size === stats.size
    );
  } catch {
    return false;
  }
}
