import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ESLint } from 'eslint';
import tseslint from 'typescript-eslint';
import { expect, it } from 'vitest';
import config from '../../eslint.config.js';
import { scratchFolder } from '../support/programs.ts';

const cwd = scratchFolder();
const eslint = new ESLint({
  cwd,
  overrideConfigFile: true,
  overrideConfig: [...config, tseslint.configs.disableTypeChecked],
});

/** Writes the files, and returns what the linter says of the first. */
async function lint(files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  const [{ messages }] = await eslint.lintFiles(Object.keys(files)[0]);
  return messages.map(({ message }) => message).join('\n');
}

const FORMS = Object.entries({
  value: (path) => `import '${path}';`,
  type: (path) => `import type { A } from '${path}'; export type B = A;`,
  again: (path) => `export * from '${path}';`,
  namespace: (path) => `export * as a from '${path}';`,
  typeNamespace: (path) => `export type * as a from '${path}';`,
  dynamic: (path) => `await import('${path}');`,
  inlineType: (path) => `export type B = import('${path}').A;`,
});

it.each(FORMS)('the linter refuses a circle that an import closes: %s', async (name, form) => {
  const [a, b, c] = ['a', 'b', 'below/c'].map((file) => `src/${name}/${file}.ts`);
  expect(await lint({ [a]: "import './b.ts';", [b]: "import './below/c.ts';", [c]: form('../a.ts') })).toBe(
    `Import circle: ${a} → ${b} → ${c} → ${a}`,
  );
});

it.each(FORMS)('inside one folder, only a type may close a circle: %s', async (name, form) => {
  const [a, b] = ['a', 'b'].map((file) => `src/near-${name}/${file}.ts`);
  const verdict = await lint({ [a]: "import './b.ts';", [b]: form('./a.ts') });
  expect(verdict).toBe(/type/i.test(name) ? '' : `Import circle: ${a} → ${b} → ${a}`);
});

it('two ways to one file are no circle', async () => {
  const files = { 'a.ts': "import './b.ts'; import './c.ts';", 'b.ts': "import './c.ts';", 'c.ts': '' };
  expect(await lint(files)).toBe('');
});

it.each(FORMS)('imports go from the command line to the benchmarks to the library: %s', async (_, form) => {
  expect(await lint({ 'src/cli/a.ts': form('../../bench/x.ts') })).toBe('');
  expect(await lint({ 'bench/a.ts': form('../src/quic/x.ts') })).toBe('');
  expect(await lint({ 'bench/lab/a.ts': form('../../src/cli/x.ts') })).toMatch('never the reverse');
  expect(await lint({ 'src/quic/a.ts': form('../../bench/x.ts') })).toMatch('must not import upwards');
  expect(await lint({ 'src/new/a.ts': form('../../bench/x.ts') })).toMatch('neither the benchmarks');
  expect(await lint({ 'shim/a.ts': form('../bench/x.ts') })).toMatch('bottom layer');
});

it('the layers may use nothing of Node but its types', async () => {
  for (const text of ["import 'node:net';", "import 'util';", 'Buffer.from([]);', 'process.exit();'])
    expect(await lint({ 'src/tcp/a.ts': text })).toMatch('must run in a browser');
  expect(await lint({ 'src/pcap/a.ts': "export type { FileHandle } from 'node:fs/promises';" })).toBe('');
});
