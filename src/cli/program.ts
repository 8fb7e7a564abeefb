/** What all the commands share: how arguments are checked, and how a failure is reported. */
import { isUtf8 } from 'node:buffer';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { Command, type OptionValueSource } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { toError } from '../common/errors.ts';
import { fileError, warn } from '../common/messages.ts';
import { isSupervised } from '../workers/protocol.ts';

const STDOUT = 1;
const RAW_ARGUMENTS = '/proc/self/cmdline';

/** Warns when a repeated flag replaces its earlier value. A flag that collects a list loses nothing. */
class Program extends Command {
  override createCommand(name?: string): Command {
    return new Program(name);
  }

  override setOptionValueWithSource(key: string, value: unknown, source: OptionValueSource): this {
    const earlier: unknown = this.getOptionValue(key);
    const kept = Array.isArray(value) && Array.isArray(earlier) ? value.slice(0, earlier.length) : value;
    // A worker parses the command line again, after the first process has said what is wrong with it.
    if (!isSupervised() && this.getOptionValueSource(key) === 'cli' && !isDeepStrictEqual(kept, earlier)) {
      const flag = this.options.find((option) => option.attributeName() === key)?.long;
      warn(`${flag} is given more than once. Only the last one counts.`);
    }
    return super.setOptionValueWithSource(key, value, source);
  }
}

/** For `--help` and `--version`, which exit before `process.stdout` could report a failure. */
function writeOut(text: string): void {
  try {
    writeFileSync(STDOUT, text);
  } catch (error) {
    throw fileError('write standard output', error);
  }
}

/** Runs the command line. A failure is one line on stderr, and exit code 1. */
export async function runProgram(addCommands: (program: Command) => void): Promise<void> {
  const program = new Program('ringstack')
    .description('HTTP/3 over a user-space network stack')
    .version(manifest.version)
    .configureOutput({ writeOut, outputError: (message) => warn(message.trim().replace(/^error: /, '')) });
  try {
    // Node has replaced each byte that is not UTF-8, so this would name another file, or send other data.
    const garbled = process.argv.slice(2).find((argument) => argument.includes('\ufffd'));
    if (garbled && existsSync(RAW_ARGUMENTS) && !isUtf8(readFileSync(RAW_ARGUMENTS))) {
      throw new Error(`the argument "${garbled}" is not UTF-8. Convert it, or pass such data in a file.`);
    }
    addCommands(program);
    await program.parseAsync();
  } catch (error) {
    warn(toError(error).message);
    process.exitCode = 1;
  }
}
