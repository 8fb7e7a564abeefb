/** Runs code in Deno and Bun. `scripts/with-node.sh deno-and-bun` puts them on the PATH. */
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { DIST, Program } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

/** Neither may call home. */
export const env = {
  NO_COLOR: '1',
  DO_NOT_TRACK: '1',
  BUN_ENABLE_CRASH_REPORTING: '0',
  DENO_NO_UPDATE_CHECK: '1',
};
export const DENO = ['deno', 'run', '--no-prompt', '--no-lock', '--cached-only'];
const COMMANDS = { Deno: [...DENO, '--allow-all'], Bun: ['bun', '--no-install'] };

export class Runtime extends Program {
  #calls = 0;

  constructor(command, variables) {
    const program = [...command, join(import.meta.dirname, 'fixtures/evaluate.mjs'), DIST];
    super(program, { env: { ...env, ...variables }, stdio: 'pipe' });
  }

  /** Calls the async function `task(load, input)` there. It sees none of the test's variables. */
  async run(task, input) {
    const id = this.#calls++;
    this.child.stdin.write(`${JSON.stringify({ id, source: String(task), input })}\n`);
    const { value, error } = JSON.parse((await this.prints(new RegExp(`^${id} (.*)\n`, 'm')))[1]);
    if (error) throw Object.assign(new Error(error.message), error);
    return value;
  }
}

/** A suite for each runtime, whose tests share one process. */
export function describeRuntimes(body) {
  for (const [name, command] of Object.entries(COMMANDS)) {
    describeWith({ programs: [command[0]] }, name, () => {
      let runtime;
      beforeAll(() => void (runtime = new Runtime(command)));
      afterAll(() => runtime.end());
      body({ name, command, run: (task, input) => runtime.run(task, input) });
    });
  }
}
