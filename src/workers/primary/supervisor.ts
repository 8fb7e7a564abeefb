/** Keeps a number of workers running, asks them for their counts, and stops them. */
import cluster, { type Worker } from 'node:cluster';
import { MAX_TIMER_MS } from '../../common/runtime.ts';
import { type Code, RingstackError } from '../../common/errors.ts';
import {
  continued,
  processStats,
  remainsOf,
  totalStats,
  type WorkersStats,
  type WorkerStats,
} from '../counting/stats.ts';
import { type Failure, type Notice, type Order, type ServerFacts, SUPERVISED_VARIABLE } from '../protocol.ts';

const START_TIMEOUT_MS = 60_000;
const REPORT_TIMEOUT_MS = 2000;
/** A worker that is killed takes with it what it has counted since its last report. */
const REPORT_EVERY_MS = 5000;
/** How long after its deadline a worker that has not ended is killed. */
const KILL_AFTER_MS = 2000;
/** A worker that ends young is replaced after a pause, which doubles each time. */
const RESTART = { youngMs: 5000, firstPauseMs: 100, longestPauseMs: 5000 };

class Child {
  readonly worker: Worker = cluster.fork({ [SUPERVISED_VARIABLE]: '1' });
  readonly startedAt = performance.now();
  server: ServerFacts | undefined;
  failure: Failure | undefined;
  stats: WorkerStats | undefined;
  hasEnded = false;
  readonly #awaitingStats = new Set<() => void>();

  /** `onEnd` comes after its last message. */
  constructor(onReady: () => void, onEnd: (how: string) => void) {
    const { process: child } = this.worker;
    const slow = setTimeout(() => {
      this.failure = {
        code: 'ERR_WORKER',
        message: `a worker did not call serve in ${START_TIMEOUT_MS / 1000} s.`,
      };
      child.kill('SIGKILL');
    }, START_TIMEOUT_MS);
    // Such as a message to a worker that has just died. Its end follows.
    this.worker.on('error', () => {});
    this.worker.on('message', (notice: Notice | null) => {
      if (notice?.ringstack === 'failed') this.failure = notice;
      else if (notice?.ringstack === 'stats') this.#settle(notice.stats);
      else if (notice?.ringstack === 'ready') {
        clearTimeout(slow);
        this.server ??= notice.server;
        onReady();
      }
    });
    child.once('close', (code, signal) => {
      clearTimeout(slow);
      this.hasEnded = true;
      this.#settle(this.stats);
      onEnd(signal ?? `code ${code}`);
    });
  }

  send(order: Order): void {
    if (this.worker.isConnected()) this.worker.send(order);
  }

