/** Keeps a number of workers running and responsive, asks them for their counts, and stops them. */
import cluster, { type Worker } from 'node:cluster';
import { RingstackError } from '../../common/errors.ts';
import { MAX_TIMER_MS } from '../../common/runtime.ts';
import {
  type Failure,
  HEARTBEAT_MS,
  type Notice,
  type Order,
  PRIMARY_VARIABLE,
  type ServerFacts,
  SUPERVISED_VARIABLE,
} from '../protocol.ts';
import {
  continued,
  processStats,
  remainsOf,
  totalStats,
  type WorkersStats,
  type WorkerStats,
} from '../stats.ts';
import { openPorts, sharePorts } from './ports.ts';

const START_TIMEOUT_MS = 60_000;
/** A worker that has been silent this long gets no new clients. */
export const STUCK_MS = 3 * HEARTBEAT_MS;
const REPORT_TIMEOUT_MS = 2000;
/** A worker that is killed takes with it what it has counted since its last report. */
const REPORT_EVERY_MS = 5000;
/** How long after its deadline a worker that has not ended is killed. */
const KILL_AFTER_MS = 2000;
/** A worker that ends young is replaced after a pause, which doubles each time. */
const RESTART = { youngMs: 5000, firstPauseMs: 100, longestPauseMs: 5000 };

class Child {
  readonly worker: Worker = cluster.fork({ [SUPERVISED_VARIABLE]: '1', [PRIMARY_VARIABLE]: sharePorts() });
  readonly pid = this.worker.process.pid!;
  readonly startedAt = performance.now();
  server: ServerFacts | undefined;
  failure: Failure | undefined;
  stats: WorkerStats | undefined;
  /** Counted in the supervisor's ticks, so that a pause of the whole machine is not held against it. */
  silentMs = 0;
  hasEnded = false;
  #report: Promise<void> | undefined;
  #onReport: () => void = () => {};

  /** `onEnd` comes after its last message. */
  constructor(onReady: () => void, onEnd: (how: string) => void) {
    // Such as a message to a worker that has just died. Its end follows.
    this.worker.on('error', () => {});
    this.worker.on('message', (notice: Notice | null) => {
      if (notice?.ringstack === 'heartbeat') this.silentMs = 0;
      else if (notice?.ringstack === 'failed') this.failure = notice;
      else if (notice?.ringstack === 'stats') {
        this.stats = notice.stats;
        this.#onReport();
      } else if (notice?.ringstack === 'ready') {
        this.silentMs = 0;
        this.server ??= notice.server;
        onReady();
      }
    });
    this.worker.process.once('close', (code, signal) => {
      this.hasEnded = true;
      this.#onReport();
      onEnd(signal ?? `code ${code}`);
    });
  }

  send(order: Order): void {
    if (this.worker.isConnected()) this.worker.send(order);
  }

  kill(why: string): void {
    this.failure ??= { code: 'ERR_WORKER', message: why };
    this.worker.process.kill('SIGKILL');
  }

