/** One request, from its header to the last byte of its body. */
import { RingstackError } from '../../common/errors.ts';
import type { Http3Client, OutgoingHeaders } from '../api.ts';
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
  readonly headers: OutgoingHeaders;
  /** Without one, the body is only counted. */
  readonly output: Destination | undefined;
  /** The body is about to come. `download` goes on changing as it does. */
  readonly onBody: (download: Download) => void;
}

/** Rejects on anything but a redirect or a complete 2xx response. The body of an error is never written. */
export function download(client: Http3Client, url: URL, options: DownloadOptions): Promise<Download> {
  const { headers, output } = options;
  const state: Download = {
    status: 0,
    location: undefined,
    bytes: 0,
    expectedBytes: undefined,
    firstByteAt: 0,
  };

  return new Promise((resolve, reject) => {
    const stream = client.request({ path: url.pathname + url.search, headers });
    stream.onResponse = (status, { location, 'content-length': length }) => {
      state.status = status;
      state.firstByteAt = performance.now();
      if (REDIRECTS.includes(status) && location !== undefined) {
        state.location = location;
        stream.abort();
      } else if (status >= 300) {
        stream.abort(statusError(status));
      } else {
        if (length !== undefined) state.expectedBytes = Number.parseInt(length);
        options.onBody(state);
      }
    };
    stream.onData = (bytes, start, end) => {
      if (state.bytes === 0) state.firstByteAt = performance.now();
      state.bytes += end - start;
      if (output && !output.writer.write(bytes, start, end)) stream.pause();
    };
    stream.onClose = (error) => (error && state.location === undefined ? reject(error) : resolve(state));
    if (output) {
      output.writer.onDrain = () => stream.resume();
      output.writer.onError = (error) => stream.abort(fileError(`write ${output.name}`, error));
    }
    stream.end();
  });
}

function statusError(status: number): RingstackError {
  // Not imported, since a download that succeeds would pay for loading it.
  const { STATUS_CODES } = process.getBuiltinModule('node:http');
  const message = `the server answered ${status} ${STATUS_CODES[status] ?? ''}`;
  return new RingstackError('ERR_HTTP_STATUS', message.trimEnd());
}
