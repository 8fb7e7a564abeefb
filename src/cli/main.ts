#!/usr/bin/env node
/** The `ringstack` command. Each command's code is loaded only when it runs. */
import { Command } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { toError } from '../common/errors.ts';
import { addGetCommand, addServeCommand } from './commands.ts';
import { addBalancerKeyCommand } from './flags/fleet.ts';
import { warn } from '../common/messages.ts';

const program = new Command('ringstack')
  .description('HTTP/3 over a user-space network stack')
  .version(manifest.version)
  .configureOutput({ outputError: (message) => warn(message.trim().replace(/^error: /, '')) });

addServeCommand(program);
addGetCommand(program);
addBalancerKeyCommand(program);

program
  .command('doctor')
  .description('check that this machine can run AF_XDP, without disturbing the link')
  .argument('[iface]', 'the interface to check')
  .action(async (iface?: string) => {
    const { runDoctor } = await import('./doctor/index.ts');
    process.exitCode = runDoctor(iface);
  });

try {
  const asked = program.commands.some((command) => command.name() === process.argv[2]);
  if (!asked) (await import('./bench.ts')).addBenchCommand(program);
  await program.parseAsync();
} catch (error) {
  warn(toError(error).message);
  process.exitCode = 1;
}
