/** One request of a `fetch`, from the pool to the response's header. */
import { toError } from '../../common/errors.ts';
import { QuicError } from '../../quic/errors.ts';
import { SinkWriter, SourceReader } from '../../quic/streams/web-streams.ts';
import type { Http3Client, IncomingHeaders } from '../api.ts';
import type { ClientOptions } from '../client.ts';
import { Http3Error, networkError } from '../errors.ts';
import { acquire } from './pool.ts';

export interface Outgoing {
  url: URL;
  method: string;
  headers: Record<string, string | string[]>;
  /** Only a stream cannot be sent twice. */
  body: Uint8Array | Blob | ReadableStream<Uint8Array> | undefined;
  readonly signal: AbortSignal;
}

export interface Incoming {
  readonly status: number;
  readonly headers: IncomingHeaders;
  readonly body: ReadableStream<Uint8Array>;
}

const MAX_ATTEMPTS = 4;
const IDEMPOTENT_METHODS = ['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE'];

export async function roundTrip(request: Outgoing, options: ClientOptions): Promise<Incoming> {
  for (let attempt = 1; ; attempt++) {
    request.signal.throwIfAborted();
    const { client, reused } = await acquire(request.url.origin, options, request.signal);
    request.signal.throwIfAborted();
    const unsent = !client.acceptsRequests;
    try {
      return await send(client, request);
    } catch (error) {
      // RFC 9114 §4.1.1: anything else may have had its effect already.
      const harmless =
        (error instanceof Http3Error && error.code === 'ERR_HTTP3_REJECTED') ||
        (reused && wasStale(error) && IDEMPOTENT_METHODS.includes(request.method));
      const repeatable = unsent || !(request.body instanceof ReadableStream);
      if (!harmless || !repeatable || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}

/** How a connection fails when its server has gone or restarted. */
function wasStale(error: unknown): boolean {
  if (error instanceof Http3Error) return error.code === 'ERR_HTTP3_CLOSED';
  return error instanceof QuicError && error.code !== 'ERR_QUIC_TRANSPORT';
}

function send(client: Http3Client, request: Outgoing): Promise<Incoming> {
  const { url, method, headers, body, signal } = request;
  const stream = client.request({ method, path: url.pathname + url.search, headers });
  const writer = new SinkWriter(stream);
  let reader: SourceReader | undefined;
  const abort = (): void => stream.abort();
  signal.addEventListener('abort', abort, { once: true });

  return new Promise((resolve, reject) => {
    stream.onResponse = (status, headers) => {
      reader = new SourceReader(stream, abort);
      resolve({ status, headers, body: reader.stream });
    };
    stream.onStopSending = () =>
      writer.fail(new Http3Error('ERR_HTTP3_RESET', 'the server stopped reading the body'));
    stream.onClose = (error) => {
      signal.removeEventListener('abort', abort);
      if (body) writer.fail(error ?? new Http3Error('ERR_HTTP3_CLOSED', 'the request is over'));
      if (!error) return;
      reject(error);
      reader?.fail(signal.aborted ? signal.reason : networkError(error));
    };

    if (body === undefined || body instanceof Uint8Array) {
      if (body) stream.write(body);
      stream.end();
    } else {
      const source = body instanceof Blob ? (body.stream() as ReadableStream<Uint8Array>) : body;
      writer.pour(source).catch((error) => stream.abort(toError(error)));
    }
  });
}
