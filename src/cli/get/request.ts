/** The requests that the flags of `get` ask for, with the bodies of `-d` and `-T`. */
import * as fs from 'node:fs';
import { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import { ignore } from '../../common/runtime.ts';
import type { Fields, Redirectable } from '../../http/fetch/redirect.ts';
import type { ClientStream } from '../../http3/api.ts';
import { readFlagFile } from '../flags/arguments.ts';
import type { DataPart, GetFlags } from './flags.ts';

const READ_SIZE = 256 << 10;

interface Body {
  readonly length: number | undefined;
  /** The name of the file, which completes a URL that ends in a slash. */
  readonly fileName?: string;
  /** False once a pipe has been read from. */
  canSend(): boolean;
  /** Writes it, and ends the request. Returns what stops that. */
  send(stream: ClientStream): () => void;
}

/** Its `method` is the one that the flags imply. `-X` is sent in its place, and changes nothing else. */
export interface Request extends Redirectable {
  readonly body?: Body;
}

export async function requestsFrom(urls: readonly URL[], flags: GetFlags): Promise<Request[]> {
  const { header = [], uploadFile = [] } = flags;
  if (uploadFile.length > urls.length || uploadFile.filter((path) => path === '-').length > 1) {
    const message = 'each --upload-file needs a URL of its own, and only one can be standard input.';
    throw new RingstackError('ERR_INVALID_OPTION', message);
  }
  const lists = new Map<string, string[]>();
  for (const [name, value] of header) lists.set(name, [...(lists.get(name) ?? []), value]);
  const headers: Fields = { 'user-agent': 'ringstack', ...Object.fromEntries(lists) };
  const data = flags.data ?? flags.dataBinary ?? flags.dataRaw;
  const form = data && (await formBody(data));

  return urls.map((url, at) => {
    if (form) return { url, method: 'POST', headers, body: form };
    if (at >= uploadFile.length) return { url, method: flags.head ? 'HEAD' : 'GET', headers };
    const body = uploadBody(uploadFile[at]);
    if (url.pathname.endsWith('/')) url.pathname += encodeURIComponent(body.fileName ?? '');
    return { url, method: 'PUT', headers, body };
  });
}

async function formBody(parts: readonly DataPart[]): Promise<Body> {
  const pieces: Buffer[] = [];
  for (const part of parts) pieces.push(Buffer.from(pieces.length > 0 ? '&' : ''), await bytesOf(part));
  return bodyInMemory(Buffer.concat(pieces));
}

function uploadBody(path: string): Body {
  if (path === '-' || path === '.') return pipedBody('standard input', () => process.stdin);
  const name = `--upload-file ${path}`;
  try {
    const fd = fs.openSync(path, 'r');
    const stats = fs.fstatSync(fd);
    if (stats.isDirectory()) throw new RingstackError('EISDIR', 'it is a folder; give the name of a file');
    return { ...fileBody(name, fd, stats), fileName: path.split('/').at(-1) };
  } catch (error) {
    throw fileError(`read ${name}`, error);
  }
}

async function bytesOf({ flag, text }: DataPart): Promise<Buffer> {
  if (flag === '--data-raw' || !text.startsWith('@')) return Buffer.from(text);
  const bytes =
    text === '@-' ? Buffer.concat(await process.stdin.toArray()) : readFlagFile(flag, text.slice(1))!;
  if (flag === '--data-binary') return bytes;
  return Buffer.from(bytes.toString('latin1').replace(/[\r\n\0]/g, ''), 'latin1');
}

function fileBody(name: string, fd: number, stats: fs.Stats): Body {
  // A read in the thread pool cannot be cancelled, and a silent pipe would hold the process.
  if (stats.isFIFO()) return pipedBody(name, () => new Socket({ fd, writable: false }));
  if (!stats.isFile()) return pipedBody(name, () => fs.createReadStream('', { fd }));
  // The files of /proc have content, and no size.
  if (stats.size === 0) return bodyInMemory(fs.readFileSync(fd));
  const options = { fd, start: 0, end: stats.size - 1, highWaterMark: READ_SIZE };
  // The descriptor stays open, for a redirect or a repetition.
  const keepOpen = { read: fs.read, close: (_: number, done: () => void) => done() };
  return {
    length: stats.size,
    canSend: () => true,
    send: (stream) => pump(name, fs.createReadStream('', { ...options, fs: keepOpen }), stream),
  };
}

function bodyInMemory(bytes: Buffer): Body {
  return {
    length: bytes.length,
    canSend: () => true,
    send(stream) {
      stream.write(bytes);
      stream.end();
      return ignore;
    },
  };
}

function pipedBody(name: string, open: () => Readable): Body {
  let isSpent = false;
  return {
    length: undefined,
    canSend: () => !isSpent,
    send(stream) {
      isSpent = true;
      return pump(name, open(), stream);
    },
  };
}

function pump(name: string, source: Readable, stream: ClientStream): () => void {
  const stop = (): void => void source.destroy();
  source.on('data', (chunk: Buffer) => stream.write(chunk) || source.pause());
  source.on('end', () => stream.end());
  source.on('error', (error) => stream.abort(fileError(`read ${name}`, error)));
  stream.onDrain = () => source.resume();
  stream.onStopSending = stop;
  return stop;
}
