/** Undoes a response's content codings (RFC 9110 §8.4), as `fetch` does. */
import type { Transform } from 'node:stream';
import { Http3Error, networkError } from '../errors.ts';

export const ACCEPTED_ENCODINGS = 'gzip, deflate, br';

type DecoderName = 'createGunzip' | 'createInflate' | 'createInflateRaw' | 'createBrotliDecompress';

const DECODERS = new Map<string, DecoderName>([
  ['gzip', 'createGunzip'],
  ['x-gzip', 'createGunzip'],
  ['deflate', 'createInflate'],
  ['br', 'createBrotliDecompress'],
]);
/** Each coding costs a decoder's memory. */
const MAX_CODINGS = 5;
const CHUNK_SIZE = 64 << 10;
const ZLIB_DEFLATE = 8;

type Body = ReadableStream<Uint8Array>;

/** A body with a coding that we do not know is left as it is. */
export function decodeBody(body: Body, contentEncoding: string | undefined): Body {
  if (contentEncoding === undefined) return body;
  const codings = contentEncoding.split(',').map((coding) => coding.trim().toLowerCase());
  if (!codings.every((coding) => DECODERS.has(coding))) return body;
  if (codings.length > MAX_CODINGS) throw failure(`it has more than ${MAX_CODINGS} codings`);
  return codings.reduceRight(decode, body);
}

/** Decodes only as fast as the result is read, so a small body cannot swell in memory. */
function decode(body: Body, coding: string): Body {
  const reader = body.getReader();
  let decoder: Transform | undefined;
  let output: AsyncIterator<Buffer, undefined> | undefined;
  let inputFailure: unknown;

  const feed = async (target: Transform, first: Uint8Array): Promise<void> => {
    for (let chunk: Uint8Array | undefined = first; chunk; chunk = (await reader.read()).value) {
      await new Promise((resolve) => target.write(chunk, resolve));
    }
    target.end();
  };

  return new ReadableStream({
    type: 'bytes',
    async start() {
      const zlib = await import('node:zlib');
      const { value: first } = await reader.read();
      // Servers label an empty body too, though it is no valid encoding.
      if (!first) return;
      decoder = zlib[decoderName(coding, first[0])]({ chunkSize: CHUNK_SIZE });
      decoder.on('error', () => {});
      output = decoder[Symbol.asyncIterator]() as typeof output;
      feed(decoder, first).catch((error: unknown) => {
        inputFailure = error;
        decoder?.destroy();
      });
    },
    async pull(controller) {
      try {
        const next = await output?.next();
        // Copied, because enqueuing takes the whole buffer that zlib is still filling.
        if (next && !next.done) return controller.enqueue(new Uint8Array(next.value));
        controller.close();
        controller.byobRequest?.respond(0);
      } catch (error) {
        controller.error(
          inputFailure ?? networkError(failure(`it is not valid ${coding}: ${(error as Error).message}`)),
        );
      }
      reader.cancel().catch(() => {});
    },
    cancel(reason) {
      decoder?.destroy();
      return reader.cancel(reason);
    },
  });
}

/** RFC 9110 §8.4.1.2: some servers leave out the zlib wrapper, whose first byte names the method. */
function decoderName(coding: string, firstByte: number): DecoderName {
  return coding === 'deflate' && (firstByte & 0x0f) !== ZLIB_DEFLATE
    ? 'createInflateRaw'
    : DECODERS.get(coding)!;
}

function failure(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_CONTENT_ENCODING', `cannot decode the response: ${why}`);
}
