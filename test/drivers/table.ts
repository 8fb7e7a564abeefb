/** The table in docs/xdp.md: a row for each top-level suite, and a column for each kernel. */
export interface Result {
  readonly suite: string;
  readonly name: string;
  readonly passed: boolean;
}

export function tally(results: readonly Result[]): { passed: number; failed: number } {
  const passed = results.filter((result) => result.passed).length;
  return { passed, failed: results.length - passed };
}

function cell(results: readonly Result[]): string {
  const { passed, failed } = tally(results);
  if (failed > 0) return `**${failed} failed**`;
  if (passed === 0) return 'not run';
  return results[0].name === 'is refused' ? 'refused' : 'passed';
}

export function formatTable(byKernel: ReadonlyMap<string, readonly Result[]>): string {
  const columns = [...byKernel.values()];
  // A test outside any suite gets a row only by failing.
  const shown = columns
    .toReversed()
    .flat()
    .filter(({ suite, name, passed }) => suite !== name || !passed);
  const suites = [...new Set(shown.map(({ suite }) => suite))];
  const rows = [
    ['suite', ...[...byKernel.keys()].map((release) => `Linux ${/^[\d.]+/.exec(release)}`)],
    ['---', ...columns.map(() => '---')],
    ...suites.map((name) => [
      name,
      ...columns.map((results) => cell(results.filter(({ suite }) => suite === name))),
    ]),
  ];
  return rows.map((row) => `| ${row.join(' | ')} |`).join('\n');
}
