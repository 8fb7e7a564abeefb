/** The command line's names: commands, flags, and the choices of each. */
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import type { Command } from 'commander';

function namesOf(command: Command, parent: string[]): string[] {
  return [command.name(), ...command.aliases()].flatMap((name) => {
    const path = [...parent, name];
    const flags = command.options.flatMap(({ short, long, argChoices = [] }) => [
      ...[short, long].filter((flag) => flag !== undefined),
      ...argChoices.map((choice) => `${long} =${choice}`),
    ]);
    const shown = command.createHelp().visibleCommands(command);
    return [
      path.join(' '),
      ...flags.map((flag) => [...path, flag].join(' ')),
      ...command.commands.filter((each) => shown.includes(each)).flatMap((each) => namesOf(each, path)),
    ];
  });
}

/** The command runs as it loads, so its program is caught where it would parse the arguments. */
export async function commandLineNames(main: string): Promise<string[]> {
  const commander = createRequire(main)('commander') as { Command: typeof Command };
  let names: string[] = [];
  commander.Command.prototype.parseAsync = async function (this: Command) {
    names = namesOf(this, []);
    return this;
  };
  await import(pathToFileURL(main).href);
  return names;
}
