import { onTestFinished } from 'vitest';
import { serve } from '../../src/http/index.ts';
import { certificateHash, WebTransport } from '../../src/webtransport/index.ts';

const ignore = () => {};

/** Sends back every stream and datagram. */
export function echo(session) {
  const each = async (streams, action) => {
    for await (const stream of streams) action(stream).catch(ignore);
  };
  return Promise.allSettled([
    session.datagrams.readable.pipeTo(session.datagrams.writable),
    each(session.incomingBidirectionalStreams, ({ readable, writable }) => readable.pipeTo(writable)),
    each(session.incomingUnidirectionalStreams, async (readable) =>
      readable.pipeTo(await session.createUnidirectionalStream()),
    ),
  ]);
}

export async function start(webTransport, options = {}) {
  const faults = [];
  const server = await serve({
    hostname: '127.0.0.1',
    port: 0,
    webTransport,
    onError: (error) => faults.push(error),
    ...options,
  });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  const dial = (path = '/', more = {}) =>
    new WebTransport(server.url + path, { serverCertificateHashes: [certificateHash(server.cert)], ...more });
  return { server, faults, dial };
}

/** Both ends of one session. */
export async function pair(options = {}, clientOptions = {}) {
  let accepted;
  const started = await start((_, accept) => void (accepted = accept()), options);
  const client = started.dial('/', clientOptions);
  await client.ready;
  return { ...started, client, session: await accepted };
}

export async function next(readable) {
  const reader = readable.getReader();
  const { value } = await reader.read();
  reader.releaseLock();
  return value;
}

export async function send(writable, chunk) {
  const writer = writable.getWriter();
  await Promise.all([writer.write(typeof chunk === 'string' ? Buffer.from(chunk) : chunk), writer.close()]);
}

export const text = (readable) => new Response(readable).text();
