import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { THESIS } from '../../bench/experiments/thesis.ts';
import { readResults } from '../../bench/results/read.ts';
import { scratchFolder } from '../support/programs.ts';
import { inventResults } from './support.ts';

const folder = scratchFolder();
const text = JSON.stringify(inventResults({ batch: THESIS.batch }, () => ({ goodputMbps: 1000 })));

function read(content) {
  writeFileSync(join(folder, 'results.json'), content);
  return readResults(folder);
}

it('reads results, also with the byte order mark that an editor adds', () => {
  expect(read(`\ufeff${text}`)).toEqual(JSON.parse(text));
});

it.each([
  'settings',
  'settings.size',
  'machines.client.cpu',
  'experiments.0.findings',
  'experiments.0.rows.1.status',
  'experiments.0.rows.1.summary.goodputMbps.median',
])('names a missing %s', (path) => {
  const results = JSON.parse(text);
  const names = path.split('.');
  delete names.slice(0, -1).reduce((object, name) => object[name], results)[names.at(-1)];
  expect(() => read(JSON.stringify(results))).toThrow(`is damaged: ${path} is missing`);
});
