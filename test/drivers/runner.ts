/** In the guest: runs bundled test files with vitest's runner, in this one process. Usage: FILE... [--name PATTERN] --report FILE */
import { writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { inspect, parseArgs } from 'node:util';
import { startTests, type Task } from '@vitest/runner';
import type { Result } from './table.ts';

const LIMIT_MS = 120_000;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { name: { type: 'string' }, report: { type: 'string' } },
});
const config = {
  ...{ root: process.cwd(), setupFiles: [], tags: [], passWithNoTests: true, allowOnly: true, retry: 0 },
  ...{ testTimeout: LIMIT_MS, hookTimeout: LIMIT_MS, maxConcurrency: 1 },
  sequence: { hooks: 'stack', setupFiles: 'list', seed: 0 },
  testNamePattern: new RegExp(values.name ?? ''),
};
// `expect` and `vi` look here for their settings.
Object.assign(globalThis, { __vitest_worker__: { config, environment: { name: 'node' } } });

const results: Result[] = [];
const namesOf = (task: Task): string[] => [...(task.suite ? namesOf(task.suite) : []), task.name];

function record(names: string[], errors: readonly { stack?: string; diff?: string }[], duration = 0): void {
  const passed = errors.length === 0;
  results.push({ suite: names[0], name: names.at(-1)!, passed });
  console.log(`${passed ? 'ok    ' : 'FAILED'} ${names.join(' > ')} (${(duration / 1000).toFixed(1)} s)`);
  for (const { stack, diff = '' } of errors) console.log(`${stack}\n${diff}`);
}

function onEnd(task: Task): void {
  const { state, errors = [], duration } = task.result ?? {};
  // A suite has errors of its own when a hook fails, or its file cannot be loaded.
  if (errors.length > 0 || (task.type === 'test' && state === 'pass'))
    record(namesOf(task), errors, duration);
}

process.on('uncaughtException', (error) => record(['an uncaught error'], [{ stack: inspect(error) }]));
const paths = positionals.map((file) => resolve(file));
await startTests(paths, {
  config,
  importFile: (path) => import(path),
  onAfterRunTask: onEnd,
  onAfterRunSuite: onEnd,
});
writeFileSync(values.report!, JSON.stringify(results));
process.exit(results.length > 0 && results.every(({ passed }) => passed) ? 0 : 1);
