/** Every command. Each one's code is loaded only when it runs. */
import type { Command } from 'commander';
import { addGetCommand, addServeCommand } from './commands.ts';
import { addBalancerKeyCommand } from './flags/fleet.ts';
import { runProgram } from './program.ts';

export const main = (): Promise<void> => runProgram(addCommands);

async function addCommands(program: Command): Promise<void> {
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

  const asked = program.commands.some((command) => command.name() === process.argv[2]);
  if (!asked) (await import('./bench.ts')).addBenchCommand(program);
}
