/** Where `get` puts a download. A regular file is replaced only by a complete one, or else appended to. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import { GatheringWriter } from './gathering-writer.ts';

export const STANDARD_OUTPUT = '-';

export interface Output {
  readonly name: string;
  readonly writer: GatheringWriter;
  /** Makes what was written the result. */
  commit(): Promise<void>;
  /** Leaves things as they were, as far as that can be done. Harmless after `commit`. */
  abandon(): void;
}

/** How much of a download `path` holds already. */
export function bytesHeld(path: string | undefined): number {
  try {
    const stats = path && path !== STANDARD_OUTPUT ? fs.statSync(path, { throwIfNoEntry: false }) : undefined;
    return stats?.isFile() ? stats.size : 0;
  } catch (error) {
    throw fileError(`write ${path}`, error);
  }
}

export function openOutput(path: string, append = false): Output {
  if (path === STANDARD_OUTPUT) return outputTo('standard output', 1);
  try {
    const existing = fs.statSync(path, { throwIfNoEntry: false });
    if (existing?.isDirectory() || path.endsWith('/')) {
      throw new RingstackError('EISDIR', 'it is a folder; give the name of a file');
    }
    const target = existing && !existing.isFile() ? undefined : followLinks(path);
    if (target && append) return appendingOutput(path, target, !existing);
    return target ? replacingOutput(path, target, existing) : streamOutput(path);
  } catch (error) {
    throw fileError(`write ${path}`, error);
  }
}

/**
 * The file that writing to `path` would change, even through a dangling link. Undefined for the likes of
 * /dev/stdout, which name an open descriptor and not a place in a folder.
 */
function followLinks(path: string): string | undefined {
  const folder = fs.realpathSync.native(dirname(path));
  if (folder.startsWith('/proc/')) return undefined;
  const isLink = fs.lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink();
  return isLink ? followLinks(resolve(folder, fs.readlinkSync(path))) : path;
}

/** `finish` runs once every byte has been written. */
function outputTo(name: string, fd: number, { finish = () => {}, abandon = () => {} } = {}): Output {
  const writer = new GatheringWriter(fd);
  return {
    name,
    writer,
    async commit() {
      await writer.flush();
      finish();
    },
    abandon,
  };
}

/** A pipe, a terminal or a device: bytes go straight in. */
function streamOutput(path: string): Output {
  const fd = fs.openSync(path, 'a');
  return outputTo(path, fd, { finish: () => fs.closeSync(fd) });
}

/** What has arrived stays, for the next try. */
function appendingOutput(name: string, target: string, isNew: boolean): Output {
  const fd = fs.openSync(target, 'a');
  let isCommitted = false;
  return outputTo(name, fd, {
    finish() {
      fs.closeSync(fd);
      isCommitted = true;
    },
    abandon() {
      if (isNew && !isCommitted && bytesHeld(target) === 0) fs.rmSync(target, { force: true });
    },
  });
}

function replacingOutput(name: string, target: string, existing: fs.Stats | undefined): Output {
  if (existing) fs.accessSync(target, fs.constants.W_OK);
  const temporary = join(
    fs.realpathSync.native(dirname(target)),
    `.ringstack-${randomBytes(6).toString('hex')}`,
  );
  const fd = fs.openSync(temporary, 'wx', existing ? 0o600 : 0o666);
  return outputTo(name, fd, {
    finish() {
      if (existing) inheritAccess(fd, existing);
      fs.closeSync(fd);
      fs.renameSync(temporary, target);
    },
    abandon: () => fs.rmSync(temporary, { force: true }),
  });
}

function inheritAccess(fd: number, { uid, gid, mode }: fs.Stats): void {
  try {
    fs.fchownSync(fd, uid, gid);
  } catch {
    // Only root may give a file away.
  }
  fs.fchmodSync(fd, mode & 0o777);
}
