/** A `Response` as `fetch` makes one, which its constructor cannot. */
import { Readable } from 'node:stream';
import { Http3Error } from '../errors.ts';
import { toHeaderList } from './headers.ts';
import type { Incoming } from './round-trip.ts';

type Body = ReadableStream<Uint8Array>;
type Traits = Partial<Pick<Response, 'url' | 'redirected' | 'type' | 'status' | 'ok'>>;

/** The constructor takes none above this. */
const MAX_STATUS = 599;

/** A response that nobody can read any more would hold its stream for ever. */
const dropped = new FinalizationRegistry<{ body: Body; abandon: Incoming['abandon'] }>(
  ({ body, abandon }) => {
    if (body.locked || Readable.isDisturbed(body as unknown as Readable)) return;
    abandon(new Http3Error('ERR_HTTP3_ABORTED', 'the Response was garbage-collected with its body unread'));
  },
);

export function toResponse(
  { status, headers, abandon }: Incoming,
  body: Body | null,
  traits: Traits,
): Response {
  // HTTP/3 has no reason phrase. Not imported, since the stream interface would pay for loading it.
  const statusText = process.getBuiltinModule('node:http').STATUS_CODES[status];
  const init = { status: Math.min(status, MAX_STATUS), statusText, headers: toHeaderList(headers) };
  const response = withTraits(new Response(body, init), status > MAX_STATUS ? { ...traits, status } : traits);
  if (body) dropped.register(response, { body, abandon });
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
