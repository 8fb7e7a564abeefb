import { onTestFinished } from 'vitest';
import { connect, fetch, serve } from '../../src/http/index.ts';
import { makeServerCertificate } from '../support/certificates.ts';

export const { cert, key, ca } = await makeServerCertificate();

/** A server on loopback for the current test. `errors` collects its handler's faults. */
export async function start(options) {
  const errors = [];
  const server = await serve({ cert, key, onError: (error) => errors.push(error), ...options });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  return Object.assign(server, {
    errors,
    fetch: (path, init) => fetch(server.url + path, { ca, ...init }),
    async connect(options) {
      const client = await connect(server.url, { ca, ...options });
      onTestFinished(() => client.destroy());
      return client;
    },
  });
}

/** Records all that happens on a client's stream. `done` resolves to the record when it closes. */
export function record(stream) {
  const chunks = [];
  const seen = { informational: [], ended: false };
  stream.onInformational = (status) => seen.informational.push(status);
  stream.onResponse = (status, headers) => Object.assign(seen, { status, headers: { ...headers } });
  stream.onData = (bytes, start, end) => chunks.push(Buffer.from(bytes.subarray(start, end)));
  stream.onTrailers = (trailers) => (seen.trailers = { ...trailers });
  stream.onEnd = () => (seen.ended = true);
  const done = new Promise((resolve) => {
    stream.onClose = (error) => resolve(Object.assign(seen, { error, closed: true }));
  });
  return Object.defineProperties(seen, {
    done: { value: done },
    body: { get: () => Buffer.concat(chunks) },
    text: { get: () => seen.body.toString() },
  });
}

/** A request with no body, whose path is sent exactly as given. */
export function get(client, path, headers, method) {
  const stream = client.request({ method, path, headers });
  stream.end();
  return record(stream).done;
}

export function deferred() {
  const result = {};
  result.promise = new Promise((resolve) => (result.resolve = resolve));
  return result;
}

/** An endless body that counts what is taken from it, and tells when it is cancelled. */
export function endless(chunkSize = 1 << 16) {
  const cancelled = deferred();
  const source = { taken: 0, cancelled: cancelled.promise };
  source.stream = new ReadableStream({
    pull(controller) {
      source.taken += chunkSize;
      controller.enqueue(new Uint8Array(chunkSize));
    },
    cancel: cancelled.resolve,
  });
  return source;
}

/** Makes round trips until `read()` has stayed the same for twenty of them, and returns it. */
export async function settled(read, roundTrip) {
  let value = read();
  for (let same = 0; same < 20; value = read()) {
    await roundTrip();
    same = read() === value ? same + 1 : 0;
  }
  return value;
}
