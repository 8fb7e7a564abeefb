/** The Fetch standard's `fetch`, over HTTP/3, as Node has it. */
import { setMaxListeners } from 'node:events';
import { toError } from '../../common/errors.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { Http3Error, networkError } from '../../http3/errors.ts';
import { responseHasBody } from '../../http3/wire/fields.ts';
import { decodeBody } from './content-encoding.ts';
import { verified } from './integrity.ts';
import { nodeFetch } from './node-fetch.ts';
import { isRedirect, redirect } from './redirect.ts';
import { type FetchInit, type Outgoing, prepare, splitInit } from './request.ts';
import { opaqueResponse, toResponse } from './response.ts';
import { discard, type Incoming, roundTrip } from './round-trip.ts';

export type { FetchInit };

const LOCAL_SCHEMES = /^(?:data|blob):/;
const RESET_CONTENT = 205;
const PROXY_AUTHENTICATION_REQUIRED = 407;

/** A Request's signal follows the caller's only while the Request is alive. */
const keptAlive = new WeakMap<object, unknown>();

/**
 * Fetches an https: URL over HTTP/3. It rejects with the signal's reason if aborted, and otherwise with a
 * TypeError whose `code` and `cause` say what failed. A body that is cut short fails in the same way.
 */
export async function fetch(input: string | URL | Request, init: FetchInit = {}): Promise<Response> {
  const { standard, options } = splitInit(init);
  const request = new Request(input, standard);
  if (nodeFetch && LOCAL_SCHEMES.test(request.url)) return nodeFetch(request);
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
    if (upload instanceof ReadableStream && !upload.locked) upload.cancel(reason).catch(() => {});
    throw reason;
  }
}

async function follow(request: Request, outgoing: Outgoing, options: ClientOptions): Promise<Response> {
  const { origin } = outgoing.url;
  let leftOrigin = false;
  for (let followed = 0; ; followed++) {
    const incoming = await roundTrip(outgoing, options);
    try {
      if (!isRedirect(incoming, request.redirect)) {
        return await finish(request, outgoing, incoming, followed > 0, leftOrigin);
      }
      redirect(outgoing, incoming, followed);
      // Each hop leaves a listener on this signal, which is the request's own.
      setMaxListeners(0, outgoing.signal);
      leftOrigin ||= outgoing.url.origin !== origin;
    } catch (error) {
      discard(incoming);
      throw error;
    }
    discard(incoming);
  }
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
  return toResponse(incoming, body, {
    url: url.href.split('#')[0],
    redirected,
    type: leftOrigin ? 'cors' : 'basic',
  });
}

/** A body that was read for its integrity fails with one already. */
function asNetworkError(error: unknown): TypeError {
  return error instanceof TypeError && error.message.startsWith('fetch failed') && 'code' in error
    ? error
    : networkError(toError(error));
}
