/** What only a process can measure about itself. */
import { setTimeout as sleep } from 'node:timers/promises';
import { quantile } from '../results/statistics.ts';

export interface Memory {
  readonly residentBytes: number;
  /** Reachable objects and buffers. Unlike the resident size, it does not follow the allocator's moods. */
  readonly liveBytes: number;
}

const TIMER_MS = 1;
/** Buffers are freed on another thread, after the collection that found them dead. */
const SWEEP_MS = 30;

export async function settledMemory(): Promise<Memory> {
  for (let pass = 0; pass < 2; pass++) {
    gc!();
    await sleep(SWEEP_MS);
  }
  const { rss, heapUsed, external } = process.memoryUsage();
  return { residentBytes: rss, liveBytes: heapUsed + external };
}

/** Runs an application's 1 ms timer. The result stops it, and gives the 99th percentile of its lateness. */
export function watchTimer(): () => number {
  const lateness: number[] = [];
  let last = performance.now();
  const timer = setInterval(() => {
    const now = performance.now();
    lateness.push(Math.max(0, now - last - TIMER_MS));
    last = now;
  }, TIMER_MS);
  return () => {
    clearInterval(timer);
    return quantile(lateness, 0.99);
  };
}
