/** The contents of results.json. Every other output is drawn from it alone. */
import type { Machine } from '../agent/machine.ts';
import type { Comparison, Outcome, Plan, Trial } from '../experiments/experiment.ts';
import type { Role, Testbed } from '../lab/testbed.ts';
import { type Figures, type Metric, METRICS } from './metrics.ts';
import { summarise, type Summary } from './statistics.ts';

export const RESULTS_VERSION = 1;

/** On loopback they are left `unchanged`. */
export type OffloadMode = 'on' | 'off' | 'unchanged';

export interface Row extends Pick<Trial, 'label' | 'point'>, Record<Role, string> {
  readonly offloads: OffloadMode;
  /** `pending` until its first run. A row that has `failed` keeps the runs that it finished. */
  status: 'pending' | 'measured' | 'unavailable' | 'failed';
  cause?: string;
  used?: Outcome['used'];
  readonly runs: Figures[];
  summary: Partial<Record<Metric, Summary>>;
}

export type Verdict =
  | 'met'
  | 'missed'
  | 'agrees'
  | 'disagrees: higher'
  | 'disagrees: lower'
  | 'disagrees: opposite effect'
  | 'not measured';

export interface Finding extends Omit<Comparison, 'offloads'> {
  readonly of: string;
  readonly against?: string;
  readonly offloads: OffloadMode;
  readonly value?: number;
  readonly verdict?: Verdict;
}

export interface ExperimentResult extends Pick<Plan, 'title' | 'about' | 'columns' | 'plot'> {
  readonly name: string;
  readonly rows: Row[];
  findings: Finding[];
}

export interface Settings {
  /** The flags that repeat the run. */
  readonly command: string;
  readonly size: number;
  readonly runs: number;
  readonly offloads: readonly OffloadMode[];
  readonly testbed: Testbed['kind'];
  readonly cores: Readonly<Record<Role, number>>;
  /** The configuration that stands where the study used zero-copy. */
  readonly xdp: string;
}

export interface Results {
  readonly version: typeof RESULTS_VERSION;
  status: 'running' | 'complete' | 'interrupted' | 'failed';
  readonly startedAt: string;
  seconds: number;
  readonly settings: Settings;
  readonly machines: Readonly<Record<Role, Machine>>;
  readonly experiments: ExperimentResult[];
}

/** Figures within a tenth of the published one agree with it. */
const AGREEMENT = 0.1;
/** A ratio nearer to 1 than this has no direction. */
const NO_EFFECT = 0.03;

export function addRun(row: Row, { figures, used }: Outcome): void {
  const known = METRICS.filter((metric) => Number.isFinite(figures[metric]));
  row.runs.push(Object.fromEntries(known.map((metric) => [metric, figures[metric]])));
  row.status = 'measured';
  row.used = used;
  for (const metric of known) row.summary[metric] = summarise(row.runs.flatMap((run) => run[metric] ?? []));
}

export function medianOf(row: Row | undefined, metric: Metric): number | undefined {
  return row?.status === 'measured' ? row.summary[metric]?.median : undefined;
}

function direction(ratio: number): number {
  return Math.abs(ratio - 1) < NO_EFFECT ? 0 : Math.sign(ratio - 1);
}

function verdictOn({ published, against, atLeast, atMost }: Comparison, value: number): Verdict | undefined {
  if (atLeast !== undefined) return value >= atLeast ? 'met' : 'missed';
  if (atMost !== undefined) return value <= atMost ? 'met' : 'missed';
  if (published === undefined) return undefined;
  if (against && direction(value) * direction(published) < 0) return 'disagrees: opposite effect';
  if (Math.abs(value / published - 1) <= AGREEMENT) return 'agrees';
  return value > published ? 'disagrees: higher' : 'disagrees: lower';
}

function findingOf(
  comparison: Comparison,
  metric: Metric,
  offloads: OffloadMode,
  rows: readonly Row[],
): Finding {
  const median = (label: string): number | undefined =>
    medianOf(
      rows.find((row) => row.label === label && row.offloads === offloads),
      metric,
    );
  const highest = (labels: Comparison['of']): string =>
    [labels].flat().toSorted((a, b) => (median(b) ?? 0) - (median(a) ?? 0))[0];
  const of = highest(comparison.of);
  const against = comparison.against && highest(comparison.against);
  const value = median(of)! / (against === undefined ? 1 : median(against)!);
  const finding = { ...comparison, of, against, metric, offloads };
  if (!Number.isFinite(value)) return { ...finding, verdict: 'not measured' };
  const hadChoice = of !== comparison.of || against !== comparison.against;
  const what = hadChoice ? `${comparison.what} (${of}, ${against})` : comparison.what;
  return { ...finding, what, value, verdict: verdictOn(comparison, value) };
}

/** Compares only rows that had the same offloads. Loopback's count as on. */
export function findingsOf(
  { comparisons, columns }: Pick<Plan, 'comparisons' | 'columns'>,
  rows: readonly Row[],
): Finding[] {
  return [...new Set(rows.map((row) => row.offloads))].flatMap((offloads) =>
    comparisons
      .filter((comparison) => comparison.offloads !== (offloads === 'off' ? 'on' : 'off'))
      .map((comparison) => findingOf(comparison, comparison.metric ?? columns[0], offloads, rows)),
  );
}
