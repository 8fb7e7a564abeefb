/** A `Response` as `fetch` makes one, which its constructor cannot. */
import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import type { ClientStream } from '../../http3/api.ts';
import { Http3Error } from '../../http3/errors.ts';
import { toHeaderList } from '../../http3/wire/fields.ts';
import type { Pool } from '../pool/pool.ts';
import type { Client, ResponseHead } from '../pool/pooled-connection.ts';

type Body = ReadableStream<Uint8Array>;

/** A response as it came, with its body still encoded. */
export interface Incoming extends ResponseHead {
  readonly body: Body;
  readonly client: Client;
  readonly pool: Pool;
  readonly stream: ClientStream;
}

type Traits = Partial<
  Pick<Response, 'url' | 'redirected' | 'type' | 'status' | 'ok'> & Pick<Client, 'protocol'>
>;

/** The constructor takes none above this. */
const MAX_STATUS = 599;
const RECHECK_MS = 1000;
const STRONGEST_FIRST = ['sha512', 'sha384', 'sha256'];

export function toResponse(incoming: Incoming, body: Body | null, traits: Traits): Response {
  const { status, headers } = incoming;
  // HTTP/3 has no reason phrase. Not imported, since the stream interface would pay for loading it.
  const statusText = process.getBuiltinModule('node:http').STATUS_CODES[status];
  const init = { status: Math.min(status, MAX_STATUS), statusText, headers: toHeaderList(headers) };
  const response = withTraits(new Response(body, init), status > MAX_STATUS ? { ...traits, status } : traits);
  if (body) releaseWhenDropped(response, body, incoming);
  return response;
}

/** What `no-cors` gives after a redirect to another origin. */
export function opaqueResponse(): Response {
  return withTraits(new Response(), { type: 'opaque', status: 0, ok: false });
}

function withTraits(response: Response, traits: Traits): Response {
  const clone = (): Response => withTraits(Response.prototype.clone.call(response), traits);
  for (const [name, value] of Object.entries({ ...traits, clone })) {
    Object.defineProperty(response, name, { value, configurable: true, writable: name === 'clone' });
  }
  Object.defineProperties(response.headers, IMMUTABLE);
  return response;
}

const refusal = {
  value(): never {
    throw new TypeError('immutable');
  },
};
const IMMUTABLE = { append: refusal, delete: refusal, set: refusal };

interface Watched extends Pick<Incoming, 'client' | 'pool' | 'stream'> {
  readonly body: Body;
  /** The caller may have kept the body without its Response, and we cannot see whether it still has it. */
  bodyTaken: boolean;
}

/** A response that nobody can read any more would hold its stream for ever. */
const registry = new FinalizationRegistry(release);

function release(watched: Watched): void {
  const { body, bodyTaken, client, pool, stream } = watched;
  if (stream.closed || client.connection.closed) return;
  if (body.locked || Readable.isDisturbed(body as unknown as Readable)) return;
  if (bodyTaken && pool.hasRoomBeside(client)) {
    setTimeout(release, RECHECK_MS, watched).unref();
  } else {
    stream.abort(new Http3Error('ERR_HTTP3_ABORTED', 'the Response was garbage-collected unread'));
  }
}

function releaseWhenDropped(response: Response, body: Body, { client, pool, stream }: Incoming): void {
  const watched = { body, bodyTaken: false, client, pool, stream };
  registry.register(response, watched);
  Object.defineProperty(response, 'body', {
    configurable: true,
    get(this: Response): unknown {
      watched.bodyTaken = true;
      return Reflect.get(Response.prototype, 'body', this);
    },
  });
}

/** Subresource Integrity. Reads all of `body`, so that no byte is given out unchecked. Unknown hashes are skipped. */
export async function verified(body: Body | null, metadata: string): Promise<Body> {
  if (!body) throw new Http3Error('ERR_HTTP3_INTEGRITY', 'the response has no body to check for integrity');
  const entries = [...metadata.matchAll(/(?:^|\s)(sha\d+)-([^\s?]*)/gi)];
  const digestsBy = (name: string): string[] =>
    entries.filter((entry) => entry[1].toLowerCase() === name).map((entry) => entry[2]);
  const algorithm = STRONGEST_FIRST.find((name) => digestsBy(name).length > 0);
  if (!algorithm) return body;

  const hash = createHash(algorithm);
  const chunks: Uint8Array[] = [];
  for await (const chunk of body) {
    hash.update(chunk);
    chunks.push(chunk);
  }
  const actual = hash.digest('base64');
  // Buffer reads both alphabets of base64, with or without padding.
  if (!digestsBy(algorithm).some((digest) => Buffer.from(digest, 'base64').toString('base64') === actual)) {
    throw new Http3Error('ERR_HTTP3_INTEGRITY', `integrity mismatch: the body is ${algorithm}-${actual}`);
  }
  return new ReadableStream({
    type: 'bytes',
    start(controller) {
      for (const chunk of chunks) controller.enqueue(chunk);
      controller.close();
    },
  });
}
