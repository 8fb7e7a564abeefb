/** From the arguments of `fetch` to what it sends. */
import type { ClientOptions } from '../../http3/client.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { toRecord } from '../../http3/wire/web-headers.ts';
import { takeUpload, type Upload } from './upload.ts';

/** The standard's options, and those of `connect`. Requests with equal ones share connections. */
export type FetchInit = RequestInit & Omit<ClientOptions, 'signal'>;

/** It changes with each redirect. */
export interface Outgoing {
  url: URL;
  method: string;
  body: Upload | undefined;
  referrer: URL | undefined;
  referrerPolicy: string;
  /** The caller's own. */
  readonly headers: Record<string, string | string[]>;
  readonly mode: Request['mode'];
  readonly cache: Request['cache'];
  readonly signal: AbortSignal;
}

const STANDARD_OPTIONS =
  'body cache credentials duplex headers integrity keepalive method mode priority redirect referrer referrerPolicy signal window'.split(
    ' ',
  );

/** `init` may be a Request, or inherit its members, so it is not to be spread. */
export function splitInit(init: FetchInit | null): { standard: RequestInit; options: ClientOptions } {
  if (init !== null && Object(init) !== init) throw new TypeError('the options of fetch must be an object');
  const given = (init ?? {}) as Record<string, unknown>;
  const standard: Record<string, unknown> = {};
  const options: Record<string, unknown> = {};
  for (const name of STANDARD_OPTIONS) if (given[name] !== undefined) standard[name] = given[name];
  for (const name in given) {
    if (!STANDARD_OPTIONS.includes(name) && !(name in Request.prototype)) options[name] = given[name];
  }
  if (standard.body) standard.duplex ??= 'half';
  return { standard, options };
}

export async function prepare(request: Request, standard: RequestInit): Promise<Outgoing> {
  const { method, mode, cache, signal, referrer, referrerPolicy } = request;
  const url = new URL(request.url);
  if (url.protocol !== 'https:') throw invalidArgument(`HTTP/3 needs an https: URL, not ${url.protocol}`);
  return {
    url,
    method,
    mode,
    cache,
    signal,
    referrer: /^https?:/.test(referrer) ? new URL(referrer) : undefined,
    referrerPolicy,
    headers: toRecord(request.headers),
    body: await takeUpload(request, standard.body),
  };
}
