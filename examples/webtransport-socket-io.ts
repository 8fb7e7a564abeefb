// A chat with Socket.IO, whose clients move from long polling to WebTransport. Give it a port, and open the page.
import { serve } from 'ringstack/http3';
import { createCertificate } from 'ringstack/webtransport';
import { Server } from 'socket.io';

const { cert, key, hash } = await createCertificate();

// With a certificate that browsers trust, the page needs no `transportOptions`.
const page = `<!doctype html>
<link rel="icon" href="data:,">
<input placeholder="Say something"><pre></pre>
<script src="/socket.io/socket.io.min.js"></script>
<script>
  const serverCertificateHashes = [{ algorithm: 'sha-256', value: Uint8Array.of(${hash.value.join()}) }];
  const socket = io({
    transports: ['polling', 'webtransport'],
    transportOptions: { webtransport: { serverCertificateHashes } },
  });
  socket.on('chat', (line) => document.querySelector('pre').append(line + '\\n'));
  document.querySelector('input').onchange = ({ target }) => socket.emit('chat', target.value);
</script>`;

const server = await serve({
  hostname: '127.0.0.1',
  port: Number(process.argv[2] ?? 4433),
  cert,
  key,
  http2: true,
  fetch: () => new Response(page, { headers: { 'content-type': 'text/html' } }),
  async webTransport(request, accept) {
    const { origin, pathname } = new URL(request.url);
    if (pathname !== '/socket.io/') return new Response(null, { status: 404 });
    if (request.headers.get('origin') !== origin) return new Response(null, { status: 403 });
    const session = await accept();
    void session.draining.then(() => session.close());
    // Keep the `await` and the `catch`. Without either, a client that vanishes ends the process.
    await io.engine.onWebTransportSession({
      incomingBidirectionalStreams: session.incomingBidirectionalStreams,
      closed: session.closed.catch(() => {}),
      close: () => session.close(),
    });
  },
});
const io = new Server(server, { transports: ['polling', 'websocket', 'webtransport'] });

io.on('connection', (socket) => {
  socket.on('chat', (text) => {
    if (typeof text === 'string') io.emit('chat', `${text} (by ${socket.conn.transport.name})`);
  });
  socket.on('disconnect', (reason) => console.log(`${socket.id} left: ${reason}`));
});

console.log(`listening on ${server.url}, with a certificate whose key has the hash ${server.spkiHash}`);
