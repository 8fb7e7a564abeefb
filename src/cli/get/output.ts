/** Where `get` puts a download. A regular file is replaced only by a complete one, or else appended to. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import { ignore } from '../../common/runtime.ts';

export const STANDARD_OUTPUT = '-';

const BUFFER_SIZE = 1 << 20;
/** With this many full buffers waiting for the disk, the download is held back. */
const HIGH_WATER = 3;
/** A buffer that is slow to fill is written anyway, so that a trickling response shows as it arrives. */
const LINGER_MS = 20;
/** An inherited pipe may be non-blocking. */
const EAGAIN_RETRY_MS = 2;

/** How much of a download `path` holds already. */
export function bytesHeld(path = STANDARD_OUTPUT): number {
  if (path === STANDARD_OUTPUT) return 0;
  const stats = writing(path, () => fs.statSync(path, { throwIfNoEntry: false }));
  return stats?.isFile() ? stats.size : 0;
}

/** The same text for every name of a file, even of one that is not made yet. Undefined for pipes and devices. */
export function fileNamedBy(path: string): string | undefined {
  try {
    if (fs.statSync(path, { throwIfNoEntry: false })?.isFile() === false) return undefined;
    const target = followLinks(path);
    return target && join(fs.realpathSync.native(dirname(target)), basename(target));
  } catch {
    // Whoever opens it will say what is wrong.
    return undefined;
  }
}

export function openOutput(path: string, append = false): Output {
  if (path === STANDARD_OUTPUT) return new Output('standard output', 1);
  return writing(path, () => {
    const existing = fs.statSync(path, { throwIfNoEntry: false });
    if (existing?.isDirectory() || path.endsWith('/')) {
      throw new RingstackError('EISDIR', 'it is a folder; give the name of a file');
    }
    const target = existing && !existing.isFile() ? undefined : followLinks(path);
    if (target)
      return append ? appendingOutput(path, target, !existing) : replacingOutput(path, target, existing);
    // A pipe, a terminal or a device: bytes go straight in.
    const fd = fs.openSync(path, 'a');
    return new Output(path, fd, { finish: () => fs.closeSync(fd) });
  });
}

function writing<T>(name: string, step: () => T): T {
  try {
    return step();
  } catch (error) {
    throw fileError(`write ${name}`, error);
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

/** What has arrived stays, for the next try. */
function appendingOutput(name: string, target: string, isNew: boolean): Output {
  const fd = fs.openSync(target, 'a');
  return new Output(name, fd, {
    finish: () => fs.closeSync(fd),
    abandon() {
      if (isNew && bytesHeld(target) === 0) fs.rmSync(target, { force: true });
    },
  });
}

function replacingOutput(name: string, target: string, existing: fs.Stats | undefined): Output {
  if (existing) fs.accessSync(target, fs.constants.W_OK);
  const folder = fs.realpathSync.native(dirname(target));
  const temporary = join(folder, `.ringstack-${randomBytes(6).toString('hex')}`);
  const fd = fs.openSync(temporary, 'wx', existing ? 0o600 : 0o666);
  return new Output(name, fd, {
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

/** Turns a body's pieces into large writes to a file descriptor, off the event loop, reusing its buffers. */
export class Output {
  /** There is room again, after a `write` that returned false. */
  onDrain: () => void = ignore;
  /** Called once. After that, `write` throws the same error. */
  onError: (error: Error) => void = ignore;
  /** Leaves things as they were, as far as that can be done. It is called in place of `commit`. */
  readonly abandon: () => void;

  readonly #name: string;
  readonly #fd: number;
  readonly #finish: () => void;
  readonly #spare: Buffer[] = [];
  readonly #queue: { buffer: Buffer; length: number }[] = [];
  #buffer: Buffer = Buffer.allocUnsafeSlow(BUFFER_SIZE);
  #length = 0;
  #linger: NodeJS.Timeout | undefined;
  #writing: Promise<void> | undefined;
  #error: Error | undefined;

  /** `finish` runs once every byte has been written. */
  constructor(name: string, fd: number, { finish = ignore, abandon = ignore } = {}) {
    this.#name = name;
    this.#fd = fd;
    this.#finish = finish;
    this.abandon = abandon;
  }

  /** Copies the bytes. Returns false when the caller should wait for `onDrain`. */
  write(bytes: Uint8Array, start = 0, end = bytes.length): boolean {
    if (this.#error) throw this.#error;
    while (start < end) {
      const count = Math.min(end - start, BUFFER_SIZE - this.#length);
      this.#buffer.set(bytes.subarray(start, start + count), this.#length);
      this.#length += count;
      start += count;
      if (this.#length === BUFFER_SIZE) this.#submit();
    }
    this.#linger ??= setTimeout(this.#onLinger, LINGER_MS).unref();
    return this.#queue.length < HIGH_WATER;
  }

  /** Resolves once everything has been written, or has failed. */
  async flush(): Promise<void> {
    this.#submit();
    await this.#writing;
  }

  /** Makes what was written the result. */
  async commit(): Promise<void> {
    await this.flush();
    if (this.#error) throw this.#error;
    writing(this.#name, this.#finish);
  }

  readonly #onLinger = (): void => {
    if (this.#writing) return void this.#linger?.refresh();
    this.#linger = undefined;
    this.#submit();
  };

  #submit(): void {
    if (this.#length === 0 || this.#error) return;
    this.#queue.push({ buffer: this.#buffer, length: this.#length });
    this.#buffer = this.#spare.pop() ?? Buffer.allocUnsafeSlow(BUFFER_SIZE);
    this.#length = 0;
    this.#writing ??= this.#writeQueue();
  }

  async #writeQueue(): Promise<void> {
    try {
      while (this.#queue.length > 0) {
        const { buffer, length } = this.#queue[0];
        for (let at = 0; at < length;) at += await writeSome(this.#fd, buffer, at, length - at);
        this.#queue.shift();
        this.#spare.push(buffer);
        if (this.#queue.length === HIGH_WATER - 1) this.onDrain();
      }
    } catch (error) {
      this.#error = fileError(`write ${this.#name}`, error);
      this.onError(this.#error);
    }
    this.#writing = undefined;
  }
}

function writeSome(fd: number, buffer: Buffer, at: number, length: number): Promise<number> {
  return new Promise((resolve, reject) => {
    fs.write(fd, buffer, at, length, null, (error, written) => {
      if (error?.code === 'EAGAIN') setTimeout(resolve, EAGAIN_RETRY_MS, 0);
      else if (error) reject(error);
      else resolve(written);
    });
  });
}
