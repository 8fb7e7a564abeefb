/** What every server does around a handler, whichever protocol carries the request. */
import { STATUS_CODES } from 'node:http';
import { toError } from '../../common/errors.ts';
import type { OutgoingHeaders, ServerStream, StreamHandler } from '../api.ts';

export interface Responder {
  readonly onRequest: StreamHandler;
  /** Told of the handler's faults. */
  readonly onError: (error: Error) => void;
}

/** Returns a promise, which never rejects, if the handler is still running. */
export function runHandler(responder: Responder, stream: ServerStream): Promise<void> | undefined {
  try {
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
    stream.stopReading();
    respondWithStatus(stream, 500);
  } catch {
    stream.abort(error);
  } finally {
    responder.onError(error);
  }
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
