// A UDP echo server on the in-place batch interface, and a client written for node:dgram.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import dgram from 'ringstack/dgram';
import { openSocket } from 'ringstack/socket';

const server = await openSocket({ address: '127.0.0.1' });
server.onBatch = ({ count, bytes, offsets, lengths, peers }) => {
  for (let i = 0; i < count; i++) {
    if (server.send(peers[i], bytes, offsets[i], lengths[i])) continue;
    // No room: flush and try once more. An echo that still finds none is dropped, as UDP allows.
    server.flush();
    server.send(peers[i], bytes, offsets[i], lengths[i]);
  }
  server.flush();
};

const client = dgram.createSocket('udp4');
for (const word of ['one', 'two', 'three']) {
  client.send(word, server.local.port, server.local.address);
  const [echo] = await once(client, 'message', { signal: AbortSignal.timeout(10_000) });
  console.log(`${server.backend} back end echoed "${echo}"`);
  assert.equal(String(echo), word);
}

client.close();
server.close();
