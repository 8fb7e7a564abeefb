/** The requests that the flags ask for, and what a redirect makes of one. */
import { RingstackError } from '../../common/errors.ts';
import type { OutgoingHeaders } from '../../http3/api.ts';
import { escapeRawBytes } from '../../http3/wire/fields.ts';
import type { CurlFlags } from '../flags/curl.ts';
import type { Body } from './body.ts';

export interface Request {
  readonly url: URL;
  /** The method that the flags imply. Redirects go by this one. */
  readonly kind: 'GET' | 'HEAD' | 'POST' | 'PUT';
  /** From `-X`: it is sent in place of `kind`, and changes nothing else. */
  readonly method: string | undefined;
  readonly headers: OutgoingHeaders;
  readonly body?: Body;
}

const ORIGIN_BOUND_HEADERS = ['authorization', 'proxy-authorization', 'cookie', 'host'];
const SEE_OTHER = 303;
const TEMPORARY_REDIRECT = 307;

export async function requestsFrom(
  urls: readonly URL[],
  flags: CurlFlags & { header?: [name: string, value: string][] },
): Promise<Request[]> {
  const { header = [], uploadFile = [], request: method } = flags;
  const lists = new Map<string, string[]>();
  for (const [name, value] of header) lists.set(name, [...(lists.get(name) ?? []), value]);
  const headers = { 'user-agent': 'ringstack', ...Object.fromEntries(lists) };
  const plain = urls.map((url): Request => ({ url, kind: flags.head ? 'HEAD' : 'GET', method, headers }));
  const data = flags.data ?? flags.dataBinary ?? flags.dataRaw;
  if (!data && uploadFile.length === 0) return plain;

  const { formBody, uploadBody } = await import('./body.ts');
  if (data) {
    const body = await formBody(data);
    return plain.map((request) => ({ ...request, kind: 'POST', body }));
  }
  if (uploadFile.length > urls.length || uploadFile.filter((path) => path === '-').length > 1) {
    const message = 'each --upload-file needs a URL of its own, and only one can be standard input.';
    throw new RingstackError('ERR_INVALID_OPTION', message);
  }
  return plain.map((request, at) => {
    if (at >= uploadFile.length) return request;
    const body = uploadBody(uploadFile[at]);
    return { ...request, url: withFileName(request.url, body.fileName), kind: 'PUT', body };
  });
}

/** With those that describe the body, unless the user gave them. */
export function headersOf({ kind, body, headers }: Request): OutgoingHeaders {
  const type = kind === 'POST' ? 'application/x-www-form-urlencoded' : undefined;
  return { 'content-length': body?.length, 'content-type': type, ...headers };
}

/** RFC 9110 §15.4: a 303 ends any upload, and a 301 or 302 only a POST. */
export function redirected(request: Request, status: number, location: string): Request {
  const url = redirectTarget(request.url, location);
  const { kind, body } = request;
  const headers = without(request.headers, url.origin === request.url.origin ? [] : ORIGIN_BOUND_HEADERS);
  const dropsBody = body && (status === SEE_OTHER || (kind === 'POST' && status < TEMPORARY_REDIRECT));
  if (!dropsBody) return { ...request, url, headers };
  return { url, kind: 'GET', method: request.method, headers: without(headers, ['content-length']) };
}

function withFileName(url: URL, name = ''): URL {
  const named = new URL(url);
  if (url.pathname.endsWith('/')) named.pathname += encodeURIComponent(name);
  return named;
}

function redirectTarget(from: URL, location: string): URL {
  const url = URL.canParse(location, from.href) ? new URL(escapeRawBytes(location), from) : undefined;
  if (url?.protocol === 'https:') return url;
  throw new RingstackError('ERR_HTTP3_REDIRECT', `redirected to ${location}, which is not an https: URL`);
}

function without(headers: OutgoingHeaders, names: readonly string[]): OutgoingHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !names.includes(name)));
}