  /** A worker that is stuck keeps the counts that it last gave. */
  async refreshStats(): Promise<void> {
    if (!this.server || this.hasEnded) return;
    let timer: NodeJS.Timeout | undefined;
    if (this.#awaitingStats.size === 0) this.send({ ringstack: 'report' });
    await new Promise<void>((resolve) => {
      this.#awaitingStats.add(resolve);
      timer = setTimeout(() => this.#settle(this.stats), REPORT_TIMEOUT_MS);
    });
    clearTimeout(timer);
  }

  #settle(stats: WorkerStats | undefined): void {
    this.stats = stats;
    for (const resolve of this.#awaitingStats) resolve();
    this.#awaitingStats.clear();
  }
}

export class Supervisor {
  /** Rejects if a worker ends before they all serve. */
  readonly started: Promise<ServerFacts>;
  /** Resolves when they have all ended, after `stop`. */
  readonly stopped: Promise<void>;

  readonly #children: Child[] = [];
  readonly #pauses = new Set<NodeJS.Timeout>();
  /** By worker ID. */
  readonly #remains = new Map<number, WorkerStats>();
  readonly #reports = setInterval(() => void this.#refresh(), REPORT_EVERY_MS).unref();
  readonly #onError: (error: Error) => void;
  #settleStart!: { resolve(server: ServerFacts): void; reject(error: Error): void };
  #onStopped!: () => void;
  #phase: 'starting' | 'running' | 'stopping' = 'starting';
  #cpuWhenReady = process.cpuUsage();
  #restarts = 0;

  constructor(count: number, onError: (error: Error) => void) {
    this.#onError = onError;
    this.started = new Promise((resolve, reject) => (this.#settleStart = { resolve, reject }));
    this.stopped = new Promise((resolve) => (this.#onStopped = resolve));
    for (let slot = 0; slot < count; slot++) this.#fork(slot, 0);
  }

  get isReady(): boolean {
    return this.#phase === 'running' && this.#children.some(({ server, hasEnded }) => server && !hasEnded);
  }

  async stats(): Promise<WorkersStats> {
    await this.#refresh();
    const workers = this.#children
      .flatMap(({ stats }) => (stats ? continued(this.#remains.get(stats.id), stats) : []))
      .sort((a, b) => a.id - b.id);
    const unreplaced = [...this.#remains.values()].filter(
      (past) => !workers.some(({ id }) => id === past.id),
    );
    return totalStats(workers, unreplaced, processStats(this.#cpuWhenReady), this.#restarts);
  }

  /** A second call can bring the deadline forward. */
  stop(timeoutMs: number): void {
    this.#settleStart.reject(new RingstackError('ERR_WORKER', 'the server was stopped before it was ready.'));
    this.#phase = 'stopping';
    clearInterval(this.#reports);
    for (const pause of this.#pauses) clearTimeout(pause);
    for (const child of this.#children) {
      const kill = (): boolean => child.worker.process.kill('SIGKILL');
      if (child.server) child.send({ ringstack: 'stop', timeoutMs: Math.min(timeoutMs, MAX_TIMER_MS) });
      else child.worker.process.kill('SIGTERM');
      setTimeout(kill, Math.min(timeoutMs + KILL_AFTER_MS, MAX_TIMER_MS)).unref();
    }
    this.#noteEnd();
  }

  #refresh(): Promise<unknown> {
    return Promise.all(this.#children.map((child) => child.refreshStats()));
  }

  #fork(slot: number, pauseIfYoungMs: number): void {
    const child: Child = new Child(
      () => this.#noteReady(),
      (how) => {
        if (this.#phase === 'stopping') return this.#noteEnd();
        const ended = `worker ${child.worker.process.pid} ended with ${how}`;
        const { code = 'ERR_WORKER', message } = child.failure ?? {};
        if (this.#phase === 'starting') {
          this.#settleStart.reject(
            new RingstackError(code as Code, message ?? `${ended} before the server was ready.`),
          );
          return this.stop(0);
        }
        const { stats } = child;
        if (stats) this.#remains.set(stats.id, remainsOf(continued(this.#remains.get(stats.id), stats)));
        child.stats = undefined;
        this.#restarts++;
        this.#replace(slot, performance.now() - child.startedAt < RESTART.youngMs ? pauseIfYoungMs : 0);
        this.#onError(
          new RingstackError(code as Code, `${ended}, and is being replaced. ${message ?? ''}`.trim()),
        );
      },
    );
    this.#children[slot] = child;
  }

  #replace(slot: number, pauseMs: number): void {
    const pause = setTimeout(() => {
      this.#pauses.delete(pause);
      this.#fork(slot, Math.min(2 * pauseMs || RESTART.firstPauseMs, RESTART.longestPauseMs));
    }, pauseMs);
    this.#pauses.add(pause);
  }

  #noteReady(): void {
    if (this.#phase !== 'starting' || !this.#children.every(({ server }) => server)) return;
    this.#phase = 'running';
    this.#cpuWhenReady = process.cpuUsage();
    this.#settleStart.resolve(this.#children[0].server!);
  }

  #noteEnd(): void {
    if (this.#children.every(({ hasEnded }) => hasEnded)) this.#onStopped();
  }
}
