import type { Server as NodeServer } from 'node:http';
import { checkGiven, checkInteger } from '../../common/arguments.ts';
import { formatAddress, MAX_TIMER_MS, warnOfFailure } from '../../common/runtime.ts';
import { SERVE_OPTIONS, warnOfUnknownOptions } from '../../common/known-options.ts';
import { UNSUPPORTED_BY_HTTP_SERVERS } from '../../http3/session/node-options.ts';
import { UNSUPPORTED_BY_SERVERS } from '../../tls/node-options.ts';
import type { WorkerPort } from '../../quic/fleet/worker-port.ts';
import { type ListenOptions, type QuicServer, startListener } from '../../quic/listen.ts';
import type { DatagramSocket, SocketAddress } from '../../socket/contract.ts';
import type { WebTransportServerOptions } from '../../webtransport/server.ts';
import type { AccessEntry, HttpLimits, RequestLimits, StreamHandler } from '../../http3/api.ts';
import { type Credentials, credentialsFor, spkiHashOf } from './credentials.ts';
import { H3Code, invalidArgument } from '../../http3/errors.ts';
import { ALPN, checkOptions, decoderLimits } from '../../http3/session/session.ts';
import { ServerEvents } from './events.ts';
import { requestLimits } from './limits.ts';
import { Http3Connections } from './http3-connections.ts';
import type { TcpServer } from './tcp/server.ts';
import { type FetchHandler, toStreamHandler } from './fetch-handler.ts';
import { sendResponse } from './send-response.ts';
import type { Service } from './served-request.ts';

/** Address, network and transport options are those of `listen` in `ringstack/quic`. */
export interface ServeOptions
  extends Omit<ListenOptions, 'alpn' | 'onConnection'>, WebTransportServerOptions, RequestLimits, HttpLimits {
  /** A standard handler. Give this or `onRequest`. */
  fetch?: FetchHandler;
  /** A handler on the stream interface, such as `staticFiles(root)`. */
  onRequest?: StreamHandler;
  /** Also answers HTTP/2 and HTTP/1.1 on the same TCP port, with an Alt-Svc header that leads to HTTP/3. */
  http2?: boolean;
  /** The UDP port that the Alt-Svc header names. Default: the port in the URL that the client asked for. */
  altSvcPort?: number;
  /**
   * Told of what a handler throws, and of a response that could not be sent as the handler gave it. It is not told
   * of clients that leave or send invalid requests. Default: prints the error to stderr.
   */
  onError?: (error: Error) => void;
  /** Called once for each request, when it is over, even if it never reached the handler. */
  onAccess?: (entry: AccessEntry) => void;
}

/** A running server, as `serve` returns it. */
export interface Http3Server {
  readonly address: SocketAddress;
  /** `https://IP:PORT` */
  readonly url: string;
  /** For its back end, mode and statistics. */
  readonly socket: DatagramSocket;
  readonly crypto: QuicServer['crypto'];
  /** The server's chain in PEM. If it was made for want of `cert`, clients trust it as their `ca`. */
  readonly cert: string;
  /** For Chromium's `--ignore-certificate-errors-spki-list`. */
  readonly spkiHash: string;
  /** For new connections, over QUIC and TCP. What is not given stays, and if it throws, nothing has changed. */
  setCertificates: QuicServer['setCertificates'];
  stats(): ReturnType<QuicServer['stats']>;
  /**
   * Refuses new requests (GOAWAY), and resolves once clients have acknowledged the pending responses. Those
   * left after `timeoutMs` (default 30,000) are cut off: their handlers get ERR_QUIC_CLOSED over HTTP/3, and
   * ERR_HTTP3_CLOSED over TCP. A second call can bring the deadline forward.
   */
  close(options?: { timeoutMs?: number }): Promise<void>;
}

const DEFAULT_CLOSE_TIMEOUT_MS = 30_000;
/** Tries at finding a port that is free for both UDP and TCP. */
const PORT_ATTEMPTS = 10;

const notFound: FetchHandler = () => new Response('404 Not Found\n', { status: 404 });

/**
 * Starts an HTTP/3 server. Without `cert` and `key` it makes a short-lived, self-signed certificate.
 *
 * The result is typed as node:http's server too, because ws, Socket.IO and Vite ask for that. Of that server it has
 * only the events `upgrade`, `request` and `close`, `close(callback)`, `listening`, and a `listen` that throws.
 * It also emits `closing` when it begins to close, which is the time to end WebSockets and event streams.
 * Extended CONNECT is offered to the connections that open while `upgrade` has a listener.
 */
export async function serve(options: ServeOptions): Promise<Http3Server & NodeServer> {
  return startServer(options);
}

