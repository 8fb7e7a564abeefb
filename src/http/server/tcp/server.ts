/** HTTP/2 and HTTP/1.1 on the TCP port of the same number, whose Alt-Svc header leads browsers to HTTP/3. */
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createSecureServer } from 'node:http2';
import type { Socket } from 'node:net';
import type { Server } from 'node:tls';
import { type Code, RingstackError, toError } from '../../../common/errors.ts';
import { SYSTEM } from '../../../common/platform.ts';
import { ignore } from '../../../common/runtime.ts';
import { Keyring, type Secret } from '../../../crypto/keyring.ts';
import type { SocketAddress } from '../../../socket/contract.ts';
import { FIELD_OVERHEAD, HTTPS_PORT } from '../../../http3/wire/fields.ts';
import type { Credentials } from '../credentials.ts';
import { sweepIntervalMs } from '../limits.ts';
import type { Service } from '../served-request.ts';
import { followCredentials, tlsOptions } from './certificates.ts';
import { IDLE_TIMEOUT_MS, MAX_REQUESTS, TcpConnections } from './connections.ts';

export interface TcpOptions extends SocketAddress {
  readonly maxSectionSize: number;
  readonly altSvcPort?: number;
  readonly ipv6Only?: boolean;
  readonly secret?: Secret;
  /** A socket that is listening already. */
  readonly fd?: number;
}

export interface TcpServer {
  /** Resolves once the pending requests have been answered. */
  close(): Promise<void>;
  destroy(): void;
  /** Until then an Upgrade is a plain request, and HTTP/2 offers no extended CONNECT. */
  takeUpgrades(areTaken: boolean): void;
}

/** What node:net's `listen` calls outside a cluster. Node keeps the name for those who use it. */
interface Adopting {
  _listen2(address: null, port: null, type: null, backlog: undefined, fd: number): void;
}

const ALT_SVC_SECONDS = 86_400;
const MAX_CONNECTIONS = 10_000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
const NO_LIMIT = 2 ** 31 - 1;
/** node:tls holds one ticket key at a time, so a new one ends every ticket. Hence the long period. */
const TICKET_PERIOD_MS = 24 * 60 * 60 * 1000;
const TICKET_KEYS_LENGTH = 48;

export async function listenTcp(
  options: TcpOptions,
  credentials: Credentials,
  service: Service,
): Promise<TcpServer> {
  const { address, port, maxSectionSize, altSvcPort, ipv6Only, secret, fd } = options;
  const { limits, onError } = service;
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
  if (keyLog) {
    server.on('keylog', (line: Buffer) => {
      try {
        keyLog(String(line));
      } catch (error) {
        onError(toError(error));
      }
    });
  }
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
    // Some releases of Node call this for any request with `upgrade`, and forget to give node:http2 one.
    shouldUpgradeCallback: () => server.listenerCount('upgrade') > 0,
  });

  const altSvc = (authority: string): string =>
    `h3=":${altSvcPort ?? askedPort(authority) ?? port}"; ma=${ALT_SVC_SECONDS}`;
  const connections = new TcpConnections(service, maxSectionSize, altSvc);
  const onHttp1 = (request: unknown, response: unknown): void =>
    connections.acceptHttp1(request as IncomingMessage, response as ServerResponse);
  for (const event of ['request', 'checkContinue', 'checkExpectation']) server.on(event, onHttp1);
  server.on('connect', (request: IncomingMessage) => connections.acceptDetached(request));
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
    const message = `cannot listen on TCP port ${port} of ${address} for HTTP/2: ${code}`;
    throw new RingstackError(code as Code, message, { cause });
  }
  server.on('error', onError);

  return {
    destroy: () => connections.destroy(),
    takeUpgrades(areTaken) {
      server.updateSettings({ enableConnectProtocol: areTaken });
      if (areTaken) server.on('upgrade', connections.acceptUpgrade.bind(connections));
      else server.removeAllListeners('upgrade');
    },
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        connections.close();
      }),
  };
}

/** Behind a port mapping, it is not the one that we listen on. */
function askedPort(authority: string): number | undefined {
  if (authority === '') return undefined;
  const port = Number(/:(\d+)$/.exec(authority)?.[1] ?? HTTPS_PORT);
  return port > 0 && port <= 0xffff ? port : undefined;
}

/** Lets the TCP listeners of servers that share a secret resume each other's sessions. */
export function shareTicketKeys(server: Server, secret: Secret, platform = SYSTEM): void {
  const keyring = new Keyring(secret);
  let current: number | undefined;
  server.prependListener('connection', () => {
    const period = Math.floor(platform.wallClock() / TICKET_PERIOD_MS);
    if (period === current) return;
    current = period;
    server.setTicketKeys(Buffer.from(keyring.derive(`TCP ticket ${period}`, TICKET_KEYS_LENGTH)[0]));
  });
}
