/** Serves a folder, and nothing outside it. */
import { constants, type Stats, statSync } from 'node:fs';
import { type FileHandle, open, realpath } from 'node:fs/promises';
import { join, relative, resolve, sep } from 'node:path';
import mime from 'mime';
import type { ServerStream, StreamHandler } from '../../http3/api.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { escapeRawBytes } from '../../http3/wire/fields.ts';
import { respondWithStatus } from '../../http3/serving/handler.ts';
import { acceptMethod, beginResponse, type Representation } from './representation.ts';
import { sendFile } from './send-file.ts';
import { MAX_CACHED_SIZE, type SmallFile, SmallFileCache } from './small-file-cache.ts';

export interface StaticFilesOptions {
  /** Serve names that start with a dot, such as `.env` and `.git`. By default only `.well-known` is. */
  dotfiles?: boolean;
}

const INDEX = 'index.html';
/** Links have been resolved by then, so one that appears is a race. Opening a FIFO must not block. */
const OPEN_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

const STATUS_BY_ERRNO: Record<string, number | undefined> = {
  ENOENT: 404,
  ENOTDIR: 404,
  ENAMETOOLONG: 404,
  ELOOP: 404,
  ENXIO: 404,
  EACCES: 403,
  EPERM: 403,
  EMFILE: 503,
  ENFILE: 503,
};

/** A handler for the files under `root`. Throws at once if `root` is not a folder. */
export function staticFiles(root: string, options: StaticFilesOptions = {}): StreamHandler {
  const folder = new Folder(root, options);
  return (stream) => folder.handle(stream);
}

class Folder {
  /** Resolved for each request, so that a `current` link can be moved to a new release. */
  readonly #root: string;
  readonly #dotfiles: boolean;
  readonly #cache = new SmallFileCache();

  constructor(root: string, { dotfiles = false }: StaticFilesOptions) {
    const stats = statSync(root, { throwIfNoEntry: false });
    if (!stats?.isDirectory()) {
      throw invalidArgument(`cannot serve ${root}: ${stats ? 'it is not a folder' : 'no such folder'}`);
    }
    this.#root = resolve(root);
    this.#dotfiles = dotfiles;
  }

  handle(stream: ServerStream): Promise<void> | undefined {
    if (!acceptMethod(stream)) return;
    const query = stream.path.indexOf('?');
    const target = query < 0 ? stream.path : stream.path.slice(0, query);
    const cached = this.#cache.get(target);
    if (cached) return void sendSmallFile(stream, cached);

    const names = decodeNames(target);
    if (!names) return void respondWithStatus(stream, 400);
    if (!names.every((name) => this.#mayServe(name))) return void respondWithStatus(stream, 404);
    return this.#serve(stream, target, names).catch((error: NodeJS.ErrnoException) => {
      const status = STATUS_BY_ERRNO[error.code ?? ''];
      if (status === undefined || stream.responded) throw error;
      respondWithStatus(stream, status);
    });
  }

  #mayServe(name: string): boolean {
    if (name === '..' || name === '.' || name.includes('/') || name.includes(sep)) return false;
    return this.#dotfiles || !name.startsWith('.') || name === '.well-known';
  }

  async #serve(stream: ServerStream, target: string, names: string[]): Promise<void> {
    const wantsIndex = target.endsWith('/');
    const path = join(this.#root, names.join(sep), wantsIndex ? INDEX : '');
    const readAt = Date.now();
    const [root, real] = await Promise.all([realpath(this.#root), realpath(path)]);
    if (!join(real, sep).startsWith(join(root, sep))) return respondWithStatus(stream, 404);
    // A link with a plain name may lead to a hidden one.
    if (
      !relative(root, real)
        .split(sep)
        .every((name) => this.#mayServe(name))
    )
      return respondWithStatus(stream, 404);
    if (stream.closed) return;

    const file = await open(real, OPEN_FLAGS);
    try {
      const stats = await file.stat();
      if (stats.isDirectory() && !wantsIndex) {
        // Rebuilt from the names, because "//host" would send the client elsewhere.
        const location = `/${names.map(encodeURIComponent).join('/')}/${stream.path.slice(target.length)}`;
        return respondWithStatus(stream, 301, { location });
      }
      if (!stats.isFile()) return respondWithStatus(stream, 404);

      if (stats.size <= MAX_CACHED_SIZE) {
        const bytes = await readStart(file, stats.size);
        const small = { path, stats, bytes, representation: describe(path, stats, bytes.length) };
        this.#cache.add(target, small, readAt);
        return sendSmallFile(stream, small);
      }
      const range = beginResponse(stream, describe(path, stats, stats.size));
      if (range) await sendFile(stream, file, range);
    } finally {
      await file.close();
    }
  }
}

/** The path's segments, from percent-encoded or raw UTF-8. Undefined if it is neither. */
function decodeNames(target: string): string[] | undefined {
  try {
    const names = escapeRawBytes(target).split('/').filter(Boolean).map(decodeURIComponent);
    return names.some((name) => name.includes('\0')) ? undefined : names;
  } catch {
    return undefined;
  }
}

async function readStart(file: FileHandle, length: number): Promise<Uint8Array> {
  const bytes = new Uint8Array(length);
  let at = 0;
  while (at < length) {
    const { bytesRead } = await file.read(bytes, at, length - at, at);
    if (bytesRead === 0) break;
    at += bytesRead;
  }
  return bytes.subarray(0, at);
}

function describe(path: string, stats: Stats, size: number): Representation {
  const type = mime.getType(path) ?? 'application/octet-stream';
  return {
    size,
    type: type.startsWith('text/') ? `${type}; charset=utf-8` : type,
    etag: `"${size.toString(36)}-${Math.round(stats.mtimeMs * 1000).toString(36)}"`,
    lastModified: stats.mtime.toUTCString(),
  };
}

function sendSmallFile(stream: ServerStream, { representation, bytes }: SmallFile): void {
  const range = beginResponse(stream, representation);
  if (!range) return;
  stream.write(bytes.subarray(range.start, range.end));
  stream.end();
}
