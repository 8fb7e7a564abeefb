/** Undoes a response's content codings (RFC 9110 §8.4), as `fetch` does. */
import type { Transform } from 'node:stream';
import type { Zlib, ZlibOptions } from 'node:zlib';
import { ignore } from '../../common/runtime.ts';
import { Http3Error, networkError } from '../../http3/errors.ts';

/** As Node's `fetch`. Before Node 26, that decodes zstd without asking for it. */
export const ACCEPTED_ENCODINGS = `br, gzip, deflate${parseInt(process.versions.node) >= 26 ? ', zstd' : ''}`;

const DECODERS = new Map([
  ['gzip', 'createGunzip'],
  ['x-gzip', 'createGunzip'],
  ['deflate', 'createInflate'],
  ['br', 'createBrotliDecompress'],
  ['zstd', 'createZstdDecompress'],
]);
/** Each coding costs a decoder's memory. */
const MAX_CODINGS = 5;
const CHUNK_SIZE = 64 << 10;
const ZLIB_DEFLATE = 8;

/** Servers add a line break or two after the compressed data. More than this is data, and must not be dropped. */
const MAX_EXTRA_BYTES = 4;

/**
 * Node cannot tell whether a body is whole: zlib calls a missing checksum an unexpected end, and zstd accepts any
 * end. So the decoder is given these bytes after the body, and what it makes of them tells.
 */
const DEFLATE_PROBE = Buffer.from('ffffffff', 'hex');
/** For a gzip body that ends with the first byte of a member: the second, and then no known method. */
const GZIP_MEMBER_PROBE = Buffer.from('8bffffff', 'hex');
/** A frame that holds the one byte "!" (RFC 8878 §3.1.1). */
const ZSTD_PROBE = Buffer.from('28b52ffd200109000021', 'hex');
/** Four bytes are too few to finish the data and then reach a checksum. So the data was finished before them. */
const AFTER_DEFLATE_DATA = /^incorrect (?:header|data|length) check/;
/** The end of a flush (RFC 1951 §3.2.4). Some servers stop there, and leave out the last block. */
const FLUSH_MARKER = Buffer.from('0000ffff', 'hex');
/** How a gzip member starts. The one before it ends with the size of its data (RFC 1952 §2.3). */
const GZIP_START = Buffer.from('1f8b08', 'hex');
const GZIP_SIZE_LENGTH = 4;

type Body = ReadableStream<Uint8Array>;
type Chunks<Result> = AsyncGenerator<Uint8Array, Result>;
type Factories = Record<string, ((options: ZlibOptions) => Transform & Zlib) | undefined>;

/** Not imported, since most responses would pay for loading it. */
const zlib = (): Factories => process.getBuiltinModule('node:zlib') as unknown as Factories;

/** A body with a coding that this Node does not know is left as it is. */
export function decodeBody(body: Body, contentEncoding: string | undefined, signal: AbortSignal): Body {
  if (contentEncoding === undefined) return body;
  const codings = contentEncoding.split(',').map((coding) => coding.trim().toLowerCase());
  if (codings.length > MAX_CODINGS) throw failure(`it has more than ${MAX_CODINGS} codings`);
  if (!codings.every((coding) => zlib()[DECODERS.get(coding) ?? ''])) return body;
  return codings.reduceRight((encoded, coding) => decode(encoded, coding, signal), body);
}

/** Decodes only as fast as the result is read, so a small body cannot swell in memory. */
function decode(body: Body, coding: string, signal: AbortSignal): Body {
  const reader = body.getReader();
  const chunks = decoded(reader, coding);
  return new ReadableStream({
    type: 'bytes',
    start: (controller) => signal.addEventListener('abort', () => controller.error(signal.reason)),
    async pull(controller) {
      const { value } = await chunks.next();
      // Copied, because enqueuing takes the whole buffer that zlib is still filling.
      if (value) return controller.enqueue(new Uint8Array(value));
      controller.close();
      controller.byobRequest?.respond(0);
    },
    async cancel(reason) {
      await reader.cancel(reason);
      await chunks.return();
    },
  });
}

async function* decoded(reader: ReadableStreamDefaultReader<Uint8Array>, coding: string): Chunks<void> {
  let decoder: Decoder | undefined;
  let extraBytes = 0;
  const refuse = (why: string): never => {
    throw networkError(failure(`it is not valid ${coding}: ${why}`));
  };
  try {
    for (let input; (input = (await reader.read()).value);) {
      // RFC 8878 §3.1: zstd may have several frames. Node reads only one, though it reads all of gzip's members.
      while (input.length > 0 && (!decoder?.hasEnded || coding === 'zstd')) {
        if (decoder?.hasEnded) decoder.engine.destroy();
        if (!decoder || decoder.hasEnded) decoder = new Decoder(coding, input[0]);
        input = yield* decoder.feed(input);
        if (decoder.problem) refuse(decoder.problem);
      }
      if (input.some((byte) => byte !== 0 && ++extraBytes > MAX_EXTRA_BYTES)) refuse('data follows its end');
    }
    // Servers label an empty body too, though it is no valid encoding.
    if (decoder && !decoder.hasEnded && !(await decoder.isWhole()))
      refuse('it ends in the middle of its data');
  } finally {
    decoder?.engine.destroy();
    reader.cancel().catch(ignore);
  }
}

