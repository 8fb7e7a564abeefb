import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { scratchFolder, start } from '../support/programs.ts';
import { lendBuiltPackage, lendPackages } from './checkout.ts';

const project = scratchFolder();
const programs = [...readFileSync('README.md', 'utf8').matchAll(/```js\n\/\/ (\S+\.mjs)\n(.*?)```/gs)];

beforeAll(() => {
  lendBuiltPackage(project);
  lendPackages(project, 'fast-check');
});

it.each(['layers.mjs', 'property.mjs'])("the README's %s prints what its comments say", async (name) => {
  const [, , code] = programs.find(([, each]) => each === name);
  writeFileSync(join(project, name), code);
  const { stdout } = await start([process.execPath, name], { cwd: project }).succeeds();
  expect(stdout.trim().split('\n')).toEqual(code.match(/(?<=^console\.log.* \/\/ ).*/gm));
});
