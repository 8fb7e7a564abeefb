/**
 * V8 compiles the code of a download while that first runs, often on the same core. So a new server that is still idle
 * downloads from a private twin. They talk over real sockets, since any other kind would make the hot calls polymorphic.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { environment, ignore } from '../../common/runtime.ts';
import { generatedFiles } from '../../http/files/generated.ts';
import { type Http3Server, serve, type ServeOptions } from '../../http/server/serve.ts';
import { connect } from '../../http3/client.ts';
import type { Connection } from '../../quic/connection/connection.ts';
import { type KernelSocket, openKernelSocket } from '../../socket/kernel/socket.ts';

const MIB = 1 << 20;
/** A client that was waiting for the server comes first. */
const IDLE_MS = 50;
/** V8 counts calls and not bytes, so small batches get there sooner. */
const BATCH = 2;
/**
 * The short ones show V8 a large flight, and how a connection starts and ends, which would otherwise undo compiled code.
 * The long one soon uses its window up, and then waits for a socket that does not keep the process alive.
 */
const DOWNLOADS = [
  { size: 2 * MIB, window: 2 * MIB },
  { size: 4 * MIB, window: 4 * MIB },
  { size: 96 * MIB, window: MIB / 16 },
];

/** V8 drops compiled code once no object has the shapes that it was compiled for. */
const kept: { client?: object; keys?: object; request?: object } = {};

/** Stops for good at the first datagram that `server` gets. Never rejects, and resolves to the bytes that it moved. */
export async function warmUp(server: Http3Server, options: ServeOptions): Promise<number> {
  const hasOtherSocket = server.socket.backend !== 'kernel' || options.copy;
  const hasOwnController = typeof options.congestion === 'function';
  const wouldBeSeen = environment('QLOGDIR') || environment('SSLKEYLOGFILE') || hasOwnController;
  // A client that comes by TCP would not stop it.
  if (hasOtherSocket || wouldBeSeen || options.http2) return 0;
  const isIdle = (): boolean => server.socket.stats().datagramsReceived === 0;
  await sleep(IDLE_MS, undefined, { ref: false });

  const sockets: KernelSocket[] = [];
  try {
    if (!isIdle()) return 0;
    const socketOptions = { address: '127.0.0.1', kernelMode: options.kernelMode, batch: BATCH };
    while (sockets.length < 2) sockets.push(openKernelSocket(socketOptions));
    for (const [index, socket] of sockets.entries()) {
      // Each hears only the other.
      socket.connect(sockets[1 - index].local);
      socket.unref();
    }
    return await downloadFromTwin(sockets, options, isIdle);
  } catch {
    // As where loopback is down. The real server is only slower to start with.
    return 0;
  } finally {
    for (const socket of sockets) socket.close();
  }
}

async function downloadFromTwin(
  [serverSocket, socket]: KernelSocket[],
  { congestion, crypto, cipherSuites }: ServeOptions,
  isIdle: () => boolean,
): Promise<number> {
  const alike = { congestion, crypto, cipherSuites };
  const files = generatedFiles();
  const twin = await serve({
    ...alike,
    socket: serverSocket,
    onRequest: (request) => files((kept.request = request)),
    onError: ignore,
  });
  let bytes = 0;
  try {
    for (const { size, window } of DOWNLOADS) {
      if (!isIdle()) break;
      const windows = { streamWindow: window, maxStreamWindow: window };
      const client = (kept.client = await connect(twin.url, {
        ...alike,
        ...windows,
        socket,
        insecure: true,
      }));
      // A closed connection lets go of these.
      kept.keys = (client.connection as Connection).spaces.map(({ keys }) => keys);
      const stream = client.request({ path: `/file-${size}` });
      stream.onData = (_, start, end) => {
        bytes += end - start;
        if (!isIdle()) client.destroy();
      };
      stream.end();
      await new Promise((resolve) => (stream.onClose = resolve));
      client.destroy();
    }
  } finally {
    await twin.close({ timeoutMs: 0 });
  }
  return bytes;
}