/** One of Node's decoders, given one chunk at a time. */
class Decoder {
  readonly engine: Transform & Zlib;
  hasEnded = false;
  problem: string | undefined;
  readonly #coding: string;
  #lastBytes = Buffer.alloc(0);
  #outputBytes = 0;
  #hasSeveralMembers = false;
  #wake = ignore;

  constructor(coding: string, firstByte: number) {
    // RFC 9110 §8.4.1.2: some servers leave out the zlib wrapper, whose first byte names the method.
    const isRaw = coding === 'deflate' && (firstByte & 0x0f) !== ZLIB_DEFLATE;
    this.#coding = coding.replace(/^x-/, '');
    this.engine = zlib()[isRaw ? 'createInflateRaw' : DECODERS.get(coding)!]!({ chunkSize: CHUNK_SIZE });
    const stop = (error?: Error): void => {
      this.hasEnded = true;
      this.problem = error?.message;
      this.#wake();
    };
    this.engine.on('end', stop).on('error', stop);
    this.engine.on('readable', () => this.#wake());
  }

  /** Yields all the output that `input` makes. Returns the part of it that lies past the end of the encoding. */
  async *feed(input: Uint8Array): Chunks<Uint8Array> {
    const usedBefore = this.engine.bytesWritten;
    const outputBefore = this.#outputBytes;
    let isTaken = false;
    const recent = Buffer.concat([this.#lastBytes, input]);
    this.#lastBytes = recent.subarray(1 - GZIP_SIZE_LENGTH - GZIP_START.length);
    this.engine.write(input, () => ((isTaken = true), this.#wake()));
    while (!this.hasEnded) {
      const output = this.engine.read() as Uint8Array | null;
      this.#outputBytes += output?.length ?? 0;
      if (output) yield output;
      else if (isTaken) break;
      else await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    if (this.#coding === 'gzip')
      this.#hasSeveralMembers ||= endsFirstMember(recent, outputBefore, this.#outputBytes);
    const unused = input.subarray(this.engine.bytesWritten - usedBefore);
    this.hasEnded ||= unused.length > 0;
    return unused;
  }

  /** Whether the input so far holds all of the data. This spends the decoder. */
  isWhole(): Promise<boolean> {
    return this.#coding === 'zstd' ? this.#isWholeZstd() : this.#isWholeDeflate();
  }

  async #isWholeZstd(): Promise<boolean> {
    // In two parts, because zstd forgets a half-read header if the next input is a whole frame.
    const first = await this.feed(ZSTD_PROBE.subarray(0, 1)).next();
    if (!first.done || this.hasEnded) return false;
    const { done, value } = await this.feed(ZSTD_PROBE.subarray(1)).next();
    return !done && Buffer.from(value).toString() === '!';
  }

  /** Brotli comes here too, and passes only by leaving the probe unused. */
  async #isWholeDeflate(): Promise<boolean> {
    const wasFlushed = this.#lastBytes.subarray(-FLUSH_MARKER.length).equals(FLUSH_MARKER);
    const hadHeader = this.engine.bytesWritten > 1;
    const mayStartMember = this.#coding === 'gzip' && this.#lastBytes.at(-1) === GZIP_START[0];
    const probe = mayStartMember ? GZIP_MEMBER_PROBE : DEFLATE_PROBE;
    const { done, value } = await this.feed(probe).next();
    if (!done) return false;
    if (this.problem === undefined) return value.length === probe.length;
    // A server that has finished one member would finish the last, so this body was cut, and more may have followed.
    if (this.#hasSeveralMembers) return this.problem === 'incorrect header check';
    return this.problem === 'invalid block type'
      ? wasFlushed
      : hadHeader && AFTER_DEFLATE_DATA.test(this.problem);
  }
}

/** Node passes from one gzip member to the next without a sign. `input` took the output from `from` bytes to `to`. */
function endsFirstMember(input: Buffer, from: number, to: number): boolean {
  for (let at = GZIP_SIZE_LENGTH; (at = input.indexOf(GZIP_START, at)) >= 0; at++) {
    // The size is stored modulo 2^32.
    if ((input.readUInt32LE(at - GZIP_SIZE_LENGTH) - from) >>> 0 <= to - from) return true;
  }
  return false;
}

function failure(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_CONTENT_ENCODING', `cannot decode the response: ${why}`);
}
