/** Undoes a response's content codings (RFC 9110 §8.4), as `fetch` does. */
import type { Transform } from 'node:stream';
import type { ZlibOptions } from 'node:zlib';
import { Http3Error, networkError } from '../../http3/errors.ts';

/** As Node's `fetch`, which also decodes zstd without asking for it. */
export const ACCEPTED_ENCODINGS = 'br, gzip, deflate';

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

/**
 * Servers leave out the last block or the checksum, or add a stray byte, and zlib calls all that an unexpected
 * end, as it does a body that has lost data. Its complaint about these bytes, given after the body, tells which.
 */
const END_PROBE = new Uint8Array(8).fill(0xff);
const NOTHING_LOST = /^(?:incorrect (?:header|data|length) check|invalid block type)/;

type Body = ReadableStream<Uint8Array>;
type Zlib = Record<string, ((options: ZlibOptions) => Transform) | undefined>;

/** Not imported, since most responses would pay for loading it. */
const zlib = (): Zlib => process.getBuiltinModule('node:zlib') as unknown as Zlib;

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

async function* decoded(
  reader: ReadableStreamDefaultReader<Uint8Array>,
  coding: string,
): AsyncGenerator<Uint8Array, void> {
  let { value: input } = await reader.read();
  // Servers label an empty body too, though it is no valid encoding.
  if (!input) return;
  const decoder = new Decoder(coding, input[0]);
  try {
    for (; input; input = (await reader.read()).value) {
      yield* decoder.feed(input);
      if (decoder.isOver) break;
    }
    if (!decoder.isOver) yield* decoder.finish();
    const { problem } = decoder;
    if (problem) throw networkError(failure(`it is not valid ${coding}: ${problem}`));
  } finally {
    decoder.destroy();
    reader.cancel().catch(() => {});
  }
}

/** One of Node's decoders, given one chunk at a time. */
class Decoder {
  isOver = false;
  problem: string | undefined;
  readonly #engine: Transform;
  readonly #isDeflate: boolean;
  #wake = (): void => {};

  constructor(coding: string, firstByte: number) {
    // RFC 9110 §8.4.1.2: some servers leave out the zlib wrapper, whose first byte names the method.
    const isRaw = coding === 'deflate' && (firstByte & 0x0f) !== ZLIB_DEFLATE;
    this.#isDeflate = coding !== 'br' && coding !== 'zstd';
    this.#engine = zlib()[isRaw ? 'createInflateRaw' : DECODERS.get(coding)!]!({ chunkSize: CHUNK_SIZE });
    const stop = (error?: Error): void => {
      this.isOver = true;
      this.problem = error?.message;
      this.#wake();
    };
    this.#engine
      .on('readable', () => this.#wake())
      .on('end', stop)
      .on('error', stop);
  }

  /** Gives all the output that `input` makes. With no input, that is the rest. */
  async *feed(input?: Uint8Array): AsyncGenerator<Uint8Array, void> {
    let isTaken = false;
    if (input) this.#engine.write(input, () => ((isTaken = true), this.#wake()));
    else this.#engine.end();
    while (!this.isOver) {
      const output = this.#engine.read() as Uint8Array | null;
      if (output) yield output;
      else if (isTaken) return;
      else await new Promise<void>((resolve) => (this.#wake = resolve));
    }
  }

  async *finish(): AsyncGenerator<Uint8Array, void> {
    if (!this.#isDeflate) return yield* this.feed();
    const wasCut = !(await this.feed(END_PROBE).next()).done || !(await this.feed().next()).done;
    const isWhole = !wasCut && (this.problem === undefined || NOTHING_LOST.test(this.problem));
    this.problem = isWhole ? undefined : 'it ends in the middle of its data';
  }

  destroy(): void {
    this.#engine.destroy();
  }
}

function failure(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_CONTENT_ENCODING', `cannot decode the response: ${why}`);
}
