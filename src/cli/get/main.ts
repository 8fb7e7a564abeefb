/** `get` as the only command. The build makes one file of it, with all that it imports. */
import { addGetCommand } from '../commands.ts';
import { runProgram } from '../program.ts';

export const main = (): Promise<void> => runProgram(addGetCommand);
