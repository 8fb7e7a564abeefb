// A standard Request → Response handler, served over HTTP/3 and fetched.
import assert from 'node:assert/strict';
import { fetch, serve } from 'ringstack/http3';

const server = await serve({
  async fetch(request, { protocol }) {
    const { name } = (await request.json()) as { name: string };
    return Response.json({ greeting: `hello, ${name}`, protocol });
  },
});

// Given no certificate, the server made one. Trusting it as `ca` keeps verification on.
const response = await fetch(server.url, {
  method: 'POST',
  body: JSON.stringify({ name: 'world' }),
  ca: server.cert,
});
const answer = await response.json();
console.log(response.status, answer);
assert.deepEqual(answer, { greeting: 'hello, world', protocol: 'h3' });

await server.close();
