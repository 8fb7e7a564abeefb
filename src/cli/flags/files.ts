import { readFileSync } from 'node:fs';
import { fileError } from '../../common/messages.ts';

/** The content of the file that `flag` names, if it was given. */
export function readFlagFile(flag: string, path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw fileError(`read ${flag} ${path}`, error);
  }
}
