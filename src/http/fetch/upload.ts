/** A request's body, in a form that is read only as fast as it is sent. */
import { randomUUID } from 'node:crypto';
import { OTHER_RUNTIME } from '../../common/runtime.ts';
import { toError } from '../../common/errors.ts';
import type { ClientStream } from '../../http3/api.ts';
import type { SinkWriter } from '../../quic/streams/sink-writer.ts';

type Part = Uint8Array | Blob;

/** Parts have a length and can be sent again. A stream has no length, and is sent once. */
export type Upload = readonly Part[] | ReadableStream<unknown>;

/** `Blob.stream()` would copy a part that is in memory all at once. */
const SLICE_BYTES = 1 << 20;
const MAX_PARTS_AT_HAND = 16;

/** Node's own `fetch`, for what needs no network. A replacement might not leave the network alone. */
export const nodeFetch: typeof fetch | undefined = String(globalThis.fetch).includes('internal/deps/undici')
  ? globalThis.fetch
  : undefined;

/** For `data:` and `blob:` URLs. Deno's and Bun's cannot be told from a replacement. */
export const localFetch = OTHER_RUNTIME ? globalThis.fetch : nodeFetch;

export function isRepeatable(upload: Upload | undefined): boolean {
  return !(upload instanceof ReadableStream);
}

export function lengthOf(upload: Upload): number | undefined {
  if (upload instanceof ReadableStream) return undefined;
  return upload.reduce((sum, part) => sum + (part instanceof Uint8Array ? part.length : part.size), 0);
}

/** `given` is the `body` option that `request` was made with, if there was one. */
export async function takeUpload(request: Request, given: unknown): Promise<Upload | undefined> {
  if (!request.body) return undefined;
  if (given === undefined || given === null) return takeFromRequest(request);
  if (Symbol.asyncIterator in Object(given)) return request.body;
  return lazyParts(given, request.headers) ?? readAll(request);
}

/** Writes the body, if there is one, and ends the request. */
export function sendUpload(upload: Upload = [], stream: ClientStream, writer: SinkWriter): void {
  if (upload instanceof ReadableStream || upload.length > 1 || upload[0] instanceof Blob) {
    const source = upload instanceof ReadableStream ? upload : ReadableStream.from(chunksOf(upload));
    writer.pour(source, toBytes).catch((error) => stream.abort(toError(error)));
  } else {
    if (upload[0]) stream.write(upload[0]);
    stream.end();
  }
}

async function takeFromRequest(request: Request): Promise<Upload> {
  if (OTHER_RUNTIME) return takeWhatIsAtHand(request.body!);
  let whole: Request;
  try {
    // The standard's only way to tell the two apart: `no-cors` refuses a body that was given as a stream.
    whole = new Request(request, { method: 'POST', mode: 'no-cors', signal: null });
  } catch {
    // Taking it into a new Request marks it as used.
    return new Request(request, { signal: null }).body!;
  }
  return lazyParts(await sourceOf(whole), request.headers) ?? readAll(whole);
}

/** Deno and Bun do not tell whether a body was given as a stream. So it counts as one, unless it ends at once. */
async function takeWhatIsAtHand(body: ReadableStream<unknown>): Promise<Upload> {
  const reader = body.getReader();
  const later = new Promise<undefined>((resolve) => setImmediate(resolve, undefined));
  const parts: Uint8Array[] = [];
  let next: ReturnType<typeof reader.read> | undefined;
  while (parts.length < MAX_PARTS_AT_HAND) {
    const result = await Promise.race([(next = reader.read()), later]);
    if (result?.done) return parts;
    if (!(result?.value instanceof Uint8Array)) break;
    parts.push(result.value);
    next = undefined;
  }
  return new ReadableStream({
    start: (controller) => parts.forEach((part) => controller.enqueue(part)),
    async pull(controller) {
      const { done, value } = await (next ?? reader.read());
      next = undefined;
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: (reason) => reader.cancel(reason),
  });
}

/** A Request hides what its body was made from. Node tells only a mock dispatcher, which here sends nothing. */
async function sourceOf(request: Request): Promise<unknown> {
  let source: unknown;
  const dispatch = ({ body }: { body: unknown }): never => {
    source = body;
    throw new Error('not for sending');
  };
  const init = { dispatcher: { isMockActive: true, dispatch }, redirect: 'error', window: null };
  await nodeFetch?.(request.clone(), init as unknown as RequestInit).catch(() => {});
  return source;
}

function lazyParts(source: unknown, headers: Headers): Part[] | undefined {
  if (source instanceof Blob) return [source];
  if (!(source instanceof FormData)) return undefined;
  const boundary = /;\s*boundary="?([^";]+)/i.exec(headers.get('content-type') ?? '')?.[1];
  return multipart(source, boundary ?? randomUUID());
}

async function readAll(request: Request): Promise<Part[]> {
  const parts: Part[] = [];
  for await (const chunk of request.body!) parts.push(chunk as Uint8Array);
  return parts;
}

/** RFC 7578, with the HTML standard's escapes. */
function multipart(form: FormData, boundary: string): Part[] {
  const withCrlf = (text: string): string => text.replace(/\r\n?|\n/g, '\r\n');
  const quoted = (text: string): string => `"${text.replace(/[\r\n"]/g, encodeURIComponent)}"`;
  const parts: Part[] = [];
  let text = '';
  for (const [name, value] of form) {
    text += `--${boundary}\r\nContent-Disposition: form-data; name=${quoted(withCrlf(name))}`;
    if (typeof value === 'string') {
      text += `\r\n\r\n${withCrlf(value)}\r\n`;
      continue;
    }
    if (value.name) text += `; filename=${quoted(value.name)}`;
    text += `\r\nContent-Type: ${value.type || 'application/octet-stream'}\r\n\r\n`;
    parts.push(Buffer.from(text), value);
    text = '\r\n';
  }
  return [...parts, Buffer.from(`${text}--${boundary}--\r\n`)];
}

async function* chunksOf(parts: readonly Part[]): AsyncGenerator<unknown, void> {
  for (const part of parts) {
    if (part instanceof Uint8Array) yield part;
    // A library's own kind of file may hold nothing but what its `stream` gives.
    else if (part.stream !== Blob.prototype.stream) yield* part.stream();
    else {
      // `arrayBuffer` would copy each slice once more.
      for (let at = 0; at < part.size; at += SLICE_BYTES) yield* part.slice(at, at + SLICE_BYTES).stream();
    }
  }
}

/** Anything else is refused when it is written. */
function toBytes(chunk: unknown): Uint8Array {
  return chunk instanceof ArrayBuffer ? new Uint8Array(chunk) : (chunk as Uint8Array);
}
