/** What a handler's `respond` puts on the wire, whichever protocol carries it. */
import type { IncomingHeaders, OutgoingHeaders, ServerStream } from '../api.ts';
import { invalidArgument } from '../errors.ts';
import { type OutgoingFields, responseFields, responseHasBody, UNKNOWN_LENGTH } from '../wire/fields.ts';

const CONTINUE = /(?:^|,)\s*100-continue\s*(?:,|$)/i;

export function expectsContinue({ expect }: IncomingHeaders): boolean {
  return expect !== undefined && CONTINUE.test(expect);
}

/** RFC 9110 §15.3.6: a client is ready for a body after 205, but a server must not send one. */
export function sendsBody(method: string, status: number): boolean {
  return status !== 205 && responseHasBody(method, status);
}

export function responseHead(
  stream: ServerStream,
  status: number,
  headers: OutgoingHeaders | undefined,
  date: (() => string) | undefined,
): OutgoingFields {
  if (stream.responded) throw invalidArgument('this request has been answered already');
  const fields = responseFields(status, headers);
  // RFC 9110 §8.6. Some clients would wait for that many bytes, and others refuse the response.
  if (fields.contentLength !== UNKNOWN_LENGTH && (status < 200 || status === 204 || status === 205)) {
    fields.take('content-length');
  }
  if (date && status >= 200 && fields.indexOf('date') < 0) fields.lines.push('date', date());
  return fields;
}
