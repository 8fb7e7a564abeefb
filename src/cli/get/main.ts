/** `get` as the only command. The build makes one file of it, with all that it imports. */
import { runProgram } from '../program.ts';
import { addGetCommand } from './flags.ts';

export const main = (): Promise<void> => runProgram(addGetCommand);
