/** Conditional and range requests (RFC 9110 §13, §14), for any body whose size is known. */
import type { IncomingHeaders, ServerStream } from '../../http3/api.ts';
import { respondWithStatus } from '../server/served-request.ts';

export interface Representation {
  readonly size: number;
  readonly type: string;
  /** Strong, and quoted. */
  readonly etag: string;
  /** An HTTP date. */
  readonly lastModified?: string;
}

/** From `start` up to, but not including, `end`. */
export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

/** Answers 405, and returns false, unless the method is GET or HEAD. */
export function acceptMethod(stream: ServerStream): boolean {
  if (stream.method === 'GET' || stream.method === 'HEAD') return true;
  respondWithStatus(stream, 405, { allow: 'GET, HEAD' });
  return false;
}

/** Sends the response's header. Returns the bytes that must follow, or nothing if the response is complete. */
export function beginResponse(stream: ServerStream, representation: Representation): ByteRange | undefined {
  const { size, type, etag, lastModified } = representation;
  const { headers } = stream;
  if (preconditionFails(headers, representation)) return void respondWithStatus(stream, 412);
  if (isFresh(headers, representation)) return void stream.respond(304, { etag });

  const range = stream.method === 'GET' ? requestedRange(headers, representation) : undefined;
  if (range && range.start >= range.end) {
    return void respondWithStatus(stream, 416, { 'content-range': `bytes */${size}` });
  }
  stream.respond(range ? 206 : 200, {
    'content-type': type,
    'content-length': range ? range.end - range.start : size,
    'content-range': range && `bytes ${range.start}-${range.end - 1}/${size}`,
    'accept-ranges': 'bytes',
    'last-modified': lastModified,
    etag,
  });
  if (stream.method === 'HEAD' || size === 0) return void stream.end();
  return range ?? { start: 0, end: size };
}

function preconditionFails(headers: IncomingHeaders, { etag, lastModified = '' }: Representation): boolean {
  const { 'if-match': tags, 'if-unmodified-since': date } = headers;
  if (tags !== undefined) return tags !== '*' && !listOf(tags).includes(etag);
  return date !== undefined && Date.parse(lastModified) > Date.parse(date);
}

function isFresh(headers: IncomingHeaders, { etag, lastModified = '' }: Representation): boolean {
  const { 'if-none-match': tags, 'if-modified-since': date } = headers;
  if (tags !== undefined)
    return tags === '*' || listOf(tags).some((tag) => tag === etag || tag === `W/${etag}`);
  return date !== undefined && Date.parse(lastModified) <= Date.parse(date);
}

/** Empty if it cannot be satisfied. An invalid range, or several, may be ignored (RFC 9110 §14.2), and are. */
function requestedRange(
  headers: IncomingHeaders,
  { size, etag, lastModified }: Representation,
): ByteRange | undefined {
  if (headers.range === undefined || size === 0) return undefined;
  const condition = headers['if-range'];
  if (condition !== undefined && condition !== etag && condition !== lastModified) return undefined;

  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(headers.range) ?? [];
  if (!first) return last ? { start: Math.max(0, size - Number(last)), end: size } : undefined;
  if (!last) return { start: Number(first), end: size };
  return Number(first) <= Number(last)
    ? { start: Number(first), end: Math.min(size, Number(last) + 1) }
    : undefined;
}

function listOf(value: string): string[] {
  return value.split(',').map((item) => item.trim());
}
