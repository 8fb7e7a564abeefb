/** HTTP/2 and HTTP/1.1 on the TCP port of the same number, whose Alt-Svc header leads browsers to HTTP/3. */
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createSecureServer, type ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { RingstackError } from '../../common/errors.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { HttpLimits } from '../api.ts';
import type { Credentials } from '../serving/credentials.ts';
import type { Responder } from '../serving/handler.ts';
import { decoderLimits } from '../session/session.ts';
import { TcpRequest } from './request.ts';

export interface TcpServer {
  /** Resolves once the pending requests have been answered. */
  close(): Promise<void>;
  destroy(): void;
}

const ALT_SVC_SECONDS = 86_400;
const MAX_STREAMS = 100;
const MAX_CONNECTIONS = 10_000;
const IDLE_TIMEOUT_MS = 60_000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
/** How long a closing server leaves clients to hang up after the last response. */
const HANG_UP_GRACE_MS = 500;

export async function listenTcp(
  { address, port }: SocketAddress,
  { cert, key }: Credentials,
  responder: Responder & HttpLimits,
): Promise<TcpServer> {
  const server = createSecureServer({
    cert,
    key,
    allowHTTP1: true,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    settings: {
      maxConcurrentStreams: MAX_STREAMS,
      maxHeaderListSize: decoderLimits(responder).maxSectionSize,
    },
  });
  server.maxConnections = MAX_CONNECTIONS;
  // node:http2 leaves this unset, which would let an idle HTTP/1.1 client stay for ever.
  Object.assign(server, { keepAliveTimeout: IDLE_TIMEOUT_MS });

  const sockets = new Set<Socket>();
  const sessions = new Set<ServerHttp2Session>();
  let pending = 0;
  let closing = false;

  const destroy = (): void => sockets.forEach((socket) => socket.destroy());
  // Idle HTTP/1.1 clients and unfinished handshakes would otherwise hold the server open.
  const destroyIfFinished = (): void => {
    if (closing && pending === 0) setTimeout(() => pending === 0 && destroy(), HANG_UP_GRACE_MS).unref();
  };

  server.on('connection', (socket: Socket) => {
    sockets.add(socket.once('close', () => sockets.delete(socket)));
  });
  server.on('session', (session) => {
    sessions.add(session.once('close', () => sessions.delete(session)));
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.close());
    if (closing) session.close();
  });
  server.on('request', (request, response) => {
    pending++;
    response.once('close', () => {
      pending--;
      destroyIfFinished();
    });
    response.setHeader('alt-svc', `h3=":${port}"; ma=${ALT_SVC_SECONDS}`);
    if (closing && request.httpVersionMajor === 1) response.setHeader('connection', 'close');
    // The two protocols' objects differ in type, but HTTP/2's are made to behave as HTTP/1.1's.
    new TcpRequest(
      request as unknown as IncomingMessage,
      response as unknown as ServerResponse,
      responder,
    ).start();
  });

  try {
    await once(server.listen(port, address), 'listening');
  } catch (cause) {
    const { code = 'ERR_HTTP3_TCP' } = cause as NodeJS.ErrnoException;
    throw new RingstackError(code, `cannot listen on TCP port ${port} of ${address} for HTTP/2: ${code}`, {
      cause,
    });
  }
  server.on('error', responder.onError);

  return {
    destroy,
    close: () =>
      new Promise((resolve) => {
        closing = true;
        server.close(() => resolve());
        for (const session of sessions) session.close();
        destroyIfFinished();
      }),
  };
}
