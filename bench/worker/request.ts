/** One request on the stream interface, with a response whose body is only counted. */
import type { ClientStream, Http3Client, IncomingHeaders, RequestHead } from '../../src/http/index.ts';

export interface Counted {
  headers: IncomingHeaders;
  bytes: number;
  /** When the body's first byte came, or the header if there is no body. */
  firstByteAt: number;
}

const sendNothing = (stream: ClientStream): void => stream.end();

/** Rejects unless the status is 2xx. `send` writes the request's body, and ends it. */
export function request(client: Http3Client, head: RequestHead, send = sendNothing): Promise<Counted> {
  return new Promise((resolve, reject) => {
    const stream = client.request(head);
    let response: Counted;
    stream.onResponse = (status, headers) => {
      if (status >= 300) throw new Error(`the server answered ${status}`);
      response = { headers, bytes: 0, firstByteAt: performance.now() };
    };
    stream.onData = (_, start, end) => {
      if (response.bytes === 0) response.firstByteAt = performance.now();
      response.bytes += end - start;
    };
    stream.onClose = (error) => (error ? reject(error) : resolve(response));
    send(stream);
  });
}
