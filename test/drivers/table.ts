/** The table in docs/xdp.md: a row for each top-level suite, and a column for each kernel. */
interface Test {
  readonly ancestorTitles: readonly string[];
  readonly title: string;
  readonly status: string;
}

/** From vitest's JSON report. */
export function testsOf(report: string | undefined): Test[] {
  const files: { assertionResults: Test[] }[] = report ? JSON.parse(report).testResults : [];
  return files.flatMap(({ assertionResults }) => assertionResults);
}

export const countOf = (tests: readonly Test[], wanted: string): number =>
  tests.filter(({ status }) => status === wanted).length;

function cell(tests: readonly Test[]): string {
  const [passed, failed] = [countOf(tests, 'passed'), countOf(tests, 'failed')];
  if (failed > 0) return `**${failed} failed**`;
  if (passed === 0) return 'not run';
  return tests[0].title === 'is refused' ? 'refused' : `${passed} passed`;
}

export function formatTable(byKernel: ReadonlyMap<string, readonly Test[]>): string {
  const columns = [...byKernel.values()];
  const ran = columns.flat().filter(({ status }) => status === 'passed' || status === 'failed');
  const suites = [...new Set(ran.map(({ ancestorTitles }) => ancestorTitles[0]))].sort(
    new Intl.Collator('en').compare,
  );
  const rows = [
    ['suite', ...[...byKernel.keys()].map((release) => `Linux ${/^[\d.]+/.exec(release)}`)],
    ['---', ...columns.map(() => '---')],
    ...suites.map((suite) => [
      suite,
      ...columns.map((tests) => cell(tests.filter(({ ancestorTitles }) => ancestorTitles[0] === suite))),
    ]),
  ];
  return rows.map((row) => `| ${row.join(' | ')} |`).join('\n');
}
