/** The fields that Node's `fetch` adds to a request, and those that it refuses. */
import { invalidArgument } from '../../http3/errors.ts';
import { ACCEPTED_ENCODINGS } from './content-encoding.ts';
import { referrerFor } from './referrer.ts';
import type { Outgoing } from './request.ts';
import { lengthOf } from './upload.ts';

type Fields = Outgoing['headers'];

const REFUSED = ['expect', 'keep-alive', 'transfer-encoding', 'upgrade'];
const CONDITIONS = ['if-match', 'if-modified-since', 'if-none-match', 'if-range', 'if-unmodified-since'];
const METHODS_WITH_CONTENT = ['POST', 'PUT', 'PATCH', 'QUERY', 'PROPFIND', 'PROPPATCH'];

export function wireHeaders(request: Outgoing): Fields {
  const headers: Fields = Object.assign(Object.create(null) as Fields, request.headers);
  const refused = REFUSED.find((name) => name in headers);
  if (refused) throw invalidArgument(`fetch cannot send the header ${refused}`);
  const append = (name: string, value: string): void => {
    headers[name] = name in headers ? `${String(headers[name])}, ${value}` : value;
  };

  delete headers.host;
  headers.accept ??= '*/*';
  headers['accept-language'] ??= '*';
  headers['sec-fetch-mode'] = request.mode;
  headers['user-agent'] ??= 'ringstack';
  if ('range' in headers) append('accept-encoding', 'identity');
  headers['accept-encoding'] ??= ACCEPTED_ENCODINGS;
  const referrer = referrerFor(request);
  if (referrer) append('referer', referrer.href);
  addCacheFields(headers, request);
  addLength(headers, request);
  return headers;
}

function addCacheFields(headers: Fields, { cache }: Outgoing): void {
  const isConditional = cache === 'default' && CONDITIONS.some((name) => name in headers);
  if (cache === 'no-cache') headers['cache-control'] ??= 'max-age=0';
  if (cache === 'no-store' || cache === 'reload' || isConditional) {
    headers.pragma ??= 'no-cache';
    headers['cache-control'] ??= 'no-cache';
  }
}

function addLength(headers: Fields, { method, body }: Outgoing): void {
  const length = body ? lengthOf(body) : 0;
  if (length === undefined) return;
  // A length with no body, as from a forwarded request, is corrected. One that belies a body fails the request.
  if (length > 0) headers['content-length'] ??= String(length);
  else if (METHODS_WITH_CONTENT.includes(method)) headers['content-length'] = '0';
  else delete headers['content-length'];
}
