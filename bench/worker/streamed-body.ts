import { generatedBytes } from '../../src/http/index.ts';

/** What a Node file stream yields at a time. */
const CHUNK_LENGTH = 64 << 10;

/** A standard handler that answers `/file-<n>` with a stream of that many bytes. */
export function streamedBody(request: Request): Response {
  const chunk = generatedBytes(0, CHUNK_LENGTH);
  let left = Number(/\d+$/.exec(request.url)?.[0] ?? 0);
  const headers = { 'content-length': String(left) };
  const body = new ReadableStream<Uint8Array>({
    pull(controller) {
      if (left === 0) return controller.close();
      const length = Math.min(left, CHUNK_LENGTH);
      left -= length;
      controller.enqueue(chunk.subarray(0, length));
    },
  });
  return new Response(body, { headers });
}
