/**
 * One HTTP/3 server on every core, as the workers of a node:cluster. Importing this module in the primary
 * process lets the workers that it forks share ports.
 *
 * @example
 * if (cluster.isPrimary) await startWorkers({ count: 'auto' });
 * else await serve({ port: 4433, fetch: () => new Response('hello') });
 *
 * @module ringstack/workers
 */
import { sharePorts } from './primary/ports.ts';

export type { ProcessStats, ServingStats, StrayStats, WorkersStats, WorkerStats } from './stats.ts';
export { serve } from './serve.ts';
export { startWorkers, type Workers, type WorkersOptions } from './start.ts';

sharePorts();
