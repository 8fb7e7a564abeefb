/** The command line that started this `ringstack`, so that its helpers run the same code on the same Node. */
export function ownCommand(nodeFlags: readonly string[] = []): string[] {
  return [process.execPath, ...process.execArgv, ...nodeFlags, process.argv[1]];
}
