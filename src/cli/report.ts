/** What `get --json` and `serve --stats` print. */
import { peakRssBytes } from '../linux/process.ts';
import type { CipherSuiteName, ConnectionStats, CryptoProviderName, EarlyDataStatus } from '../quic/index.ts';
import type { Backend, SocketStats } from '../socket/index.ts';
import type { WorkersStats } from '../workers/stats.ts';

export const REPORT_VERSION = 1;

const FIGURES = ['bytes', 'connectMs', 'firstByteMs', 'totalMs', 'goodputMbps'] as const;

/** Times count from the start of the run, which includes connecting. */
export type Figures = Record<(typeof FIGURES)[number], number>;

/** One download. */
export type Run = Transfer & (QuicTransport | TcpTransport);

interface Transfer extends Figures {
  readonly url: string;
  readonly status: number;
  readonly cpuUserMs: number;
  readonly cpuSystemMs: number;
}

/** `socket` and `quic` count from the start of the connection. */
export interface QuicTransport {
  readonly protocol: 'h3';
  readonly quicVersion: 1 | 2;
  readonly backend: Backend;
  readonly mode: string;
  readonly crypto: CryptoProviderName;
  readonly cipherSuite: CipherSuiteName;
  readonly resumed: boolean;
  readonly earlyData: EarlyDataStatus;
  readonly socket: SocketStats;
  readonly quic: ConnectionStats;
}

/** Only with `--fallback`. */
export interface TcpTransport {
  readonly protocol: 'h2' | 'http/1.1';
  readonly cipherSuite: string;
  readonly resumed: false;
  readonly earlyData: 'none';
}

export interface Report {
  readonly version: typeof REPORT_VERSION;
  readonly runs: readonly Run[];
  readonly mean: Figures;
  readonly standardDeviation: Figures;
  readonly peakRssBytes: number;
}

/** Counts from the moment that the server was ready. */
export interface ServerReport extends WorkersStats {
  readonly version: typeof REPORT_VERSION;
}

function mean(values: number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

/** Of a sample, so one value gives 0. */
function standardDeviation(values: number[]): number {
  const centre = mean(values);
  const squares = values.reduce((sum, value) => sum + (value - centre) ** 2, 0);
  return Math.sqrt(squares / Math.max(values.length - 1, 1));
}

export function summarise(runs: readonly Run[]): Report {
  const each = (statistic: (values: number[]) => number): Figures =>
    Object.fromEntries(FIGURES.map((name) => [name, statistic(runs.map((run) => run[name]))])) as Figures;
  return {
    version: REPORT_VERSION,
    runs,
    mean: each(mean),
    standardDeviation: each(standardDeviation),
    peakRssBytes: peakRssBytes(),
  };
}
