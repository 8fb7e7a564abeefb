/** Captures in files and streams. */
import type { FileHandle } from 'node:fs/promises';
import { invalidArgument } from '../common/arguments.ts';
import { builtin } from '../common/builtin.ts';
import { fileError } from '../common/messages.ts';
import { Decoder, type ReadOptions } from './decode.ts';
import { Encoder, type WriteOptions } from './encode.ts';
import { type CaptureRecord, type CaptureRecordInit, OWNER_ONLY } from './record.ts';

/** A path, a whole capture, or its chunks from any stream. */
export type CaptureSource = string | URL | Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

/** The files that `read` has open, so that `write` does not empty its own source. */
const beingRead = new Set<{ dev: number; ino: number }>();

const isPath = (value: unknown): value is string | URL => typeof value === 'string' || value instanceof URL;

function node(): NonNullable<typeof builtin> {
  if (builtin) return builtin;
  throw new Error('files and streams need Node. Use `parse` and `build`, which work in memory.');
}

function checkIterable(name: string, expected: string, value: unknown): void {
  const object = Object(value) as object;
  if (!(Symbol.iterator in object || Symbol.asyncIterator in object))
    throw invalidArgument(name, expected, value);
}

async function* chunksOfFile(path: string | URL): AsyncGenerator<Uint8Array, void> {
  let file: FileHandle | undefined;
  let identity;
  try {
    file = await node()('node:fs/promises').open(path);
    beingRead.add((identity = await file.stat()));
    const buffer = new Uint8Array(512 << 10);
    for (let length; (length = (await file.read(buffer, 0, buffer.length)).bytesRead) > 0;)
      yield buffer.subarray(0, length);
  } catch (error) {
    throw fileError(`read the capture ${String(path)}`, error);
  } finally {
    if (identity) beingRead.delete(identity);
    await file?.close();
  }
}

/** The packets of a pcap or pcapng capture, as they come. A fault is thrown after the whole packets before it. */
export async function* read(
  source: CaptureSource,
  options: ReadOptions = {},
): AsyncGenerator<CaptureRecord, void> {
  const decoder = new Decoder(isPath(source) ? `the capture ${String(source)}` : 'the capture', options);
  const chunks = isPath(source) ? chunksOfFile(source) : ArrayBuffer.isView(source) ? [source] : source;
  checkIterable('the source', 'a path, a Uint8Array or a stream', chunks);
  for await (const chunk of chunks) for (const record of decoder.push(chunk)) yield record;
  decoder.end();
}

async function writeFile(path: string | URL, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  try {
    const { createWriteStream, statSync } = node()('node:fs');
    const old = statSync(path, { throwIfNoEntry: false });
    if (old?.isFile() && [...beingRead].some(({ dev, ino }) => dev === old.dev && ino === old.ino))
      throw new Error('it is being read, and would be lost. Write to another path.');
    await node()('node:stream/promises').pipeline(chunks, createWriteStream(path, { mode: OWNER_ONLY }));
  } catch (error) {
    throw fileError(`write the capture ${String(path)}`, error);
  }
}

/**
 * Writes records to a path or a stream as they come, and ends it. If `records` throws or one is refused, those
 * before it are written as a whole capture, and then the promise rejects. If there were none, nothing is touched.
 * A path that `read` has open is refused. A new file has mode 0600.
 */
export async function write(
  destination: string | URL | NodeJS.WritableStream,
  records: Iterable<CaptureRecordInit> | AsyncIterable<CaptureRecordInit>,
  options: WriteOptions = {},
): Promise<void> {
  if (!isPath(destination) && typeof destination?.write !== 'function')
    throw invalidArgument('the destination', 'a path or a writable stream', destination);
  checkIterable('records', 'iterable', records);
  const encoder = new Encoder(options, isPath(destination) ? String(destination) : '');
  const chunks = encode(encoder, records);
  // A stream may fail while the first record is awaited. `pipeline` reports that afterwards.
  if (!isPath(destination)) destination.once('error', () => {});
  const first = await chunks.next();

  // `pipeline` would drop what it has buffered if its source threw.
  let failure: { error: unknown } | undefined;
  async function* untilFailure(): AsyncGenerator<Uint8Array, void> {
    for (let next = first; !next.done;) {
      yield next.value;
      try {
        next = await chunks.next();
      } catch (error) {
        failure = { error };
        return;
      }
    }
  }
  try {
    await (isPath(destination)
      ? writeFile(destination, untilFailure())
      : node()('node:stream/promises').pipeline(untilFailure(), destination));
  } finally {
    await chunks.return();
  }
  if (failure) throw failure.error;
}

async function* encode(
  encoder: Encoder,
  records: Iterable<CaptureRecordInit> | AsyncIterable<CaptureRecordInit>,
): AsyncGenerator<Uint8Array, void> {
  for await (const record of records) yield encoder.push(record);
  yield encoder.end();
}
