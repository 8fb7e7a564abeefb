// Shares pointer positions among browsers, as datagrams. Give it a port, and open the page in several windows.
// With no port, two clients in this process try it out.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { serve } from 'ringstack/http3';
import { createCertificate, WebTransport, type WebTransportSession } from 'ringstack/webtransport';

const port = Number(process.argv[2] ?? 0);
const { cert, key, hash } = await createCertificate();
const page = readFileSync(new URL('webtransport-pointers.html', import.meta.url));
const visitors = new Set<WritableStreamDefaultWriter>();
let nextId = 0;

/** A visitor sends x and y, two bytes each. The others get its ID, and then those; an ID alone has left. */
async function share(session: WebTransportSession): Promise<void> {
  const id = nextId++ % 256;
  const own = session.datagrams.writable.getWriter();
  const tellOthers = (position: Iterable<number>): void => {
    for (const other of visitors) {
      // A slow visitor misses a position, and does not get a queue of old ones.
      if (other !== own && other.desiredSize! > 0)
        other.write(Uint8Array.of(id, ...position)).catch(() => {});
    }
  };
  session.datagrams.outgoingHighWaterMark = 64;
  void session.draining.then(() => session.close());
  visitors.add(own);
  try {
    for await (const position of session.datagrams.readable) if (position.length === 4) tellOthers(position);
  } finally {
    visitors.delete(own);
    tellOthers([]);
  }
}

const server = await serve({
  hostname: '127.0.0.1',
  port,
  cert,
  key,
  http2: true,
  fetch: ({ url }) =>
    url.endsWith('/hash')
      ? new Response(hash.value.slice())
      : new Response(page, { headers: { 'content-type': 'text/html' } }),
  async webTransport(request, accept) {
    if (request.headers.get('origin') !== new URL(request.url).origin)
      return new Response(null, { status: 403 });
    return share(await accept());
  },
});

if (port) {
  console.log(`Open ${server.url} and accept its certificate, whose key has the hash ${server.spkiHash}`);
} else {
  const [mover, watcher] = [1, 2].map(
    () => new WebTransport(server.url, { serverCertificateHashes: [hash] }),
  );
  await Promise.all([mover.ready, watcher.ready]);
  await mover.datagrams.writable.getWriter().write(Uint8Array.of(0x80, 0, 0x40, 0));
  const { value } = await watcher.datagrams.readable.getReader().read();
  console.log('the other client saw', value);
  assert.deepEqual(value?.slice(1), Uint8Array.of(0x80, 0, 0x40, 0));
  await server.close();
}
