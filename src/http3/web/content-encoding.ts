/** Undoes a response's content codings (RFC 9110 §8.4), as `fetch` does. */
import type { Transform } from 'node:stream';
import { Http3Error, networkError } from '../errors.ts';

export const ACCEPTED_ENCODINGS = 'gzip, deflate, br';

const DECODERS = new Map<string, 'createGunzip' | 'createInflate' | 'createBrotliDecompress'>([
  ['gzip', 'createGunzip'],
  ['x-gzip', 'createGunzip'],
  ['deflate', 'createInflate'],
  ['br', 'createBrotliDecompress'],
]);
/** Each coding costs a decoder's memory. */
const MAX_CODINGS = 5;
const CHUNK_SIZE = 64 << 10;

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
  let decoder: Transform;
  let output: AsyncIterator<Buffer, undefined>;
  let inputFailure: unknown;

  const feed = async (): Promise<void> => {
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      const chunk = next.value;
      await new Promise((resolve) => decoder.write(chunk, resolve));
    }
    decoder.end();
  };

  return new ReadableStream({
    type: 'bytes',
    async start() {
      decoder = (await import('node:zlib'))[DECODERS.get(coding)!]({ chunkSize: CHUNK_SIZE });
      decoder.on('error', () => {});
      output = decoder[Symbol.asyncIterator]() as typeof output;
      feed().catch((error: unknown) => {
        inputFailure = error;
        decoder.destroy();
      });
    },
    async pull(controller) {
      try {
        const next = await output.next();
        // Copied, because enqueuing takes the whole buffer that zlib is still filling.
        if (!next.done) return controller.enqueue(new Uint8Array(next.value));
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

function failure(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_CONTENT_ENCODING', `cannot decode the response: ${why}`);
}
