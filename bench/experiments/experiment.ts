/** What an experiment is: trials that are run in turn, and what to compare once they have been. */
import type { Configuration } from './configurations.ts';
import type { Role, Testbed } from '../lab/testbed.ts';
import type { Figures, Metric } from '../results/metrics.ts';

export interface Outcome {
  readonly figures: Figures;
  /** What each end really ran on, in its own words. */
  readonly used: Readonly<Record<Role, string>>;
}

/** One row of a table. */
export interface Trial extends Readonly<Record<Role, Configuration>> {
  /** Unique within its experiment. */
  readonly label: string;
  /** Its place on a curve. */
  readonly point?: { readonly series: string; readonly x: number };
  /** For a row that no target rests on: fewer runs than the others. */
  readonly mostRuns?: number;
  /** Measures once, in new processes. The runner ends them afterwards. Rounds count from 0. */
  run(bed: Testbed, size: number, round: number): Promise<Outcome>;
}

/** The median of one trial, or its ratio to that of another, beside a published figure or a target. */
export interface Comparison {
  readonly what: string;
  /** Default: the experiment's first column. */
  readonly metric?: Metric;
  readonly of: string;
  readonly against?: string;
  readonly published?: number;
  /** Where the study has it. */
  readonly source?: string;
  readonly atLeast?: number;
  readonly atMost?: number;
}

export type PlotKind = 'bars' | 'heat maps' | 'curves' | 'cpu';

export interface Plan {
  readonly title: string;
  readonly about: string;
  /** The first is the main figure. */
  readonly columns: readonly Metric[];
  readonly plot?: PlotKind;
  /** For what is long and steady: fewer runs than `--runs`. */
  readonly mostRuns?: number;
  readonly trials: readonly Trial[];
  readonly comparisons: readonly Comparison[];
}

export interface Context {
  readonly size: number;
  /** Stands where the study used zero-copy: that, or else the best mode that both interfaces have. */
  readonly xdp: string;
  readonly lsquic: boolean;
}

export type Experiment = (context: Context) => Plan;
