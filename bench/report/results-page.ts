/** docs/benchmark-results.md: a section for each experiment, and a footnote for each command that measured some. */
import { createHash } from 'node:crypto';
import { SUITES } from '../experiments/suites.ts';
import { type ExperimentResult, medianOf, type Results, type Row } from '../results/results.ts';
import { escape, experimentInMarkdown } from './markdown.ts';
import { conditionsOf } from './tables.ts';

const ORDER = Object.values(SUITES).flatMap(({ experiments }) => Object.keys(experiments));

/** The others repeat a download as their baseline. The machine drifts, so each would give it another speed. */
const WITH_ABSOLUTE_SPEED = [
  'race',
  'download',
  'cold',
  'batch',
  'queueing',
  ...Object.keys(SUITES.links.experiments),
];

const SECTION_START = /^(?=<!-- experiment: )/m;
const SECTION_NAME = /^<!-- experiment: (\S+) -->/;
const FOOTNOTE = /^(\[\^run-\w+\]): .*$/gm;

function withRelativeSpeed(result: ExperimentResult): ExperimentResult {
  const fastest = Math.max(...result.rows.map((row) => medianOf(row, 'goodputMbps') ?? 0));
  const percent = (speed: number): number => (100 * speed) / fastest;
  const rows = result.rows.map((row): Row => {
    if (!row.summary.goodputMbps) return row;
    const { median, mean, deviation } = row.summary.goodputMbps;
    const relativeGoodput = {
      median: percent(median),
      mean: percent(mean),
      deviation: deviation && percent(deviation),
    };
    return { ...row, summary: { ...row.summary, relativeGoodput } };
  });
  const columns = result.columns.map((metric) => (metric === 'goodputMbps' ? 'relativeGoodput' : metric));
  return { ...result, rows, columns };
}

export class ResultsPage {
  readonly #introduction: string;
  readonly #sections: Map<string, string>;
  readonly #footnotes: Map<string, string>;

  constructor(text: string) {
    const [introduction, ...sections] = text.replace(FOOTNOTE, '').split(SECTION_START);
    this.#introduction = introduction;
    this.#sections = new Map(sections.map((section) => [SECTION_NAME.exec(section)![1], section]));
    this.#footnotes = new Map([...text.matchAll(FOOTNOTE)].map(([line, mark]) => [mark, line]));
  }

  /** Replaces the section of that experiment, or adds one. */
  put(result: ExperimentResult, results: Results): void {
    const { name } = result;
    if (!ORDER.includes(name))
      throw new Error(`the page holds the suites' experiments, and ${name} is none.`);
    const conditions = conditionsOf(results).map(([what, text]) => escape(`${what}: ${text}.`));
    const footnote = conditions.join(' ');
    const mark = `[^run-${createHash('sha256').update(footnote).digest('hex').slice(0, 6)}]`;
    this.#footnotes.set(mark, `${mark}: ${footnote}`);
    const shown = WITH_ABSOLUTE_SPEED.includes(name) ? result : withRelativeSpeed(result);
    const body = experimentInMarkdown(shown, ` Experiment \`${name}\`.${mark}`);
    this.#sections.set(name, `<!-- experiment: ${name} -->\n\n${body}`);
  }

  toString(): string {
    const sections = [...this.#sections]
      .sort(([a], [b]) => ORDER.indexOf(a) - ORDER.indexOf(b))
      .map(([, section]) => section);
    const cited = [...this.#footnotes].filter(([mark]) => sections.some((section) => section.includes(mark)));
    const parts = [this.#introduction, ...sections, ...cited.map(([, line]) => line)];
    return `${parts.map((part) => part.trim()).join('\n\n')}\n`;
  }
}
