import { Command } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { toError } from '../common/errors.ts';
import { warn } from '../common/messages.ts';

/** Runs the command line. A failure is one line on stderr, and exit code 1. */
export async function runProgram(addCommands: (program: Command) => void | Promise<void>): Promise<void> {
  const program = new Command('ringstack')
    .description('HTTP/3 over a user-space network stack')
    .version(manifest.version)
    .configureOutput({ outputError: (message) => warn(message.trim().replace(/^error: /, '')) });
  try {
    await addCommands(program);
    await program.parseAsync();
  } catch (error) {
    warn(toError(error).message);
    process.exitCode = 1;
  }
}
