import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { lendBuiltPackage, lendPackages, ROOT } from './checkout.ts';

const TSX = createRequire(import.meta.url).resolve('tsx');

const project = scratchFolder();
lendBuiltPackage(project);
lendPackages(project, 'hono', 'express');
cpSync(join(ROOT, 'examples'), project, { recursive: true });
writeFileSync(join(project, 'package.json'), '{ "type": "module" }');

const examples = readdirSync(project).filter((name) => /\.(ts|m?js)$/.test(name));
const needsRoot = (name) => /^(.*\n){0,5}.*Needs root/.test(readFileSync(join(project, name), 'utf8'));

async function run(name, host) {
  const command = [process.execPath, '--import', TSX, name, ...(host ? [host.iface] : [])];
  const { stdout } = await start(command, { cwd: project, host }).succeeds();
  expect(stdout).not.toBe('');
}

describe('an example', () => {
  it.each(examples.filter((name) => !needsRoot(name)))('%s runs against the built package', (name) =>
    run(name),
  );
});

describeWith({ root: true, programs: ['ip'] }, 'an example that needs root', () => {
  it.each(examples.filter(needsRoot))('%s runs on a veth pair', (name) => {
    const lab = new Lab();
    onTestFinished(() => lab.close());
    return run(name, lab.pair().server);
  });
});
