/** Runs a standard `Request → Response` handler on the stream interface. */
import { SinkWriter } from '../../quic/streams/sink-writer.ts';
import { SourceReader } from '../../quic/streams/source-reader.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { PeerIdentity, ServerStream, StreamHandler } from '../../http3/api.ts';
import { Http3Error } from '../../http3/errors.ts';
import { escapeRawBytes, responseHasBody, toHeaderList, toRecord } from '../../http3/wire/fields.ts';
import { toError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import { UPLOAD_PATIENCE_MS } from './limits.ts';
import { onFirstChunk, wasUnpacked, withoutCoding } from './relayed.ts';
import { respondWithStatus } from './served-request.ts';

/** What a `Request` has no place for. In Hono it is `c.env`. */
export interface RequestContext extends PeerIdentity {
  readonly remote: SocketAddress;
  readonly protocol: ServerStream['protocol'];
  /** As in `ServerStream`: it came as early data, and a 425 has it sent again. */
  readonly early: boolean;
}

/**
 * Answers a request. The chunks of the response's body are bytes, or strings to send as UTF-8.
 *
 * An upload that has no reader when the response ends is dropped. So is one that its reader then leaves unread for
 * 5 seconds.
 *
 * A response from `fetch` is sent unpacked, with a weak ETag and no `content-encoding` or `content-length`. So is a
 * copy such as `new Response(fetched.body, fetched)`, if it has a `date` and its first chunk is plainly not the gzip,
 * Brotli or zstd that it claims. Its header then waits for that chunk. To be sure, delete those two headers from a copy.
 */
export type FetchHandler = (request: Request, context: RequestContext) => Response | Promise<Response>;

/** A `Request` cannot have these. */
const FORBIDDEN_METHODS = /^(?:CONNECT|TRACE|TRACK)$/i;
const BODILESS_METHODS = /^(?:GET|HEAD)$/i;

/** Adapts a `fetch` handler, so that an `onRequest` handler can pass some requests on to it. */
export function fetchHandler(handler: FetchHandler): StreamHandler {
  return (stream) => {
    if (FORBIDDEN_METHODS.test(stream.method) || stream.path === '*') return respondWithStatus(stream, 501);
    const url = `https://${stream.authority}${escapeRawBytes(stream.path)}`;
    if (!URL.canParse(url)) return respondWithStatus(stream, 400);
    return exchange(handler, stream, url);
  };
}

async function exchange(handler: FetchHandler, stream: ServerStream, url: string): Promise<void> {
  const { method, remote, protocol, early, peerCertificate, authorized } = stream;
  const upload = BODILESS_METHODS.test(method)
    ? undefined
    : new SourceReader(stream, () => stream.stopReading());
  const writer = new SinkWriter(stream);
  const aborter = new AbortController();
  const request = new Request(url, {
    method,
    headers: toHeaderList(stream.headers),
    body: upload?.stream,
    duplex: 'half',
    signal: aborter.signal,
  });

  stream.onClose = (error) => {
    upload?.fail(error ?? new Http3Error('ERR_HTTP3_ABORTED', 'the rest of the request was not read'));
    if (!error) return;
    writer.fail(error);
    // A Request follows its signal only while it is itself alive, so this mention of it is needed.
    if (!request.signal.aborted) aborter.abort(error);
  };

  try {
    const response = await handler(request, { remote, protocol, early, peerCertificate, authorized });
    if (typeof response?.status !== 'number') throw new TypeError('the fetch handler must return a Response');
    if (response.bodyUsed)
      throw new TypeError('the fetch handler returned a Response whose body has been read');
    await sendResponse(stream, writer, response);
    if (upload) dropIfUnwanted(stream, upload);
  } catch (error) {
    // A client that goes away is no fault of the handler's.
    if (!aborter.signal.aborted || !causedBy(error, aborter.signal.reason)) throw error;
  }
}

export async function sendResponse(
  stream: ServerStream,
  writer: SinkWriter,
  response: Response,
): Promise<void> {
  const { status } = response;
  let body = response.body as ReadableStream<Uint8Array> | null;
  try {
    const headers = toRecord(response.headers);
    const isUnpacked = 'content-encoding' in headers && wasUnpacked(response);
    const respond = (isPlain: boolean): void =>
      stream.respond(status, isPlain ? withoutCoding(headers) : headers);
    if (!body || !responseHasBody(stream.method, status)) {
      respond(isUnpacked === true);
      return stream.end();
    }
    if (typeof isUnpacked === 'boolean') respond(isUnpacked);
    else body = onFirstChunk(body, (chunk) => respond(isUnpacked(chunk)));
    await writer.pour(body);
  } finally {
    if (body && !body.locked) body.cancel().catch(ignore);
  }
}

/** After the response, an upload that nobody reads would hold its stream, and its client, for ever. */
function dropIfUnwanted(stream: ServerStream, upload: SourceReader): void {
  // It stays locked, so that a late reader fails and cannot take the body for an empty one.
  if (!upload.stream.locked) return void upload.stream.getReader().cancel().catch(ignore);
  upload.whenNeglected(UPLOAD_PATIENCE_MS, () => {
    const message = `the request's body lay unread for ${UPLOAD_PATIENCE_MS} ms after the response`;
    upload.fail(new Http3Error('ERR_HTTP3_ABORTED', message));
    stream.stopReading();
  });
}

function causedBy(error: unknown, reason: unknown): boolean {
  return error === reason || toError(error).cause === reason;
}
