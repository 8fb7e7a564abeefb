import { onTestFinished } from 'vitest';
import { connect } from '../../src/http/index.ts';

export async function client(server, options) {
  const made = await connect(server.url, { insecure: true, ...options });
  onTestFinished(() => made.destroy());
  return made;
}

export function clients(server, count, options) {
  return Promise.all(Array.from({ length: count }, () => client(server, options)));
}

/** `head` resolves to the response's headers, and `done` to the body's length. */
export function request(from, path) {
  const stream = from.request({ path });
  let bytes = 0;
  stream.onData = (_, start, end) => (bytes += end - start);
  const head = new Promise((resolve) => (stream.onResponse = (_, headers) => resolve(headers)));
  const done = new Promise(
    (resolve, reject) => (stream.onClose = (error) => (error ? reject(error) : resolve(bytes))),
  );
  done.catch(() => {});
  stream.end();
  return { stream, head, done };
}
