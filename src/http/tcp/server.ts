/** HTTP/2 and HTTP/1.1 on the TCP port of the same number, whose Alt-Svc header leads browsers to HTTP/3. */
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createSecureServer } from 'node:http2';
import type { Socket } from 'node:net';
import { type Code, RingstackError } from '../../common/errors.ts';
import type { Secret } from '../../crypto/keyring.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { HttpLimits } from '../../http3/api.ts';
import type { Credentials } from '../server/credentials.ts';
import type { Responder } from '../../http3/serving/handler.ts';
import { DEFAULT_LIMITS, sweepIntervalMs } from '../../http3/serving/request-limits.ts';
import { FIELD_OVERHEAD } from '../../http3/qpack/dynamic-table.ts';
import { ignore } from '../../common/runtime.ts';
import { decoderLimits } from '../../http3/session/session.ts';
import { followCredentials, tlsOptions } from './certificates.ts';
import { IDLE_TIMEOUT_MS, MAX_REQUESTS, TcpConnections } from './connections.ts';
import { shareTicketKeys } from './ticket-keys.ts';

export interface TcpServer {
  /** Resolves once the pending requests have been answered. */
  close(): Promise<void>;
  destroy(): void;
}

/** What node:net's `listen` calls outside a cluster. Node keeps the name for those who use it. */
interface Adopting {
  _listen2(address: null, port: null, type: null, backlog: undefined, fd: number): void;
}

const ALT_SVC_SECONDS = 86_400;
const MAX_CONNECTIONS = 10_000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
const NO_LIMIT = 2 ** 31 - 1;

export async function listenTcp(
  {
    address,
    port,
    ipv6Only,
    secret,
    fd,
  }: SocketAddress & { ipv6Only?: boolean; secret?: Secret; fd?: number },
  credentials: Credentials,
  responder: Responder & HttpLimits,
): Promise<TcpServer> {
  const { maxSectionSize } = decoderLimits(responder);
  // Node's parsers count in other ways, and cannot answer 431 over HTTP/2, so they are only a backstop.
  const parserLimit = Math.min(2 * maxSectionSize, NO_LIMIT);
  const server = createSecureServer({
    ...tlsOptions(credentials),
    allowHTTP1: true,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    settings: { maxConcurrentStreams: MAX_REQUESTS, maxHeaderListSize: parserLimit },
    maxHeaderListPairs: Math.ceil(parserLimit / FIELD_OVERHEAD),
    maxSendHeaderBlockLength: NO_LIMIT,
    // It counts queued response bodies, so one large chunk would have the next requests refused.
    maxSessionMemory: NO_LIMIT,
  });
  server.maxConnections = MAX_CONNECTIONS;
  if (secret) shareTicketKeys(server, secret);
  followCredentials(server, credentials);
  const { keyLog } = credentials;
  if (keyLog) server.on('keylog', (line: Buffer) => keyLog(String(line)));
  const limits = responder.requestLimits ?? DEFAULT_LIMITS;
  // HTTP/1.1's settings, for which node:http2 has no options.
  Object.assign(server, {
    keepAliveTimeout: IDLE_TIMEOUT_MS,
    headersTimeout: limits.headersTimeoutMs > NO_LIMIT ? 0 : limits.headersTimeoutMs,
    connectionsCheckingInterval: sweepIntervalMs(limits),
    requestTimeout: 0,
    requireHostHeader: false,
    maxHeaderSize: parserLimit,
    maxHeadersCount: 0,
    // On closing, it would take a response that has been ended, but is not sent yet, for an idle connection.
    closeIdleConnections: ignore,
  });

  const connections = new TcpConnections(responder, maxSectionSize, `h3=":${port}"; ma=${ALT_SVC_SECONDS}`);
  const onHttp1 = (request: unknown, response: unknown): void =>
    connections.acceptHttp1(request as IncomingMessage, response as ServerResponse);
  for (const event of ['request', 'checkContinue', 'checkExpectation']) server.on(event, onHttp1);
  server.on('connect', (request: IncomingMessage) => connections.acceptConnect(request));
  // Listening for requests has put the compatibility layer on HTTP/2's streams.
  server.removeAllListeners('stream');
  server.on('connection', (socket: Socket) => connections.acceptSocket(socket));
  server.on('secureConnection', (socket: Socket) => connections.acceptSecureSocket(socket));
  server.on('session', (session) => connections.acceptSession(session));

  try {
    // In a cluster's worker, `listen({ fd })` would mean a descriptor of the primary's.
    if (fd === undefined) server.listen({ host: address, port, ipv6Only });
    else (server as unknown as Adopting)._listen2(null, null, null, undefined, fd);
    await once(server, 'listening');
  } catch (cause) {
    const { code = 'ERR_HTTP3_TCP' } = cause as NodeJS.ErrnoException;
    throw new RingstackError(
      code as Code,
      `cannot listen on TCP port ${port} of ${address} for HTTP/2: ${code}`,
      {
        cause,
      },
    );
  }
  server.on('error', responder.onError);

  return {
    destroy: () => connections.destroy(),
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        connections.close();
      }),
  };
}
