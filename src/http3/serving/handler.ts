/** What every server does around a handler, whichever protocol carries the request. */
import { STATUS_CODES } from 'node:http';
import { toError } from '../../common/errors.ts';
import type { AccessEntry, OutgoingHeaders, ServerStream, StreamHandler } from '../api.ts';
import { ignore } from '../../common/runtime.ts';
import { contentLength } from '../wire/fields.ts';
import { bodyTooLarge, type Limits, type ServedRequest } from './request-limits.ts';
import { expectsContinue } from './response-head.ts';

/** A cancelled request frees its stream but not its handler, so the stream limit does not bound these. */
export const MAX_ABANDONED_HANDLERS = 1000;

export interface Responder {
  readonly onRequest: StreamHandler;
  /** Told of the handler's faults. */
  readonly onError: (error: Error) => void;
  /** The value for responses that have no `date`. A session itself reads no clock. */
  readonly date?: () => string;
  readonly requestLimits?: Limits;
  readonly onAccess?: (entry: AccessEntry) => void;
}

/** Returns a promise, which never rejects, if the handler is still running. */
export function runHandler(responder: Responder, stream: ServedRequest): Promise<void> | undefined {
  try {
    if (stream.method === 'CONNECT') return void refuse(stream, 501);
    const limits = responder.requestLimits;
    if (limits && contentLength(stream.headers) > limits.maxBodySize)
      return void dismiss(stream, 413, bodyTooLarge(limits));
    if (expectsContinue(stream.headers)) stream.respond(100);
    const result = responder.onRequest(stream);
    if (result instanceof Promise)
      return result.catch((error) => answerFault(responder, stream, toError(error)));
  } catch (error) {
    answerFault(responder, stream, toError(error));
  }
  return undefined;
}

/** A 500 if there is still time. Otherwise a reset, so that the client cannot take part of a body for all. */
export function answerFault(responder: Responder, stream: ServerStream, error: Error): void {
  try {
    if (stream.responded) return stream.abort(error);
    refuse(stream, 500);
  } catch {
    stream.abort(error);
  } finally {
    responder.onError(error);
  }
}

/** Takes a request that broke a limit from its handler, to which it looks as if the client had left. */
export function dismiss(stream: ServedRequest, status: number, error: Error): void {
  if (stream.responded) return stream.abort(error);
  const { onClose } = stream;
  stream.onData = stream.onTrailers = stream.onEnd = stream.onDrain = stream.onClose = ignore;
  stream.dismiss(status);
  onClose.call(stream, error);
}

export function reportAccess({ onAccess, onError }: Responder, request: ServedRequest, error?: Error): void {
  if (!onAccess) return;
  const { remote, protocol, method, path, headers, status, bytesWritten: bytes } = request;
  try {
    onAccess({ remote, protocol, method, path, headers, status, bytes, error });
  } catch (thrown) {
    onError(toError(thrown));
  }
}

/** Whether the handler has shown no interest in the rest of the request. */
export function isUnheard({ onData, onTrailers, onEnd }: ServerStream): boolean {
  return onData === ignore && onTrailers === ignore && onEnd === ignore;
}

export function refuse(stream: ServerStream, status: number): void {
  stream.stopReading();
  respondWithStatus(stream, status);
}

/** A whole response that says no more than its status. */
export function respondWithStatus(stream: ServerStream, status: number, headers?: OutgoingHeaders): void {
  const body = Buffer.from(`${status} ${STATUS_CODES[status]}\n`);
  stream.respond(status, {
    'content-type': 'text/plain;charset=utf-8',
    'content-length': body.length,
    ...headers,
  });
  stream.write(body);
  stream.end();
}
