/** What a redirect makes of a request (RFC 9110 §15.4), for `fetch` and `ringstack get`. */
import { Http3Error } from '../../http3/errors.ts';
import { escapeRawBytes } from '../../http3/wire/fields.ts';

export const REDIRECT_STATUSES = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 20;
const ORIGIN_BOUND_HEADERS = ['authorization', 'proxy-authorization', 'cookie', 'host'];

export type Fields = Record<string, string | string[]>;

export interface Redirectable {
  readonly url: URL;
  readonly method: string;
  readonly headers: Fields;
  readonly body?: unknown;
}

/** `followed` counts the redirects before this one. If the body is dropped, `bodyHeaders` go with it. */
export function redirected<T extends Redirectable>(
  request: T,
  { status, location, followed }: { status: number; location: string; followed: number },
  bodyHeaders: readonly string[],
): T {
  if (followed === MAX_REDIRECTS) throw redirectError(`there were more than ${MAX_REDIRECTS} redirects`);
  const escaped = escapeRawBytes(location);
  const url = URL.canParse(escaped, request.url.href) ? new URL(escaped, request.url) : undefined;
  if (url?.protocol !== 'https:') throw redirectError(`${escaped} is not an https: URL`);

  const { method } = request;
  const becomesGet =
    status === 303 ? method !== 'GET' && method !== 'HEAD' : status < 303 && method === 'POST';
  const headers = { ...request.headers };
  if (url.origin !== request.url.origin) for (const name of ORIGIN_BOUND_HEADERS) delete headers[name];
  if (!becomesGet) return { ...request, url, headers };
  for (const name of bodyHeaders) delete headers[name];
  return { ...request, url, headers, method: 'GET', body: undefined };
}

export function redirectError(why: string): Http3Error {
  return new Http3Error('ERR_HTTP3_REDIRECT', `cannot follow a redirect: ${why}`);
}
