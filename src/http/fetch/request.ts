/** From the arguments of `fetch` to what it sends. */
import { REQUEST_OPTIONS } from '../../common/known-options.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { toRecord } from '../../http3/wire/fields.ts';
import { ACCEPTED_ENCODINGS } from './content-encoding.ts';
import type { Fields, Redirectable } from './redirect.ts';
import { lengthOf, takeUpload, type Upload } from './upload.ts';

/**
 * The options of the standard `fetch`, and those of `connect`, such as `ca` and `backend`. Requests with the same
 * origin and equal connection options share connections. Functions and class instances are equal only to themselves.
 */
export type FetchInit = RequestInit & Omit<FetchOptions, 'signal'>;

export interface FetchOptions extends ClientOptions {
  /**
   * Uses HTTP/2 or HTTP/1.1 over the kernel's TCP when HTTP/3 does not connect within 300 ms, and follows Alt-Svc.
   * Default false. The URL must still be https:, and a refused certificate is never a reason to fall back.
   *
   * The options of trust, identity, algorithms and time limits hold on both. Those of the back end, of QUIC's
   * transport and of sessions apply to HTTP/3 only. `socket`, `firewall`, `ownAddress`, `gateway` and `neighbours` are
   * refused. With a `servername` other than the URL's host, Alt-Svc may change only the port.
   */
  fallback?: boolean;
}

/** A request as it stands before each redirect. Its `headers` are the caller's own. */
export interface Outgoing extends Redirectable, Pick<Request, 'mode' | 'cache' | 'signal'> {
  readonly body: Upload | undefined;
  readonly referrer: URL | undefined;
  readonly referrerPolicy: string;
}

const REFUSED = ['expect', 'keep-alive', 'transfer-encoding', 'upgrade'];
const CONDITIONS = ['if-match', 'if-modified-since', 'if-none-match', 'if-range', 'if-unmodified-since'];
const METHODS_WITH_CONTENT = ['POST', 'PUT', 'PATCH', 'QUERY', 'PROPFIND', 'PROPPATCH'];
const REFERRER_POLICIES =
  'no-referrer no-referrer-when-downgrade origin origin-when-cross-origin same-origin strict-origin strict-origin-when-cross-origin unsafe-url'.split(
    ' ',
  );
const MAX_REFERRER_LENGTH = 4096;

/** `init` may be a Request, or inherit its members, so it is not to be spread. */
export function splitInit(init: FetchInit | null): { standard: RequestInit; options: FetchOptions } {
  if (init !== null && Object(init) !== init) throw new TypeError('the options of fetch must be an object');
  const given = (init ?? {}) as Record<string, unknown>;
  const standard: Record<string, unknown> = {};
  const options: Record<string, unknown> = {};
  for (const name in REQUEST_OPTIONS) if (given[name] !== undefined) standard[name] = given[name];
  for (const name in given) {
    // A Request's methods are inherited. A `json` or `formData` of the caller's own is an unknown option.
    const isOfRequest = name in Request.prototype && !Object.hasOwn(given, name);
    if (!Object.hasOwn(REQUEST_OPTIONS, name) && !isOfRequest) options[name] = given[name];
  }
  if (standard.body) standard.duplex ??= 'half';
  return { standard, options };
}

export async function prepare(request: Request, standard: RequestInit): Promise<Outgoing> {
  const { method, mode, cache, signal, referrerPolicy } = request;
  const url = new URL(request.url);
  if (url.protocol !== 'https:') throw invalidArgument(`HTTP/3 needs an https: URL, not ${url.protocol}`);
  const referrer = /^https?:/.test(request.referrer) ? new URL(request.referrer) : undefined;
  const headers = toRecord(request.headers);
  const body = await takeUpload(request, standard.body);
  return { url, method, headers, body, mode, cache, signal, referrer, referrerPolicy };
}

/** Adds the fields that Node's `fetch` adds, and refuses those that it refuses. */
export function wireHeaders(request: Outgoing): Fields {
  const headers = Object.assign(Object.create(null) as Fields, request.headers);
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

/** The Referrer Policy standard, for a request that is always to an https: URL. */
function referrerFor({ url, referrer, referrerPolicy }: Outgoing): URL | undefined {
  if (!referrer || referrerPolicy === 'no-referrer') return undefined;
  const origin = new URL(referrer.origin);
  const stripped = new URL(referrer.origin + referrer.pathname + referrer.search);
  const whole = stripped.href.length > MAX_REFERRER_LENGTH ? origin : stripped;
  if (referrerPolicy === 'origin' || referrerPolicy === 'strict-origin') return origin;
  if (referrerPolicy === 'unsafe-url' || referrerPolicy === 'no-referrer-when-downgrade') return whole;
  if (referrer.origin === url.origin) return whole;
  return referrerPolicy === 'same-origin' ? undefined : origin;
}

/** What to send as the referrer after a redirect, and the last policy that we know in its `referrer-policy`. */
export function nextReferrer(request: Outgoing, field = ''): Pick<Outgoing, 'referrer' | 'referrerPolicy'> {
  const names = field.split(',').map((name) => name.trim());
  const policy = names.findLast((name) => REFERRER_POLICIES.includes(name));
  return { referrer: referrerFor(request), referrerPolicy: policy ?? request.referrerPolicy };
}
