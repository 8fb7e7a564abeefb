/** One request, from its header to the last byte of its body. */
import { RingstackError } from '../../common/errors.ts';
import type { ClientStream, Http3Client, IncomingHeaders, OutgoingHeaders } from '../../http3/api.ts';
import { fileError } from '../../common/messages.ts';

const REDIRECTS = [301, 302, 303, 307, 308];

export interface Download {
  status: number;
  /** Where a redirect points. Its body is left unread. */
  location: string | undefined;
  bytes: number;
  expectedBytes: number | undefined;
  /** On the clock of `performance.now`: the body's first byte, or the header if there is no body. */
  firstByteAt: number;
}

/** Where a body goes. `write` copies the bytes, and returns false to ask for a pause until `onDrain`. */
export interface Destination {
  readonly name: string;
  readonly writer: {
    write(bytes: Uint8Array, start: number, end: number): boolean;
    onDrain?: () => void;
    onError?: (error: Error) => void;
  };
}

export interface DownloadOptions {
  readonly method?: string;
  readonly headers: OutgoingHeaders;
  /** `send` writes it, ends the request, and returns what stops it. */
  readonly body?: { send(stream: ClientStream): () => void };
  /** Told of every head, be it a 1xx, a redirect or an error. */
  readonly onHead?: (status: number, headers: IncomingHeaders) => void;
  /** Whether to read the body of what is not a redirect. It may throw, and by default does on all but 2xx. */
  readonly wantsBody?: (status: number, headers: IncomingHeaders) => boolean;
  /** Without one, the body is only counted. */
  readonly output: Destination | undefined;
  /** The body is about to come. `download` goes on changing as it does. */
  readonly onBody: (download: Download) => void;
}

/** Resolves on a redirect, on a body that is not wanted, or on one that is complete. */
export function download(client: Http3Client, url: URL, options: DownloadOptions): Promise<Download> {
  const { method, headers, body, output, onHead, wantsBody = requireSuccess } = options;
  const state: Download = {
    status: 0,
    location: undefined,
    bytes: 0,
    expectedBytes: undefined,
    firstByteAt: 0,
  };

  return new Promise((resolve, reject) => {
    const stream = client.request({ method, path: url.pathname + url.search, headers });
    let isSkipped = false;
    let stopSending: (() => void) | undefined;
    if (onHead) stream.onInformational = onHead;
    stream.onResponse = (status, fields) => {
      const { location, 'content-length': length } = fields;
      onHead?.(status, fields);
      state.status = status;
      state.firstByteAt = performance.now();
      if (REDIRECTS.includes(status)) state.location = location;
      isSkipped = state.location !== undefined || !wantsBody(status, fields);
      if (isSkipped) return stream.abort();
      if (length !== undefined) state.expectedBytes = Number.parseInt(length);
      options.onBody(state);
    };
    stream.onData = (bytes, start, end) => {
      if (state.bytes === 0) state.firstByteAt = performance.now();
      state.bytes += end - start;
      if (output && !output.writer.write(bytes, start, end)) stream.pause();
    };
    stream.onClose = (error) => {
      stopSending?.();
      if (error && !isSkipped) reject(error);
      else resolve(state);
    };
    if (output) {
      output.writer.onDrain = () => stream.resume();
      output.writer.onError = (error) => stream.abort(fileError(`write ${output.name}`, error));
    }
    if (body) stopSending = body.send(stream);
    else stream.end();
  });
}

function requireSuccess(status: number): true {
  if (status >= 300) throw statusError(status);
  return true;
}

export function statusError(status: number): RingstackError {
  // Not imported, since a download that succeeds would pay for loading it.
  const { STATUS_CODES } = process.getBuiltinModule('node:http');
  const message = `the server answered ${status} ${STATUS_CODES[status] ?? ''}`;
  return new RingstackError('ERR_HTTP_STATUS', message.trimEnd());
}