/** `serve` for src/workers, which has the server take its part of a shared port. */
export async function startServer(
  options: ServeOptions,
  worker?: WorkerPort,
): Promise<Http3Server & NodeServer> {
  checkGiven(options);
  warnOfUnknownOptions('serve', options, SERVE_OPTIONS, UNSUPPORTED_BY_SERVERS, UNSUPPORTED_BY_HTTP_SERVERS);
  const { onRequest, webTransport, maxHeaderSize } = options;
  const { fetch = webTransport && !onRequest ? notFound : undefined } = options;
  if (typeof (fetch ?? onRequest) !== 'function' || (fetch && onRequest)) {
    throw invalidArgument('serve needs one handler function: either fetch or onRequest');
  }
  if (onRequest && 'handle' in onRequest && 'use' in onRequest && onRequest.length > 1)
    throw invalidArgument('an Express app needs an adapter: give `onRequest: nodeHandler(app)`');
  if (options.socket && options.http2)
    throw invalidArgument('http2 needs a TCP port, so it cannot go with socket');
  if (options.altSvcPort !== undefined) {
    checkInteger('altSvcPort', options.altSvcPort, 1, 0xffff);
    if (!options.http2) throw invalidArgument('altSvcPort needs http2, since Alt-Svc is sent over TCP');
  }
  checkOptions(options);
  const service: Service = {
    onRequest: onRequest ?? toStreamHandler(fetch!),
    upgrades: undefined,
    onError: neverThrowing(options.onError ?? ((error) => console.error(error))),
    onAccess: options.onAccess,
    limits: requestLimits(options),
    requestCert: options.requestCert,
    date: httpDate,
  };
  const extend =
    webTransport &&
    (await import('../../webtransport/server.ts')).webTransportExtension(options, sendResponse);
  const credentials = await credentialsFor({
    ...options,
    hostname: options.socket?.local?.address.split('%')[0] ?? options.hostname,
  });
  credentials.certificates.onLookupError = service.onError;

  for (let attempt = 1; ; attempt++) {
    const connections = new Http3Connections(service, { maxHeaderSize, extend });
    const quicOptions = {
      ...options,
      alpn: [ALPN],
      reliableReset: !!extend,
      onConnection: connections.accept,
    };
    const quic = await startListener(quicOptions, credentials.certificates, worker);
    try {
      const { maxSectionSize } = decoderLimits(options);
      const { altSvcPort, ipv6Only, secret } = options;
      const tcpOptions = { ...quic.address, maxSectionSize, altSvcPort, ipv6Only, secret, fd: worker?.tcpFd };
      const tcpModule = options.http2 ? await import('./tcp/server.ts') : undefined;
      const tcp = await tcpModule?.listenTcp(tcpOptions, credentials, service);
      return describeServer(quic, tcp, connections, credentials, new ServerEvents(service));
    } catch (error) {
      await quic.close(H3Code.H3_NO_ERROR);
      const taken = (error as NodeJS.ErrnoException).code === 'EADDRINUSE';
      if (!taken || quic.address.port === options.port || attempt === PORT_ATTEMPTS) throw error;
    }
  }
}

/** A failure of `onError` has nowhere else to go, so it becomes a process warning. */
function neverThrowing(onError: (error: Error) => unknown): (error: Error) => void {
  const warn = (thrown: unknown): void => warnOfFailure('onError', thrown);
  return (error) => void new Promise((resolve) => resolve(onError(error))).catch(warn);
}

function describeServer(
  quic: QuicServer,
  tcp: TcpServer | undefined,
  connections: Http3Connections,
  { certificates }: Credentials,
  events: ServerEvents,
): Http3Server & NodeServer {
  const { address, socket, crypto } = quic;
  let closing: Promise<void> | undefined;
  events.onUpgradesChanged = (areTaken) => (tcp ? tcp.takeUpgrades(areTaken) : areTaken && warnOfNoTcp());

  const shutDown = async (): Promise<void> => {
    quic.stopAccepting();
    await Promise.all([connections.close(), tcp?.close(), events.announce('closing')]);
    await quic.close(H3Code.H3_NO_ERROR);
    await events.announce('close');
  };
  const cutOff = (): void => {
    connections.destroy();
    tcp?.destroy();
  };

  const members: Http3Server & Pick<NodeServer, 'listening' | 'listen'> = {
    address,
    socket,
    crypto,
    url: `https://${formatAddress(address.address, address.port)}`,
    get cert() {
      return certificates.default.chain.join('');
    },
    get spkiHash() {
      return spkiHashOf(certificates.default);
    },
    setCertificates: (fresh) => quic.setCertificates(fresh),
    stats: () => quic.stats(),
    close: closeMethod((timeoutMs) => {
      const deadline = setTimeout(cutOff, Math.min(timeoutMs, MAX_TIMER_MS));
      closing ??= shutDown();
      return closing.finally(() => clearTimeout(deadline));
    }),
    get listening() {
      return closing === undefined;
    },
    // Socket.IO takes an object without this for its options.
    listen() {
      throw invalidArgument('a server listens from the start, so give its hostname and port to serve');
    },
  };
  // They are its own, and use no `this`, so a program can spread or destructure them.
  return Object.defineProperties(events.emitter, Object.getOwnPropertyDescriptors(members)) as Http3Server &
    NodeServer;
}

/** A server's `close`, which takes either our options or node:http's callback. */
export function closeMethod(close: (timeoutMs: number) => Promise<void>): Http3Server['close'] {
  return (options: { timeoutMs?: number } | ((error?: Error) => void) = {}) => {
    if (typeof options === 'function') return close(DEFAULT_CLOSE_TIMEOUT_MS).then(() => options(), options);
    warnOfUnknownOptions('close', options, { timeoutMs: true });
    const { timeoutMs = DEFAULT_CLOSE_TIMEOUT_MS } = options;
    return close(timeoutMs);
  };
}

function warnOfNoTcp(): void {
  const message =
    'Browsers open WebSockets over TCP, but this server has no TCP port. Give serve `http2: true`.';
  process.emitWarning(message, { code: 'RINGSTACK_UPGRADE_WITHOUT_TCP' });
}

let dateSecond = 0;
let dateText = '';

function httpDate(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dateSecond) {
    dateSecond = second;
    dateText = new Date(second * 1000).toUTCString();
  }
  return dateText;
}
