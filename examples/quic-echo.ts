// A QUIC server and client with a protocol of their own: a stream and a datagram, echoed.
import assert from 'node:assert/strict';
import { text } from 'node:stream/consumers';
import { connect, listen, selfSignedCertificate, toWebStreams } from 'ringstack/quic';

const { cert, key } = await selfSignedCertificate(['localhost']);
const server = await listen({
  alpn: ['echo'],
  cert,
  key,
  onConnection(connection) {
    connection.onDatagram = (data) => connection.sendDatagram(data);
    connection.onStream = (stream) => {
      const { readable, writable } = toWebStreams(stream);
      readable.pipeTo(writable).catch(console.error);
    };
  },
});

const client = await connect({ hostname: 'localhost', port: server.address.port, alpn: ['echo'], ca: cert });

const datagram = new Promise<Uint8Array>((resolve) => (client.onDatagram = resolve));
client.sendDatagram(Uint8Array.of(1, 2, 3));
console.log('datagram:', await datagram);

const { readable, writable } = toWebStreams(client.openStream());
await new Blob(['hello']).stream().pipeTo(writable);
const echoed = await text(readable);
console.log('stream:', echoed);
assert.equal(echoed, 'hello');

await server.close();
