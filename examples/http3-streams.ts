// The stream interface, which copies no body: an upload is hashed as it arrives, and the hash is the answer.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { connect, serve } from 'ringstack/http3';

const server = await serve({
  onRequest(stream) {
    const hash = createHash('sha256');
    stream.onData = (bytes, start, end) => hash.update(bytes.subarray(start, end));
    stream.onEnd = () => {
      stream.respond(200, { 'x-sha256': hash.digest('hex') });
      stream.end();
    };
  },
});

const client = await connect(server.url, { ca: server.cert });
const body = randomBytes(1 << 20);
const answer = await new Promise((resolve, reject) => {
  const stream = client.request({ method: 'PUT', path: '/', headers: { 'content-length': body.length } });
  stream.onResponse = (_status, headers) => resolve(headers['x-sha256']);
  stream.onClose = (error) => error && reject(error);
  stream.write(body);
  stream.end();
});
console.log('sha256:', answer);
assert.equal(answer, createHash('sha256').update(body).digest('hex'));

client.close();
await server.close();
