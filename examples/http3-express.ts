// An Express app, as it is, on HTTP/3, HTTP/2 and HTTP/1.1.
import assert from 'node:assert/strict';
import express from 'express';
import { fetch, nodeHandler, serve } from 'ringstack/http3';

const app = express();
app.use(express.json());
app.post('/greet', (req, res) => {
  const { name } = req.body as { name: string };
  res.json({ hello: name, ip: req.ip, secure: req.secure, version: req.httpVersion });
});

// For Koa, give `app.callback()`. For Fastify, `await app.ready()` and give `app.routing`.
const server = await serve({ onRequest: nodeHandler(app), http2: true });

const response = await fetch(`${server.url}/greet`, {
  ca: server.cert,
  method: 'POST',
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify({ name: 'Ada' }),
});
const answer: unknown = await response.json();
console.log(answer);
assert.deepEqual(answer, { hello: 'Ada', ip: '127.0.0.1', secure: true, version: '3.0' });

await server.close();
