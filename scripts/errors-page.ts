/** Writes the tables of docs/errors.md from src/common/error-codes.ts. The text above them is written by hand. */
import { readFileSync, writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import { ERRORS, WARNINGS } from '../src/common/error-codes.ts';

const MARK = '<!-- `npm run docs` writes the rest of this page from src/common/error-codes.ts. -->';

function section([title, codes]: [string, Record<string, string>]): string {
  const rows = Object.entries(codes).map(([code, meaning]) => `| \`${code}\` | ${meaning} |`);
  return [`## ${title}\n`, '| code | meaning |', '|-|-|', ...rows].join('\n');
}

const [source = 'docs/errors.md', target = source] = process.argv.slice(2);
const [introduction] = readFileSync(source, 'utf8').split(MARK);
const sections = Object.entries({ ...ERRORS, Warnings: WARNINGS }).map(section);
const options = { ...(await resolveConfig(source)), parser: 'markdown' };
writeFileSync(target, await format([introduction, MARK, ...sections].join('\n\n'), options));
