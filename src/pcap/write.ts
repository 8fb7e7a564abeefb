import { createWriteStream, statSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { invalidArgument } from '../common/arguments.ts';
import { concat } from '../common/bytes.ts';
import {
  beingRead,
  checkIterable,
  checkOneOf,
  checkOptions,
  fileError,
  isPath,
  OWNER_ONLY,
} from './formats/edge.ts';
import { Encoder } from './formats/encoder.ts';
import { PcapWriter } from './formats/pcap.ts';
import { PcapngWriter } from './formats/pcapng-writer.ts';
import type { CaptureRecordInit } from './record.ts';

export interface WriteOptions {
  /** The default is pcap, unless a path ends in `.pcapng`. */
  format?: 'pcap' | 'pcapng';
  /** The default is nanoseconds. Microseconds are rounded down. */
  timeScale?: 'nanoseconds' | 'microseconds';
  /** The default is little. */
  byteOrder?: 'little' | 'big';
  /** For records that name none. The default is `LINK_ETHERNET`. */
  linkType?: number;
}

function encoderFor(options: WriteOptions, path = ''): Encoder {
  checkOptions(options, ['format', 'timeScale', 'byteOrder', 'linkType']);
  const {
    format = /\.pcapng$/i.test(path) ? 'pcapng' : 'pcap',
    timeScale = 'nanoseconds',
    byteOrder = 'little',
  } = options;
  const Writer = checkOneOf('format', format, ['pcap', 'pcapng']) === 'pcap' ? PcapWriter : PcapngWriter;
  const nanoseconds = checkOneOf('timeScale', timeScale, ['nanoseconds', 'microseconds']) === 'nanoseconds';
  const littleEndian = checkOneOf('byteOrder', byteOrder, ['little', 'big']) === 'little';
  return new Encoder(new Writer({ nanoseconds, littleEndian }), options.linkType);
}

async function writeFile(path: string | URL, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    if (old?.isFile() && [...beingRead].some(({ dev, ino }) => dev === old.dev && ino === old.ino))
      throw new Error('it is being read, and would be lost. Write to another path.');
    await pipeline(chunks, createWriteStream(path, { mode: OWNER_ONLY }));
  } catch (error) {
    throw fileError('write', path, error);
  }
}

/**
 * Writes records to a path or a stream as they come, and ends it. If `records` throws or one is refused, those
 * before it are written as a whole capture, and then the promise rejects. If there were none, nothing is touched.
 */
export async function write(
  destination: string | URL | NodeJS.WritableStream,
  records: Iterable<CaptureRecordInit> | AsyncIterable<CaptureRecordInit>,
  options: WriteOptions = {},
): Promise<void> {
  if (!isPath(destination) && typeof destination?.write !== 'function')
    throw invalidArgument('the destination', 'a path or a writable stream', destination);
  checkIterable('records', 'iterable', records);
  const encoder = encoderFor(options, isPath(destination) ? String(destination) : '');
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
      : pipeline(untilFailure(), destination));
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

/** A whole capture in memory. */
export function build(records: Iterable<CaptureRecordInit>, options: WriteOptions = {}): Uint8Array {
  if (!(Symbol.iterator in Object(records)))
    throw invalidArgument('records', 'iterable (`write` takes streams)', records);
  const encoder = encoderFor(options);
  return concat([...Array.from(records, (record) => encoder.push(record)), encoder.end()]);
}
