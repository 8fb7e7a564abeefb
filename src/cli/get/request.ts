/** The requests that the flags of `get` ask for, with the bodies of `-d` and `-T`. */
import * as fs from 'node:fs';
import { Socket } from 'node:net';
import { basename } from 'node:path';
import { Readable } from 'node:stream';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import type { Fields, Redirectable } from '../../http/fetch/redirect.ts';
import type { ClientStream } from '../../http3/api.ts';
import { readFlagFile, refuse } from '../flags/arguments.ts';
import type { DataPart, GetFlags } from './flags.ts';

const READ_SIZE = 256 << 10;
const STANDARD_INPUT: Body = { name: 'standard input', open: () => process.stdin };
const isStandardInput = (path: string): boolean => path === '-' || path === '.';

export interface Body {
  /** For messages. */
  readonly name: string;
  /** A pipe has none, and can be sent only once. */
  readonly length?: number;
  open(): Readable;
  isSpent?: boolean;
}

/** Its `method` is the one that the flags imply. `-X` is sent in its place, and changes nothing else. */
export interface Request extends Redirectable {
  readonly body?: Body;
}

export async function requestsFrom(urls: readonly URL[], flags: GetFlags): Promise<Request[]> {
  const { header = [], uploadFile = [] } = flags;
  if (uploadFile.length > urls.length || uploadFile.filter(isStandardInput).length > 1)
    refuse('each --upload-file needs a URL of its own, and only one can be standard input.');
  const lists = new Map<string, string[]>();
  for (const [name, value] of header) lists.set(name, [...(lists.get(name) ?? []), value]);
  const headers: Fields = { 'user-agent': 'ringstack', ...Object.fromEntries(lists) };
  const data = flags.data ?? flags.dataBinary ?? flags.dataRaw;
  const form = data && bodyInMemory('--data', await formData(data));

  return urls.map((url, at) => {
    if (form) return { url, method: 'POST', headers, body: form };
    if (at >= uploadFile.length) return { url, method: flags.head ? 'HEAD' : 'GET', headers };
    const path = uploadFile[at];
    if (isStandardInput(path)) return { url, method: 'PUT', headers, body: STANDARD_INPUT };
    const body = fileBody(path);
    if (url.pathname.endsWith('/')) url.pathname += encodeURIComponent(basename(path));
    return { url, method: 'PUT', headers, body };
  });
}

/** Writes the body, and ends the request. Returns what stops that. */
export function sendBody(body: Body, stream: ClientStream): () => void {
  const source = body.open();
  const stop = (): void => void source.destroy();
  body.isSpent = body.length === undefined;
  source.on('data', (chunk: Buffer) => stream.write(chunk) || source.pause());
  source.on('end', () => stream.end());
  source.on('error', (error) => stream.abort(fileError(`read ${body.name}`, error)));
  stream.onDrain = () => source.resume();
  stream.onStopSending = stop;
  return stop;
}

async function formData(parts: readonly DataPart[]): Promise<Buffer> {
  const pieces: Buffer[] = [];
  for (const part of parts) pieces.push(Buffer.from(pieces.length > 0 ? '&' : ''), await bytesOf(part));
  return Buffer.concat(pieces);
}

async function bytesOf({ flag, text }: DataPart): Promise<Buffer> {
  if (flag === '--data-raw' || !text.startsWith('@')) return Buffer.from(text);
  const path = text.slice(1);
  const bytes = path === '-' ? Buffer.concat(await process.stdin.toArray()) : readFlagFile(flag, path)!;
  if (flag === '--data-binary') return bytes;
  return Buffer.from(bytes.toString('latin1').replace(/[\r\n\0]/g, ''), 'latin1');
}

function fileBody(path: string): Body {
  const name = `--upload-file ${path}`;
  try {
    const fd = fs.openSync(path, 'r');
    const stats = fs.fstatSync(fd);
    if (stats.isDirectory()) throw new RingstackError('EISDIR', 'it is a folder; give the name of a file');
    // A read in the thread pool cannot be cancelled, and a silent pipe would hold the process.
    if (stats.isFIFO()) return { name, open: () => new Socket({ fd, writable: false }) };
    if (!stats.isFile()) return { name, open: () => fs.createReadStream('', { fd }) };
    // The files of /proc have content, and no size.
    if (stats.size === 0) return bodyInMemory(name, fs.readFileSync(fd));
    // The descriptor stays open, for a redirect or a repetition.
    const keepOpen = { read: fs.read, close: (_: number, done: () => void) => done() };
    const options = { fd, start: 0, end: stats.size - 1, highWaterMark: READ_SIZE, fs: keepOpen };
    return { name, length: stats.size, open: () => fs.createReadStream('', options) };
  } catch (error) {
    throw fileError(`read ${name}`, error);
  }
}

function bodyInMemory(name: string, bytes: Buffer): Body {
  return { name, length: bytes.length, open: () => Readable.from([bytes]) };
}
