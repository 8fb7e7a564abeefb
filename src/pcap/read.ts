import { type FileHandle, open } from 'node:fs/promises';
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { Decoder } from './formats/decoder.ts';
import { beingRead, checkIterable, checkOptions, fileError, isPath } from './formats/edge.ts';
import { type CaptureRecord, MAX_PACKET_LENGTH } from './record.ts';

/** A path, a whole capture, or its chunks from any stream. */
export type CaptureSource = string | URL | Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

export interface ReadOptions {
  /** A record that holds more bytes is an error. The default is `MAX_PACKET_LENGTH`. */
  maxPacketLength?: number;
}

function decoderFor(name: string, options: ReadOptions): Decoder {
  checkOptions(options, ['maxPacketLength']);
  const { maxPacketLength = MAX_PACKET_LENGTH } = options;
  return new Decoder(name, checkInteger('maxPacketLength', maxPacketLength, 1, 1 << 28));
}

async function* chunksOfFile(path: string | URL): AsyncGenerator<Uint8Array, void> {
  let file: FileHandle | undefined;
  let identity;
  try {
    file = await open(path);
    beingRead.add((identity = await file.stat()));
    const buffer = new Uint8Array(64 << 10);
    for (let length; (length = (await file.read(buffer, 0, buffer.length)).bytesRead) > 0;)
      yield buffer.subarray(0, length);
  } catch (error) {
    throw fileError('read', path, error);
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
  const decoder = decoderFor(isPath(source) ? `the capture ${String(source)}` : 'the capture', options);
  const chunks = isPath(source) ? chunksOfFile(source) : ArrayBuffer.isView(source) ? [source] : source;
  checkIterable('the source', 'a path, a Uint8Array or a stream', chunks);
  for await (const chunk of chunks) for (const record of decoder.push(chunk)) yield record;
  decoder.end();
}

/** As `read`, for a capture in memory and without promises. */
export function* parse(bytes: Uint8Array, options: ReadOptions = {}): Generator<CaptureRecord, void> {
  const decoder = decoderFor('the capture', options);
  yield* decoder.push(checkBytes('the capture', bytes));
  decoder.end();
}
