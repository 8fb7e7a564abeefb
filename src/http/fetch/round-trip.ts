/** One request of a `fetch`, from the pool to the response's header. */
import { toError } from '../../common/errors.ts';
import { SinkWriter } from '../../quic/streams/sink-writer.ts';
import { SourceReader } from '../../quic/streams/source-reader.ts';
import type { ClientStream, Http3Client, IncomingHeaders } from '../../http3/api.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { Http3Error, networkError } from '../../http3/errors.ts';
import { poolFor } from './origins.ts';
import { wireHeaders } from './request-headers.ts';
import type { Outgoing } from './request.ts';
import { isRepeatable, openUpload } from './upload.ts';

export interface Incoming {
  readonly status: number;
  readonly headers: IncomingHeaders;
  readonly body: ReadableStream<Uint8Array>;
  readonly client: Http3Client;
  readonly stream: Pick<ClientStream, 'abort' | 'closed'>;
}

const MISDIRECTED = 421;

export async function roundTrip(request: Outgoing, options: ClientOptions): Promise<Incoming> {
  const { url, method, body, signal } = request;
  const headers = wireHeaders(request);
  const repeatable = (): boolean => isRepeatable(body);
  const run = (): Promise<Incoming> =>
    poolFor(url.origin, options).run({
      method,
      signal,
      repeatable,
      send: (client) => send(client, request, headers),
    });

  const incoming = await run();
  if (incoming.status !== MISDIRECTED || !repeatable()) return incoming;
  // RFC 9110 §15.5.20: another connection may reach the right server.
  discard(incoming);
  incoming.client.close();
  return run();
}

export function discard({ body }: Incoming): void {
  body.cancel().catch(() => {});
}

function send(client: Http3Client, request: Outgoing, headers: Outgoing['headers']): Promise<Incoming> {
  const { url, method, body, signal } = request;
  const stream = client.request({ method, path: target(url), headers });
  const writer = new SinkWriter(stream);
  let reader: SourceReader | undefined;
  // It stays after a whole response has come, since an abort also fails a body that is still unread.
  const abort = (): void => {
    reader?.abort(signal.reason);
    stream.abort(toError(signal.reason));
  };
  signal.addEventListener('abort', abort, { once: true });

  return new Promise((resolve, reject) => {
    stream.onResponse = (status, headers) => {
      reader = new SourceReader(stream, () => stream.abort());
      resolve({ status, headers, body: reader.stream, client, stream });
    };
    stream.onStopSending = () =>
      writer.fail(new Http3Error('ERR_HTTP3_RESET', 'the server stopped reading the body'));
    stream.onClose = (error) => {
      if (body) writer.fail(error ?? new Http3Error('ERR_HTTP3_CLOSED', 'the request is over'));
      if (!error) return;
      signal.removeEventListener('abort', abort);
      reject(error);
      reader?.fail(networkError(error));
    };

    const source = body && openUpload(body);
    if (source instanceof ReadableStream) {
      writer.pour(source).catch((error) => stream.abort(toError(error)));
    } else {
      if (source) stream.write(source);
      stream.end();
    }
  });
}

/** `search` would leave out a question mark with nothing after it. */
function target({ pathname, search, href }: URL): string {
  return pathname + (search || (href.split('#')[0].endsWith('?') ? '?' : ''));
}
