import cluster from 'node:cluster';
import { availableParallelism } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkInteger } from '../common/arguments.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { warn } from '../common/messages.ts';
import { MAX_TIMER_MS, requireNode } from '../common/runtime.ts';
import { WORKERS_OPTIONS, warnOfUnknownOptions, warnOfWrongTypes } from '../common/known-options.ts';
import { AddressWatch } from './address-watch.ts';
import type { MetricsServer } from './metrics.ts';
import type { WorkersStats } from './stats.ts';
import { closePorts, openPorts, primary } from './primary/ports.ts';
import { STUCK_MS, Supervisor } from './primary/supervisor.ts';
import { GRACE_MS, MAX_WORKERS, type ServerFacts } from './protocol.ts';

/** The options of `startWorkers`. */
export interface WorkersOptions {
  /** From 1 to 128. Default `auto`: one for each core that this process may use. */
  count?: number | 'auto';
  /** Serve /metrics and /ready there, over plain HTTP. The default `hostname` is 127.0.0.1. */
  metrics?: { hostname?: string; port: number };
  /** The first of these to arrive drains the workers, and a second cuts them off. Default SIGINT and SIGTERM. */
  signals?: readonly NodeJS.Signals[];
  /**
   * A worker whose event loop has been blocked this long is killed and replaced. Default 20,000, and at least 3,000.
   * `Infinity` never kills one, which helps in a debugger. A worker gets no new clients from 3 seconds on.
   */
  stuckTimeoutMs?: number;
  /** Told when a worker ends unasked, is stuck or recovers, and when the address goes or comes back. Default: prints a line to stderr. */
  onError?: (error: Error) => void;
  /** A new server has taken the port over, and the workers begin to drain. Default: prints a line to stderr. */
  onReplaced?: (successorPid: number) => void;
}

/** The address and the certificate are those of the first server that the workers start. */
export interface Workers extends ServerFacts {
  /** Where /metrics is served, if `metrics` was given. */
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

const STUCK_TIMEOUT_MS = 20_000;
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
  warnOfUnknownOptions('startWorkers', options, WORKERS_OPTIONS);
  warnOfWrongTypes(options);
  const { metrics, signals = ['SIGINT', 'SIGTERM'], onError = (error) => warn(error.message) } = options;
  const { onReplaced = (pid) => warn(`process ${pid} has taken the port over, so this server stops.`) } =
    options;
  const { stuckTimeoutMs = STUCK_TIMEOUT_MS } = options;
  const count = workerCount(options.count);
  if (stuckTimeoutMs !== Infinity) checkInteger('stuckTimeoutMs', stuckTimeoutMs, STUCK_MS, MAX_TIMER_MS);
  requireNode('workers');
  if (process.platform !== 'linux') throw new RingstackError('ERR_NOT_SUPPORTED', 'workers need Linux.');
  if (!cluster.isPrimary || primary.supervisor)
    throw new RingstackError('ERR_WORKER', 'startWorkers is called once, where cluster.isPrimary is true.');

  let address: AddressWatch | undefined;
  let metricsServer: MetricsServer | undefined;
  const openMetrics = async (): Promise<void> => {
    if (!metrics || metricsServer) return;
    const { serveMetrics } = await import('./metrics.ts');
    metricsServer = await serveMetrics(metrics.hostname ?? '127.0.0.1', metrics.port, {
      isReady: () => Boolean(primary.supervisor?.isReady) && !address?.isLost,
      stats: async () => (await primary.supervisor?.stats()) ?? { workers: [], restarts: 0 },
    });
  };
  // It may be held by the server that this one is about to replace.
  await openMetrics().catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'EADDRINUSE') throw error;
  });

  const supervisor = (primary.supervisor = new Supervisor(count, stuckTimeoutMs, onError));
  let reason: Awaited<Workers['closed']> = 'stopped';
  supervisor.onReplaced = (successorPid) => {
    if (reason === 'replaced') return;
    reason = 'replaced';
    metricsServer?.close();
    supervisor.stop(GRACE_MS);
    onReplaced(successorPid);
  };
  let signalCount = 0;
  const onSignal = (): void => supervisor.stop(signalCount++ === 0 ? GRACE_MS : 0);
  for (const signal of signals) process.on(signal, onSignal);
  const closed = supervisor.stopped.then(async () => {
    metricsServer?.close();
    address?.stop();
    await closePorts();
    primary.supervisor = undefined;
    for (const signal of signals) process.off(signal, onSignal);
    return reason;
  });
  const close = async (options: { timeoutMs?: number } = {}): Promise<void> => {
    warnOfUnknownOptions('close', options, { timeoutMs: true });
    const { timeoutMs = GRACE_MS } = options;
    supervisor.stop(timeoutMs);
    await closed;
  };

  try {
    const server = await supervisor.started;
    address = new AddressWatch(server.address.address, (message) =>
      onError(new RingstackError('ERR_WORKER', message)),
    );
    const predecessorPid = [...openPorts].map(({ handover }) => handover.predecessorPid).find(Boolean);
    if (predecessorPid === undefined) await openMetrics();
    else await retry(openMetrics).catch((error: unknown) => onError(toError(error)));
    const stats = (): Promise<WorkersStats> => supervisor.stats();
    return { ...server, metricsUrl: metricsServer?.url, predecessorPid, closed, stats, close };
  } catch (error) {
    await close({ timeoutMs: 0 });
    throw error;
  }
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
