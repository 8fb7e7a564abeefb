/** Ends a run with what was skipped and why, which the default reporter only counts. */
export default class SkipReporter {
  onTestRunEnd(modules) {
    const lines = modules
      .flatMap((module) => [...module.children.allTests('skipped')])
      .filter((test) => test.result().note)
      .map((test) => `  ${test.parent.fullName ?? test.name}: ${test.result().note}`);
    if (lines.length > 0) console.log(['Skipped:', ...new Set(lines), ''].join('\n'));
  }
}
