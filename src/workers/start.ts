import cluster from 'node:cluster';
import { availableParallelism } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkInteger } from '../common/arguments.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { warn } from '../common/messages.ts';
import type { MetricsServer } from './counting/metrics.ts';
import type { WorkersStats } from './counting/stats.ts';
import { host, hostWorkers } from './primary/host.ts';
import { Supervisor } from './primary/supervisor.ts';
import { GRACE_MS, MAX_WORKERS, type ServerFacts } from './protocol.ts';

export interface WorkersOptions {
  /** From 1 to 128. Default `auto`: one for each core that this process may use. */
  count?: number | 'auto';
  /** Serve /metrics and /ready there, over plain HTTP. The default `hostname` is 127.0.0.1. */
  metrics?: { hostname?: string; port: number };
  /** The first of these to arrive drains the workers, and a second cuts them off. Default SIGINT and SIGTERM. */
  signals?: readonly NodeJS.Signals[];
  /** Told when a worker ends unasked. Default: prints a line to stderr. */
  onError?: (error: Error) => void;
  /** A new server has taken the port over, and the workers begin to drain. Default: prints a line to stderr. */
  onReplaced?: (successorPid: number) => void;
}

/** The address and the certificate are those of the first server that the workers start. */
export interface Workers extends ServerFacts {
  readonly metricsUrl: string | undefined;
  /** The primary process of the server that the port was taken over from. */
  readonly predecessorPid: number | undefined;
  /** Resolves when every worker has ended: after `close` or a signal, or because a new server has the port. */
  readonly closed: Promise<'stopped' | 'replaced'>;
  /** Once closed, it gives the final counts. */
  stats(): Promise<WorkersStats>;
  /** Drains every worker. Responses left after `timeoutMs` (default 10,000) are cut off. */
  close(options?: { timeoutMs?: number }): Promise<void>;
}

/** How long an earlier version gets to give up the address of its metrics. */
const METRICS_RETRY = { attempts: 100, pauseMs: 50 };

export function workerCount(count: WorkersOptions['count'] = 'auto'): number {
  return count === 'auto'
    ? Math.min(availableParallelism(), MAX_WORKERS)
    : checkInteger('count', count, 1, MAX_WORKERS);
}

/**
 * Forks this program as the workers of a node:cluster, and resolves once each has called `serve`. It replaces
 * those that die. Call it once, in the primary process.
 */
export async function startWorkers(options: WorkersOptions = {}): Promise<Workers> {
  const { metrics, signals = ['SIGINT', 'SIGTERM'], onError = (error) => warn(error.message) } = options;
  const { onReplaced = (pid) => warn(`process ${pid} has taken the port over, so this server stops.`) } =
    options;
  const count = workerCount(options.count);
  if (process.platform !== 'linux') throw new RingstackError('ERR_NOT_SUPPORTED', 'workers need Linux.');
  if (!cluster.isPrimary || host.keepsPorts)
    throw new RingstackError('ERR_WORKER', 'startWorkers is called once, where cluster.isPrimary is true.');

  let supervisor: Supervisor | undefined = undefined;
  let metricsServer: MetricsServer | undefined;
  const openMetrics = async (): Promise<void> => {
    if (!metrics || metricsServer) return;
    const { serveMetrics } = await import('./counting/metrics.ts');
    metricsServer = await serveMetrics(metrics.hostname ?? '127.0.0.1', metrics.port, {
      isReady: () => supervisor?.isReady ?? false,
      stats: async () => (await supervisor?.stats()) ?? { workers: [], restarts: 0 },
    });
  };
  // It may be held by the server that this one is about to replace.
  await openMetrics().catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'EADDRINUSE') throw error;
  });

  hostWorkers();
  host.keepsPorts = host.isOnTrial = true;
  const running = (supervisor = new Supervisor(count, onError));
  const closed = closeWhenAsked(running, signals, onReplaced, () => metricsServer?.close());
  try {
    const server = await running.started;
    host.endTrial();
    if (host.predecessorPid === undefined) await openMetrics();
    else await retry(openMetrics).catch((error: unknown) => onError(toError(error)));
    return {
      ...server,
      metricsUrl: metricsServer?.url,
      predecessorPid: host.predecessorPid,
      closed,
      stats: () => running.stats(),
      async close({ timeoutMs = GRACE_MS } = {}) {
        running.stop(timeoutMs);
        await closed;
      },
    };
  } catch (error) {
    running.stop(0);
    await closed;
    throw error;
  }
}

async function closeWhenAsked(
  supervisor: Supervisor,
  signals: readonly NodeJS.Signals[],
  onReplaced: (successorPid: number) => void,
  closeMetrics: () => void,
): Workers['closed'] {
  let reason: Awaited<Workers['closed']> = 'stopped';
  let timeoutMs = GRACE_MS;
  const onSignal = (): void => {
    supervisor.stop(timeoutMs);
    timeoutMs = 0;
  };
  host.onReplaced = (successorPid) => {
    if (reason === 'replaced') return;
    reason = 'replaced';
    closeMetrics();
    supervisor.stop(GRACE_MS);
    onReplaced(successorPid);
  };
  for (const signal of signals) process.on(signal, onSignal);
  await supervisor.stopped;
  closeMetrics();
  await host.closePorts();
  host.keepsPorts = host.isOnTrial = false;
  for (const signal of signals) process.off(signal, onSignal);
  return reason;
}

async function retry(step: () => Promise<void>): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await step();
    } catch (error) {
      if (attempt === METRICS_RETRY.attempts) throw error;
    }
    await sleep(METRICS_RETRY.pauseMs);
  }
}
