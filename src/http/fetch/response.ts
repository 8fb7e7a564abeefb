/** A `Response` as `fetch` makes one, which its constructor cannot. */
import { releaseWhenDropped } from './dropped.ts';
import { toHeaderList } from '../../http3/wire/web-headers.ts';
import type { Incoming } from './round-trip.ts';

type Body = ReadableStream<Uint8Array>;
type Traits = Partial<Pick<Response, 'url' | 'redirected' | 'type' | 'status' | 'ok'>>;

/** The constructor takes none above this. */
const MAX_STATUS = 599;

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
