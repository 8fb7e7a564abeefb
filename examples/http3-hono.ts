// A Hono app under /api/, and this folder's files for the rest. Browsers find it by HTTP/2 and Alt-Svc.
import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { Hono } from 'hono';
import { fetch, fetchHandler, type RequestContext, serve, staticFiles } from 'ringstack/http3';

const app = new Hono<{ Bindings: RequestContext }>();
app.get('/api/whoami', (c) => c.text(`${c.env.remote.address} over ${c.env.protocol}`));

const api = fetchHandler(app.fetch);
const files = staticFiles(fileURLToPath(new URL('.', import.meta.url)));
const server = await serve({
  onRequest: (stream) => (stream.path.startsWith('/api/') ? api(stream) : files(stream)),
  http2: true,
});

const whoami = await (await fetch(`${server.url}/api/whoami`, { ca: server.cert })).text();
console.log(whoami);
assert.equal(whoami, '127.0.0.1 over h3');

const part = await fetch(`${server.url}/http3-hono.ts`, {
  ca: server.cert,
  headers: { range: 'bytes=3-12' },
});
assert.deepEqual([part.status, await part.text()], [206, 'A Hono app']);

await server.close();
