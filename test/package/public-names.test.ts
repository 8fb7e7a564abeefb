import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { scratchFolder, start } from '../support/programs.ts';
import { lendPackages } from './checkout.ts';

const publicNames = (...args) =>
  start([process.execPath, ...manifest.scripts['public-names'].split(' ').slice(1), ...args]);

it('every name in the report is still there', async () => {
  const { stdout } = await publicNames('--check').succeeds();
  expect(stdout).toMatch(/^All \d{4,} names/);
});

const root = scratchFolder();
const report = join(root, 'names.txt');

function writePackage(library, flags) {
  const files = {
    'package.json': JSON.stringify({
      name: 'toy',
      type: 'module',
      bin: { toy: 'dist/cli.js' },
      exports: { './net': { default: './dist/net.js' } },
    }),
    'tsconfig.json': '{ "compilerOptions": { "strict": true, "lib": ["es5"], "types": [] } }',
    'src/net/index.ts': library,
    'src/cli/main.ts': `import { Command } from 'commander';
      const program = new Command('toy');
      for (const flag of ${JSON.stringify(flags)}) program.option(flag);
      await program.parseAsync();`,
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), text);
  }
}

it('a refresh names what has gone, and keeps the report; additions and private changes do not count', async () => {
  lendPackages(root, 'commander');
  writeFileSync(report, '');
  writePackage(
    `interface Queue { limit?: number; type?: 'fifo' | 'fair'; kept?: number }
     export function open(options?: { queues?: Queue[] }): void {}
     export class Socket { send(): void {} close(): void {} private inner = 1 }
     export class Port {}
     export const OLD = 1;`,
    ['-q, --quiet', '--batch <n>'],
  );
  await publicNames('--root', root, '--report', report).succeeds();
  const before = readFileSync(report, 'utf8');

  writePackage(
    `export interface Renamed { type?: 'fifo' | 'new'; kept?: number; added?: number }
     export function open(options?: string | { queues?: Renamed[] }): void {}
     export class Socket { send(): void {} added(): void {} }
     class Port {}
     export type { Port };`,
    ['--quiet', '--added'],
  );
  const { code, stderr } = await publicNames('--root', root, '--report', report).exited;
  expect(stderr.trim().split('\n').slice(1)).toEqual([
    'toy --batch',
    'toy -q',
    'toy/net OLD',
    'toy/net Port',
    'toy/net Socket () .close',
    'toy/net open (0) .queues .limit',
    'toy/net open (0) .queues .type =fair',
    'toy/net type:Socket .close',
  ]);
  expect(code).toBe(1);
  expect(readFileSync(report, 'utf8')).toBe(before);
});
