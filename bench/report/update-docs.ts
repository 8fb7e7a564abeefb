/** Puts measured figures into docs/benchmarks.md: npm run bench:docs -- FOLDER... */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { program } from 'commander';
import { toError } from '../../src/common/errors.ts';
import { readResults, type Results } from '../results/results.ts';
import { conditionsInMarkdown, experimentInMarkdown } from './markdown.ts';
import { draw } from './plots.ts';

const FIGURES = /(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)/s;
/** The plots that the page shows, each from the first results that have it. */
const PLOTS = ['download-offloads-on', 'batch-offloads-on', 'cpu-server-offloads-on'];

function update(page: string, allResults: Results[]): void {
  const text = readFileSync(page, 'utf8');
  if (!FIGURES.test(text)) throw new Error(`${page} has lost the comments that mark its figures.`);
  const unfinished = allResults.find(({ status }) => status !== 'complete');
  if (unfinished) throw new Error(`\`${unfinished.settings.command}\` did not finish.`);

  const wanted = new Set(PLOTS);
  mkdirSync(join(dirname(page), 'plots'), { recursive: true });
  const sections = allResults.flatMap((results) => {
    const picked = /--(?:suite|experiment|config) (\S+)/.exec(results.settings.command)![1];
    const experiments = results.experiments.map((result) => {
      const plots = draw(result).filter(({ name }) => wanted.delete(name));
      for (const { name, svg } of plots) writeFileSync(join(dirname(page), `plots/${name}.svg`), `${svg}\n`);
      return experimentInMarkdown(
        result,
        4,
        plots.map(({ name }) => `plots/${name}.svg`),
      );
    });
    const heading = `### \`${picked}\` on Node ${results.machines.server.versions.node.split('.')[0]}`;
    return [heading, conditionsInMarkdown(results), ...experiments];
  });
  writeFileSync(
    page,
    text.replace(FIGURES, () => `\n${sections.join('\n\n')}\n\n`),
  );
}

program
  .name('npm run bench:docs --')
  .argument('<folder...>', 'results, in the order that the page should have them')
  .option('--page <file>', 'the page to update', 'docs/benchmarks.md')
  .action((folders: string[], { page }: { page: string }) => {
    try {
      update(page, folders.map(readResults));
    } catch (error) {
      program.error(toError(error).message);
    }
  })
  .parse();
