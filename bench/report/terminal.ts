/** Progress goes to stderr, and tables to stdout. */
import { oneLine } from '../../src/common/messages.ts';
import { HEADINGS } from '../results/metrics.ts';
import type { ExperimentResult, Results, Row } from '../results/results.ts';
import {
  conditionsOf,
  figuresTable,
  findingsTable,
  formatNumber,
  gapsOf,
  type Table,
  targetsTable,
} from './tables.ts';

const ERASE_LINE = '\r\x1b[K';

export function describeRun(results: Results): string {
  return conditionsOf(results)
    .map(([name, text]) => `${name.padEnd(9)}${oneLine(text)}`)
    .join('\n');
}

/** A terminal gets one line that changes, and a log a line for each run. */
export function printRun(
  { name, columns: [main] }: ExperimentResult,
  row: Row,
  done: number,
  total: number,
): void {
  const outcome =
    row.cause === undefined
      ? `${formatNumber(row.runs.at(-1)![main])} ${HEADINGS[main]}`
      : `${row.status}: ${row.cause}`;
  const line = oneLine(`[${name} ${done}/${total}] ${row.label}, offloads ${row.offloads}: ${outcome}`);
  const { stderr } = process;
  stderr.write(stderr.isTTY ? ERASE_LINE + line.slice(0, (stderr.columns || Infinity) - 1) : `${line}\n`);
}

/** Headings are folded onto two lines, to keep the table narrow. */
function layOut({ headings, rows, isFigure }: Table): string {
  const folded = headings.map((heading) => /^(?:(.{5,}?) )?(.*)$/.exec(heading)!);
  const top = folded.map(([, first = '']) => first);
  const lines = [...(top.some(Boolean) ? [top] : []), folded.map((parts) => parts[2]), ...rows];
  const widths = headings.map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  const pad = (cell: string, column: number): string =>
    cell[isFigure(column) ? 'padStart' : 'padEnd'](widths[column]);
  return lines.map((line) => line.map(pad).join('  ').trimEnd()).join('\n');
}

export function printTargets(results: Results): void {
  const table = targetsTable(results);
  if (table.rows.length > 0) console.log(`\nTargets\n\n${layOut(table)}`);
}

export function printExperiment(result: ExperimentResult): void {
  if (process.stderr.isTTY) process.stderr.write(ERASE_LINE);
  const tables = [figuresTable(result), findingsTable(result.findings)].filter(({ rows }) => rows.length > 0);
  const parts = [`${result.title} (${result.name})`, ...tables.map(layOut), ...gapsOf(result).map(oneLine)];
  console.log(`\n${parts.join('\n\n')}`);
}
