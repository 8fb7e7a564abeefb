import { existsSync, readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { brokenLinks, pagesIn } from './support/manual.ts';

it('every link of the manual leads to a file and a heading', () => {
  expect(brokenLinks('.')).toEqual([]);
});

it('every source file that the manual names exists', () => {
  const named = pagesIn('.').flatMap(
    (page) => readFileSync(page, 'utf8').match(/(?<=`)(src|shim|bench|test)\/[a-z\d/.-]+(?=`)/g) ?? [],
  );
  expect(named.length).toBeGreaterThan(10);
  expect(named.filter((path) => !existsSync(path))).toEqual([]);
});

it('the README leads to every page', () => {
  const readme = readFileSync('README.md', 'utf8');
  expect(pagesIn('.').filter((page) => page !== 'README.md' && !readme.includes(`](${page}`))).toEqual([]);
});
