/** The Fetch standard's redirects. */
import { Http3Error } from '../../http3/errors.ts';
import { escapeRawBytes } from '../../http3/wire/fields.ts';
import { parsePolicy, referrerFor } from './referrer.ts';
import type { Outgoing } from './request.ts';
import type { Incoming } from './round-trip.ts';
import { isRepeatable } from './upload.ts';

const MAX_REDIRECTS = 20;
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];
const CREDENTIAL_HEADERS = ['authorization', 'proxy-authorization', 'cookie'];
const BODY_HEADERS = ['encoding', 'language', 'length', 'location', 'type'].map((name) => `content-${name}`);

export function isRedirect({ status, headers }: Incoming, mode: Request['redirect']): boolean {
  if (!REDIRECT_STATUSES.includes(status) || mode === 'manual') return false;
  if (mode === 'error') throw redirectError("the redirect option is 'error'");
  return headers.location !== undefined;
}

/** Turns `request` into the one that the response asks for. */
export function redirect(request: Outgoing, { status, headers }: Incoming, followed: number): void {
  if (followed === MAX_REDIRECTS) throw redirectError(`there were more than ${MAX_REDIRECTS}`);
  const location = escapeRawBytes(headers.location!);
  const url = URL.canParse(location, request.url.href) ? new URL(location, request.url) : undefined;
  if (url?.protocol !== 'https:') throw redirectError('its location is not an https: URL');
  if (url.username || url.password) throw redirectError('its location has credentials');
  if (status !== 303 && !isRepeatable(request.body))
    throw redirectError('a streamed body cannot be sent again');

  const { method } = request;
  if (status === 303 ? method !== 'GET' && method !== 'HEAD' : status < 303 && method === 'POST') {
    request.method = 'GET';
    request.body = undefined;
    for (const name of BODY_HEADERS) delete request.headers[name];
  }
  if (url.origin !== request.url.origin) {
    if (request.mode === 'same-origin')
      throw redirectError("it leaves the origin, and mode is 'same-origin'");
    for (const name of CREDENTIAL_HEADERS) delete request.headers[name];
  }
  request.referrer = referrerFor(request);
  request.referrerPolicy = parsePolicy(String(headers['referrer-policy'])) ?? request.referrerPolicy;
  request.url = url;
}

function redirectError(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_REDIRECT', `cannot follow a redirect: ${why}`);
}
