/** The Fetch standard's `fetch`, over HTTP/3, as Node has it. */
import { setMaxListeners } from 'node:events';
import { toError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import { FETCH_OPTIONS, warnOfUnknownOptions } from '../../common/known-options.ts';
import { UNSUPPORTED_BY_HTTP_CLIENTS } from '../../http3/session/node-options.ts';
import { UNSUPPORTED_BY_CLIENTS } from '../../tls/node-options.ts';
import { Http3Error, networkError } from '../../http3/errors.ts';
import { responseHasBody } from '../../http3/wire/fields.ts';
import { SinkWriter } from '../../quic/streams/sink-writer.ts';
import { SourceReader } from '../../quic/streams/source-reader.ts';
import { type Job, type Pool, requestTarget } from '../pool/pool.ts';
import type { Client } from '../pool/pooled-connection.ts';
import { decodeBody } from './content-encoding.ts';
import { poolFor } from './pools.ts';
import { type Fields, REDIRECT_STATUSES, redirected, redirectError } from './redirect.ts';
import {
  type FetchInit,
  type FetchOptions,
  nextReferrer,
  type Outgoing,
  prepare,
  splitInit,
  wireHeaders,
} from './request.ts';
import { type Incoming, opaqueResponse, toResponse, verified } from './response.ts';
import { isRepeatable, localFetch, sendUpload } from './upload.ts';

const LOCAL_SCHEMES = /^(?:data|blob):/;
const BODY_HEADERS = ['encoding', 'language', 'length', 'location', 'type'].map((name) => `content-${name}`);
const SEE_OTHER = 303;
const RESET_CONTENT = 205;
const PROXY_AUTHENTICATION_REQUIRED = 407;
const MISDIRECTED = 421;

/** A Request's signal follows the caller's only while the Request is alive. */
const keptAlive = new WeakMap<object, unknown>();

/**
 * Fetches an https: URL over HTTP/3 or, only with `fallback`, over TCP. The response's `protocol` says which it was.
 * `data:` and `blob:` URLs go to Node's `fetch`, and have none.
 *
 * It rejects with the signal's reason if aborted, and otherwise with a TypeError whose `code` and `cause` say
 * what failed. A body that is cut short fails in the same way.
 *
 * Read or cancel every body. An unread one holds its stream until the `Response` is garbage-collected. If you took
 * `response.body`, it is released only once the connection has no other stream free. Over HTTP/1.1, that is
 * once requests wait and no more connections may be opened.
 */
export async function fetch(
  input: string | URL | Request,
  init: FetchInit = {},
): Promise<Response & { readonly protocol?: 'h3' | 'h2' | 'http/1.1' }> {
  const { standard, options } = splitInit(init);
  warnOfUnknownOptions('fetch', options, FETCH_OPTIONS, UNSUPPORTED_BY_CLIENTS, UNSUPPORTED_BY_HTTP_CLIENTS);
  const request = new Request(input, standard);
  if (localFetch && LOCAL_SCHEMES.test(request.url)) return localFetch(request);
  const { signal } = request;
  keptAlive.set(signal, [request, input, init]);

  let upload: unknown = request.body;
  try {
    signal.throwIfAborted();
    const outgoing = await prepare(request, standard);
    upload = outgoing.body;
    return await follow(request, outgoing, options);
  } catch (error) {
    const reason: unknown = signal.aborted ? signal.reason : asNetworkError(error);
    if (upload instanceof ReadableStream && !upload.locked) upload.cancel(reason).catch(ignore);
    throw reason;
  }
}

async function follow(request: Request, outgoing: Outgoing, options: FetchOptions): Promise<Response> {
  const { origin } = outgoing.url;
  let leftOrigin = false;
  for (let followed = 0; ; followed++) {
    const incoming = await roundTrip(outgoing, options);
    const { status, headers } = incoming;
    const mayFollow = REDIRECT_STATUSES.includes(status) && request.redirect !== 'manual';
    if (!mayFollow || (headers.location === undefined && request.redirect === 'follow')) {
      return finish(request, outgoing, incoming, followed > 0, leftOrigin).catch((error: unknown) => {
        discard(incoming);
        throw error;
      });
    }
    discard(incoming);
    if (request.redirect === 'error') throw redirectError("the redirect option is 'error'");
    outgoing = nextRequest(outgoing, incoming, followed);
    // Each hop leaves a listener on this signal, which is the request's own.
    setMaxListeners(0, outgoing.signal);
    leftOrigin ||= outgoing.url.origin !== origin;
  }
}

/** The Fetch standard refuses some redirects that HTTP allows. */
function nextRequest(request: Outgoing, { status, headers }: Incoming, followed: number): Outgoing {
  const next = redirected(request, { status, location: headers.location!, followed }, BODY_HEADERS);
  if (next.url.username || next.url.password) throw redirectError('its location has credentials');
  const needsBodyAgain = status !== SEE_OTHER && !isRepeatable(request.body);
  if (needsBodyAgain) throw redirectError('a streamed body cannot be sent again');
  if (request.mode === 'same-origin' && next.url.origin !== request.url.origin) {
    throw redirectError("it leaves the origin, and mode is 'same-origin'");
  }
  return { ...next, ...nextReferrer(request, headers['referrer-policy'] as string | undefined) };
}

async function finish(
  { mode, integrity, signal }: Request,
  { url, method }: Outgoing,
  incoming: Incoming,
  redirected: boolean,
  leftOrigin: boolean,
): Promise<Response> {
  const { status, headers } = incoming;
  if (status === PROXY_AUTHENTICATION_REQUIRED) {
    throw new Http3Error('ERR_HTTP3_PROXY_AUTHENTICATION', 'the server answered 407, which is for a proxy');
  }
  const isOpaque = leftOrigin && mode === 'no-cors';
  if (isOpaque || status === RESET_CONTENT) discard(incoming);
  const hasBody = !isOpaque && status !== RESET_CONTENT && responseHasBody(method, status);
  let body = hasBody ? decodeBody(incoming.body, headers['content-encoding'], signal) : null;
  if (integrity) body = await verified(body, integrity);
  signal.throwIfAborted();
  if (isOpaque) return opaqueResponse();
  if (body) keptAlive.set(body, signal);
  const type = leftOrigin ? 'cors' : 'basic';
  const { protocol } = incoming.client;
  return toResponse(incoming, body, { url: url.href.split('#')[0], redirected, type, protocol });
}

async function roundTrip(request: Outgoing, options: FetchOptions): Promise<Incoming> {
  const { url, method, body, signal } = request;
  const headers = wireHeaders(request);
  const repeatable = (): boolean => isRepeatable(body);
  const job: Job<Incoming> = {
    method,
    signal,
    repeatable,
    send: (client, pool) => send(client, pool, request, headers),
  };
  const incoming = await poolFor(url.origin, options).run(job);
  if (incoming.status !== MISDIRECTED || !repeatable()) return incoming;
  // RFC 9110 §15.5.20: another connection may reach the right server.
  discard(incoming);
  incoming.client.close();
  return poolFor(url.origin, options).run(job);
}

function discard({ body }: Incoming): void {
  body.cancel().catch(ignore);
}

function send(client: Client, pool: Pool, request: Outgoing, headers: Fields): Promise<Incoming> {
  const { url, method, body, signal } = request;
  const stream = client.request({ method, path: requestTarget(url), headers });
  const writer = new SinkWriter(stream);
  let reader: SourceReader | undefined;
  // It stays after a whole response has come, since an abort also fails a body that is still unread.
  const abort = (): void => {
    reader?.abort(signal.reason);
    stream.abort(toError(signal.reason));
  };
  signal.addEventListener('abort', abort, { once: true });

  return new Promise((resolve, reject) => {
    stream.onResponse = (status, headers) => {
      reader = new SourceReader(stream, () => stream.abort());
      resolve({ status, headers, body: reader.stream, client, pool, stream });
    };
    stream.onStopSending = () =>
      writer.fail(new Http3Error('ERR_HTTP3_RESET', 'the server stopped reading the body'));
    stream.onClose = (error) => {
      if (body) writer.fail(error ?? new Http3Error('ERR_HTTP3_CLOSED', 'the request is over'));
      if (!error) return;
      signal.removeEventListener('abort', abort);
      reject(error);
      reader?.fail(networkError(error));
    };
    sendUpload(body, stream, writer);
  });
}

/** A body that was read for its integrity fails with one already. */
function asNetworkError(error: unknown): TypeError {
  return error instanceof TypeError && error.message.startsWith('fetch failed') && 'code' in error
    ? error
    : networkError(toError(error));
}
