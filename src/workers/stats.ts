/** What a server's processes count, and their totals. */
import type { Firewall, RuleCounters } from '../filter/index.ts';
import { peakRssBytes } from '../linux/process.ts';
import type { Http3Server } from '../http/server/serve.ts';
import type { CryptoProviderName, ServerStats } from '../quic/index.ts';
import type { Backend, SocketStats } from '../socket/contract.ts';

/** Packets that reached one worker, for a connection of another. */
export interface StrayStats {
  /** Forwarded to the worker that has the connection. */
  readonly handedOver: number;
  /** Forwarded here by another worker. */
  readonly received: number;
  /** They could not be forwarded. */
  readonly dropped: number;
}

/** CPU time counts from the moment that the server was ready. */
export interface ProcessStats {
  readonly cpuUserMs: number;
  readonly cpuSystemMs: number;
  readonly rssBytes: number;
  readonly peakRssBytes: number;
}

/** What a server uses, and what its socket and its connections have counted. */
export interface ServingStats {
  readonly backend: Backend;
  readonly mode: string;
  readonly crypto: CryptoProviderName;
  readonly socket: SocketStats;
  readonly quic: ServerStats;
  /** Counts from the last time that the rules were read. */
  readonly firewall?: readonly RuleCounters[];
  readonly strays?: StrayStats;
}

/** The counts of one worker. */
export interface WorkerStats extends ServingStats, ProcessStats {
  /** From 0 to 255. The worker that replaces it has the same ID, and adds to its counts. */
  readonly id: number;
  readonly pid: number;
}

/** The sums over `workers`, and over those that have ended. CPU time and memory include the primary's. */
export interface WorkersStats extends ServingStats, ProcessStats {
  /** Workers that have ended unasked. */
  readonly restarts: number;
  readonly workers: readonly WorkerStats[];
}

export function processStats(cpuWhenReady: NodeJS.CpuUsage): ProcessStats {
  const { user, system } = process.cpuUsage(cpuWhenReady);
  const rssBytes = process.memoryUsage.rss();
  return { cpuUserMs: user / 1000, cpuSystemMs: system / 1000, rssBytes, peakRssBytes: peakRssBytes() };
}

export function servingStats(server: Http3Server, firewall: Firewall | undefined): ServingStats {
  const { socket, crypto } = server;
  const { backend, mode } = socket;
  return {
    backend,
    mode,
    crypto,
    socket: socket.stats(),
    quic: server.stats(),
    firewall: firewall?.counters(),
  };
}

function add(a: unknown, b: unknown): unknown {
  if (typeof a === 'number' && typeof b === 'number') return a + b;
  if (typeof a !== 'object' || typeof b !== 'object') return a ?? b;
  const total = (Array.isArray(a) ? [...(a as unknown[])] : { ...a }) as Record<string, unknown>;
  for (const [name, value] of Object.entries(b!))
    total[name] = name.endsWith('RingSize') ? value : add(total[name], value);
  return total;
}

/** Adds up the numbers, at any depth. Texts and the sizes of rings are the same in every part. */
export function sum<T>(parts: readonly T[]): T {
  return parts.reduce((total, part) => add(total, part) as T);
}

/** Those of a socket's `counters` that tell what it holds. */
const LEVELS = /^(freeFrames|queues)$|RingSize$/;

/** What is left of a worker that has ended: its counts, and nothing of what it held. */
export function remainsOf(worker: WorkerStats): WorkerStats {
  const quic = { ...worker.quic, connections: 0 };
  const counters = Object.entries(worker.socket.counters).filter(([name]) => !LEVELS.test(name));
  const socket = { ...worker.socket, counters: Object.fromEntries(counters) };
  return { ...worker, quic, socket, firewall: undefined, rssBytes: 0, peakRssBytes: 0 };
}

/** A worker's counts, on top of the `remains` of those that had its ID before. */
export function continued(remains: WorkerStats | undefined, worker: WorkerStats): WorkerStats {
  if (!remains) return worker;
  const total = { ...sum([worker, remains]), id: worker.id, pid: worker.pid };
  if (worker.backend !== 'kernel') return total;
  // The kernel counts these for the socket, which outlives its workers.
  const full = Math.max(...[worker, remains].map(({ socket }) => socket.drops.receiveBufferFull));
  return { ...total, socket: { ...total.socket, drops: { ...total.socket.drops, receiveBufferFull: full } } };
}

export function totalStats(
  workers: readonly WorkerStats[],
  unreplaced: readonly WorkerStats[],
  primary: ProcessStats,
  restarts: number,
): WorkersStats {
  const total = sum<{ id?: number; pid?: number } & ProcessStats>([...workers, ...unreplaced, primary]);
  delete total.id;
  delete total.pid;
  return { ...(total as WorkerStats), restarts, workers };
}
