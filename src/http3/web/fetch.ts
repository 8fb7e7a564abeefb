/** The Fetch standard's `fetch`, over HTTP/3. */
import { toError } from '../../common/errors.ts';
import type { ClientOptions } from '../client.ts';
import { Http3Error, invalidArgument, malformed, networkError } from '../errors.ts';
import { escapeRawBytes, responseHasBody } from '../wire/fields.ts';
import { ACCEPTED_ENCODINGS, decodeBody } from './content-encoding.ts';
import { toHeaderList, toRecord } from './headers.ts';
import { type Incoming, type Outgoing, roundTrip } from './round-trip.ts';

/** The standard's options, and those of `connect`. Requests with equal ones share a connection. */
export type FetchInit = RequestInit & Omit<ClientOptions, 'signal'>;

const STANDARD_OPTIONS = new Set(
  'body cache credentials dispatcher duplex headers integrity keepalive method mode priority redirect referrer referrerPolicy signal window'.split(
    ' ',
  ),
);
const MAX_REDIRECTS = 20;
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];
const CREDENTIAL_HEADERS = ['authorization', 'proxy-authorization', 'cookie'];
const BODY_HEADERS = [
  'content-encoding',
  'content-language',
  'content-length',
  'content-location',
  'content-type',
];

/**
 * Fetches an https: URL over HTTP/3. It rejects with the signal's reason if aborted, and otherwise with a
 * TypeError whose `code` and `cause` say what failed. A body that is cut short fails in the same way.
 */
export async function fetch(input: string | URL | Request, init: FetchInit = {}): Promise<Response> {
  const request = new Request(input, standardOptions(init));
  const options = Object.fromEntries(Object.entries(init).filter(([name]) => !STANDARD_OPTIONS.has(name)));
  const { signal } = request;
  // The request's signal follows the caller's only while the request is alive.
  owners.set(signal, request);

  try {
    const outgoing = await prepare(request, init.body);
    for (let redirects = 0; ; redirects++) {
      const incoming = await roundTrip(outgoing, options);
      try {
        if (!isRedirect(incoming, request.redirect)) return toResponse(outgoing, incoming, redirects > 0);
        if (redirects === MAX_REDIRECTS) throw redirectError(`there were more than ${MAX_REDIRECTS}`);
        redirect(outgoing, incoming);
      } catch (error) {
        discard(incoming);
        throw error;
      }
      discard(incoming);
    }
  } catch (error) {
    throw signal.aborted ? signal.reason : networkError(toError(error));
  }
}

const owners = new WeakMap<AbortSignal, Request>();

/** A streamed body needs no `duplex` here. An empty `init` stays empty, which `Request` treats apart. */
function standardOptions(init: FetchInit): RequestInit {
  return init.body ? { duplex: 'half', ...init } : init;
}

async function prepare(request: Request, givenBody: RequestInit['body']): Promise<Outgoing> {
  const { method, signal } = request;
  if (request.integrity) throw invalidArgument('the integrity option is not supported');
  const url = new URL(request.url);
  if (url.protocol !== 'https:') throw invalidArgument(`HTTP/3 needs an https: URL, not ${url.protocol}`);
  const headers = toRecord(request.headers);
  delete headers.host;
  headers.accept ??= '*/*';
  headers['accept-encoding'] ??= headers.range ? 'identity' : ACCEPTED_ENCODINGS;
  headers['user-agent'] ??= 'ringstack';

  const body = givenBody instanceof Blob ? givenBody : await takeBody(request);
  if (body instanceof Blob) headers['content-length'] ??= String(body.size);
  else if (body instanceof Uint8Array) headers['content-length'] ??= String(body.length);
  else if (!body && (method === 'POST' || method === 'PUT')) headers['content-length'] = '0';
  return { url, method, headers, body, signal };
}

/** The bytes of a body that was given whole, which can then be sent again; or else its stream. */
async function takeBody(request: Request): Promise<Outgoing['body']> {
  if (!request.body) return undefined;
  let whole: Request;
  try {
    // The standard's only way to tell the two apart: `no-cors` refuses a body that was given as a stream.
    whole = new Request(request, { method: 'POST', mode: 'no-cors', signal: null });
  } catch {
    return request.body as ReadableStream<Uint8Array>;
  }
  return new Uint8Array(await whole.arrayBuffer());
}

function isRedirect({ status, headers }: Incoming, mode: Request['redirect']): boolean {
  if (!REDIRECT_STATUSES.includes(status) || mode === 'manual') return false;
  if (mode === 'error') throw redirectError("the redirect option is 'error'");
  return headers.location !== undefined;
}

/** Turns `request` into the one that the response asks for. */
function redirect(request: Outgoing, { status, headers }: Incoming): void {
  const location = escapeRawBytes(headers.location!);
  const url = URL.canParse(location, request.url.href) ? new URL(location, request.url) : undefined;
  if (url?.protocol !== 'https:') throw redirectError('its location is not an https: URL');
  if (url.username || url.password) throw redirectError('its location has credentials');
  if (status !== 303 && request.body instanceof ReadableStream) {
    throw redirectError('a streamed body cannot be sent again');
  }

  const { method } = request;
  if (status === 303 ? method !== 'GET' && method !== 'HEAD' : status < 303 && method === 'POST') {
    request.method = 'GET';
    request.body = undefined;
    for (const name of BODY_HEADERS) delete request.headers[name];
  }
  if (url.origin !== request.url.origin) for (const name of CREDENTIAL_HEADERS) delete request.headers[name];
  request.url = url;
}

function redirectError(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_REDIRECT', `cannot follow a redirect: ${why}`);
}

function discard({ body }: Incoming): void {
  body.cancel().catch(() => {});
}

function toResponse({ url, method }: Outgoing, incoming: Incoming, redirected: boolean): Response {
  const { status, headers } = incoming;
  const hasBody = responseHasBody(method, status) && status !== 205;
  if (status > 599) throw malformed(`a Response cannot have the status ${status}`);
  const body = hasBody ? decodeBody(incoming.body, headers['content-encoding']) : null;
  if (status === 205) discard(incoming);
  const response = new Response(body, { status, headers: toHeaderList(headers) });
  return located(response, url.href.split('#')[0], redirected);
}

/** Sets what the constructor cannot. */
function located(response: Response, url: string, redirected: boolean): Response {
  return Object.defineProperties(response, {
    url: { value: url },
    redirected: { value: redirected },
    type: { value: 'basic' },
    clone: { value: () => located(Response.prototype.clone.call(response), url, redirected) },
  });
}