  /** A worker that is stuck keeps the counts that it last gave. */
  async refreshStats(): Promise<void> {
    if (!this.server || this.hasEnded || this.silentMs > STUCK_MS) return;
    const timer = setTimeout(() => this.#onReport(), REPORT_TIMEOUT_MS);
    if (!this.#report) this.send({ ringstack: 'report' });
    await (this.#report ??= new Promise((resolve) => (this.#onReport = resolve)));
    this.#report = undefined;
    clearTimeout(timer);
  }
}

export class Supervisor {
  /** Rejects if a worker ends before they all serve. */
  readonly started: Promise<ServerFacts>;
  /** Resolves when they have all ended, after `stop`. */
  readonly stopped: Promise<void>;
  /** The process IDs of the workers whose heartbeat has stopped. */
  readonly stuck = new Set<number>();
  hasStarted = false;
  /** A new version has a port, and the workers have been told. */
  onReplaced: (successorPid: number) => void = () => {};

  readonly #children: Child[] = [];
  readonly #timers = new Set<NodeJS.Timeout>();
  /** By worker ID. */
  readonly #remains = new Map<number, WorkerStats>();
  readonly #stuckTimeoutMs: number;
  readonly #onError: (error: Error) => void;
  #settleStart!: { resolve(server: ServerFacts): void; reject(error: Error): void };
  #onStopped!: () => void;
  #isStopping = false;
  #cpuWhenReady = process.cpuUsage();
  #restarts = 0;

  constructor(count: number, stuckTimeoutMs: number, onError: (error: Error) => void) {
    this.#stuckTimeoutMs = stuckTimeoutMs;
    this.#onError = onError;
    this.started = new Promise((resolve, reject) => (this.#settleStart = { resolve, reject }));
    this.stopped = new Promise((resolve) => (this.#onStopped = resolve));
    this.#timers.add(setInterval(() => void this.#refresh(), REPORT_EVERY_MS).unref());
    this.#timers.add(setInterval(() => this.#tick(), HEARTBEAT_MS).unref());
    for (let slot = 0; slot < count; slot++) this.#fork(slot, 0);
  }

  get isReady(): boolean {
    return this.hasStarted && !this.#isStopping && [...openPorts].some((port) => port.takesNewClients);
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
    this.#isStopping = true;
    for (const timer of this.#timers) clearTimeout(timer);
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

  #tick(): void {
    for (const child of this.#children.filter(({ worker }) => worker.isConnected())) {
      const silence = `${child.silentMs / 1000} s`;
      if (child.server) {
        this.#setStuck(child.pid, child.silentMs >= STUCK_MS);
        if (child.silentMs >= this.#stuckTimeoutMs)
          child.kill(`The worker had not responded for ${silence}.`);
      } else if (child.silentMs >= START_TIMEOUT_MS)
        child.kill(`The worker did not call serve in ${silence}.`);
      child.silentMs += HEARTBEAT_MS;
    }
  }

  #setStuck(pid: number, isStuck: boolean): void {
    if (this.stuck.has(pid) === isStuck) return;
    if (isStuck) this.stuck.add(pid);
    else this.stuck.delete(pid);
    for (const port of openPorts) port.update();
    const news = isStuck ? 'is not responding' : 'responds again';
    this.#onError(new RingstackError('ERR_WORKER', `worker ${pid} ${news}.`));
  }

  #fork(slot: number, pauseIfYoungMs: number): void {
    const onEnd = (how: string): void => {
      const { pid, failure, stats, startedAt } = this.#children[slot];
      if (this.#isStopping) return this.#noteEnd();
      const ended = `worker ${pid} ended with ${how}`;
      const { code = 'ERR_WORKER', message } = failure ?? {};
      if (!this.hasStarted) {
        this.#settleStart.reject(
          new RingstackError(code, message ?? `${ended} before the server was ready.`),
        );
        return this.stop(0);
      }
      if (stats) this.#remains.set(stats.id, remainsOf(continued(this.#remains.get(stats.id), stats)));
      this.#children[slot].stats = undefined;
      this.stuck.delete(pid);
      this.#restarts++;
      this.#replace(slot, performance.now() - startedAt < RESTART.youngMs ? pauseIfYoungMs : 0);
      this.#onError(new RingstackError(code, `${ended}, and is being replaced. ${message ?? ''}`.trim()));
    };
    this.#children[slot] = new Child(() => this.#noteReady(), onEnd);
  }

  #replace(slot: number, pauseMs: number): void {
    const pause = setTimeout(() => {
      this.#timers.delete(pause);
      this.#fork(slot, Math.min(2 * pauseMs || RESTART.firstPauseMs, RESTART.longestPauseMs));
    }, pauseMs);
    this.#timers.add(pause);
  }

  #noteReady(): void {
    if (this.hasStarted || this.#isStopping || !this.#children.every(({ server }) => server)) return;
    this.hasStarted = true;
    this.#cpuWhenReady = process.cpuUsage();
    for (const port of openPorts) port.update();
    this.#settleStart.resolve(this.#children[0].server!);
  }

  #noteEnd(): void {
    if (this.#children.every(({ hasEnded }) => hasEnded)) this.#onStopped();
  }
}
