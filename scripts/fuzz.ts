/** A long run of every fuzzer and property test: npm run fuzz -- [--seed N] [--scale N] [FILTER...] */
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { program } from 'commander';
import { integer } from '../src/cli/flags/arguments.ts';

function isSeeded(file: string): boolean {
  return file.endsWith('.fuzz.test.ts') || /'fast-check'|\bFUZZ_SCALE\b/.test(readFileSync(file, 'utf8'));
}

program
  .name('npm run fuzz --')
  .argument('[filter...]', 'run only the files whose path contains one of these')
  .option('--seed <n>', 'repeat an earlier run (default: a fresh seed)', integer(0, 2 ** 31 - 1))
  .option('--scale <n>', 'how many times more cases than `npm test`', integer(1, 1_000_000), 50)
  .parse();

const { seed = randomInt(2 ** 31), scale } = program.opts<{ seed?: number; scale: number }>();
const files = readdirSync('test', { recursive: true, encoding: 'utf8' })
  .map((name) => join('test', name))
  .filter((file) => file.endsWith('.test.ts') && isSeeded(file))
  .filter((file) => program.args.length === 0 || program.args.some((filter) => file.includes(filter)));
if (files.length === 0) program.error(`no fuzzer or property test matches ${program.args.join(' or ')}`);

console.log(`Fuzzing ${files.length} files with seed ${seed}, at ${scale} times the usual number of cases.`);
const { status } = spawnSync('npx', ['vitest', 'run', '--testTimeout=0', ...files], {
  stdio: 'inherit',
  env: { ...process.env, RINGSTACK_SEED: String(seed), RINGSTACK_FUZZ_SCALE: String(scale) },
});
console.log(`To repeat: npm run fuzz -- ${['--seed', seed, '--scale', scale, ...program.args].join(' ')}`);
process.exitCode = status ?? 1;
