/** One TLS connection over TCP, on which Node speaks HTTP/2 or HTTP/1.1. To a pool it looks like one of HTTP/3. */
import { constants } from 'node:crypto';
import { once } from 'node:events';
import { Agent, request as requestHttp1 } from 'node:http';
import { type ClientHttp2Session, connect as connectHttp2, type Settings } from 'node:http2';
import { isIP, type LookupFunction } from 'node:net';
import { type ConnectionOptions, connect, type TLSSocket } from 'node:tls';
import { ignore, MAX_TIMER_MS } from '../../common/runtime.ts';
import type { ClientStream, RequestHead } from '../../http3/api.ts';
import { type ClientOptions, portOf } from '../../http3/client.ts';
import { aborted, headersTooLarge, Http3Error, malformed } from '../../http3/errors.ts';
import { rejected } from '../../http3/session/outgoing-request.ts';
import { decoderLimits } from '../../http3/session/session.ts';
import {
  FIELD_OVERHEAD,
  parseRequest,
  type ReceivedRequest,
  requestFields,
} from '../../http3/wire/fields.ts';
import { resolve, withoutBrackets } from '../../quic/endpoint/resolve.ts';
import { transportSettings } from '../../quic/options.ts';
import { clientSettings } from '../../tls/client.ts';
import { nodeTlsPolicy } from '../../tls/options.ts';
import { TcpStream } from './tcp-stream.ts';

const ALPN = ['h2', 'http/1.1'];
/** Node gives an address up when it tries the next, and its own 250 ms is less than some round trips. */
const ADDRESS_PATIENCE_MS = 1000;
const MAX_STREAMS = 100;
/** HTTP/2's own 64 KiB would allow only that much in each round trip. */
const STREAM_WINDOW = 4 << 20;
const CONNECTION_WINDOW = 16 << 20;
const SESSION_MEGABYTES = 64;
const PROTOCOL_ERROR = 1;
const REFUSED_STREAM = 7;

type Options = ClientOptions & { servername: string; signal: AbortSignal };
type Status = { ':status': number };

const lookup: LookupFunction = (hostname, _options, done) =>
  void resolve(hostname, {}).then(
    (found) =>
      done(
        null,
        found.map((address) => ({ address, family: isIP(address) })),
      ),
    (error: Error) => done(error, []),
  );

/** The connection takes requests only while `isWanted`. */
export async function connectTcp(origin: URL, options: Options, isWanted: () => boolean): Promise<TcpClient> {
  options.signal.throwIfAborted();
  const settings = clientSettings({ ...options, alpn: ALPN, session: undefined });
  const { host, identity, keyLog } = settings;
  const policy = nodeTlsPolicy(options, settings);
  if (policy.ecdhCurve === '') throw new Error(`node:tls has none of the groups on Node ${process.version}`);
  const socket = connect({
    ...policy,
    // In TLS 1.2 a server could choose a key exchange that uses none of them.
    ...(options.groups && { minVersion: 'TLSv1.3' }),
    // Another handshake could bring another certificate.
    secureOptions: (policy.secureOptions ?? 0) | constants.SSL_OP_NO_RENEGOTIATION,
    host: withoutBrackets(origin.hostname),
    port: portOf(origin),
    lookup,
    autoSelectFamily: true,
    autoSelectFamilyAttemptTimeout: ADDRESS_PATIENCE_MS,
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: ALPN,
    cert: identity?.chain.join(''),
    key: identity?.key.export({ type: 'pkcs8', format: 'pem' }),
    // The chain is judged below, before anything is written, by the very code that judges it for QUIC.
    ca: [],
    rejectUnauthorized: false,
  } as ConnectionOptions);
  socket.on('error', ignore);
  if (keyLog) socket.on('keylog', (line) => keyLog(String(line)));
  const { handshakeTimeoutMs } = transportSettings(options);
  const giveUp = (): void => void socket.destroy(new Error(`no handshake within ${handshakeTimeoutMs} ms`));
  const timer = setTimeout(giveUp, Math.min(handshakeTimeoutMs, MAX_TIMER_MS));
  try {
    await once(socket, 'secureConnect', { signal: options.signal });
    // Nothing more may be awaited: in TLS 1.3, Node has yet to send our own certificate.
    const chain = chainOf(socket);
    settings.verify(chain);
    settings.approve?.(chain);
    return new TcpClient(socket.setNoDelay(), origin, options, isWanted);
  } catch (error) {
    socket.destroy();
    throw inPlainWords((error instanceof AggregateError ? error.errors[0] : error) as Error);
  } finally {
    clearTimeout(timer);
  }
}

/** OpenSSL's message has its `reason` among codes and source paths. */
function inPlainWords(cause: Error & { library?: string; reason?: string }): Error {
  const { library, reason } = cause;
  if (!library || !reason) return cause;
  const isNotTls = /wrong version number|packet length too long/.test(reason);
  const problem = isNotTls
    ? 'the server does not speak TLS on that port. It may be plain HTTP'
    : `the TLS handshake failed: ${reason}`;
  return new Error(problem, { cause });
}

/** Leaf first. A root is its own issuer. */
function chainOf(socket: TLSSocket): Uint8Array[] {
  const chain = new Set([socket.getPeerCertificate(true)]);
  for (const { issuerCertificate } of chain) if (issuerCertificate) chain.add(issuerCertificate);
  return [...chain].map(({ raw }) => raw ?? new Uint8Array());
}

export class TcpClient {
  readonly protocol: 'h2' | 'http/1.1';
  readonly cipherSuite: string;
  /** HTTP/3 has two objects where this has one. */
  readonly connection = this;
  readonly handshakeComplete = true;
  used = false;
  onGoaway = ignore;
  onStreamsAvailable = ignore;
  onClose: (error?: Error) => void = ignore;

  readonly #socket: TLSSocket;
  readonly #origin: URL;
  readonly #isWanted: () => boolean;
  readonly #limits: { maxHeaderSize: number; responseTimeoutMs: number };
  readonly #idleTimer: NodeJS.Timeout;
  readonly #streams = new Set<TcpStream>();
  readonly #carrier: ClientHttp2Session | Agent;
  /** Until an HTTP/2 server has named its limit, more could be refused. */
  #maxStreams = 1;
  #closing = false;
  #goawayCode = 0;
  #error: Error | undefined;

  constructor(socket: TLSSocket, origin: URL, options: ClientOptions, isWanted: () => boolean) {
    this.protocol = socket.alpnProtocol === 'h2' ? 'h2' : 'http/1.1';
    this.cipherSuite = socket.getCipher().standardName;
    this.#socket = socket;
    this.#origin = origin;
    this.#isWanted = isWanted;
    const maxHeaderSize = decoderLimits(options).maxSectionSize;
    this.#limits = { maxHeaderSize, responseTimeoutMs: options.responseTimeoutMs! };
    const idleMs = Math.min(transportSettings(options).idleTimeoutMs, MAX_TIMER_MS);
    this.#idleTimer = setTimeout(() => this.#streams.size === 0 && this.destroy(), idleMs).unref();
    socket.on('error', (error: Error) => (this.#error ??= error));
    socket.on('close', () => {
      clearTimeout(this.#idleTimer);
      this.onClose(this.#error);
    });
    this.#carrier = this.protocol === 'h2' ? this.#openSession() : this.#openAgent(idleMs);
    socket.unref();
  }

  get closed(): boolean {
    return !this.#socket.writable;
  }

  get acceptsRequests(): boolean {
    return !this.#closing && !this.closed && this.#isWanted();
  }

  get availableStreams(): number {
    return this.#maxStreams - this.#streams.size;
  }

  request({ method = 'GET', path, headers }: RequestHead): ClientStream {
    const fields = requestFields(method, this.#origin.host, path, headers);
    const head = parseRequest(fields.lines);
    const stream = new TcpStream(fields.contentLength, this.#limits, () => this.#update(stream));
    this.used = true;
    this.#streams.add(stream);
    this.#update(stream);
    // Node must be told whether a body follows, which is known once the caller has had its turn.
    queueMicrotask(() =>
      stream.guard(() => {
        const carrier = this.#carrier;
        if (this.closed) throw rejected('the connection is closing');
        if (carrier instanceof Agent) this.#sendHttp1(carrier, head, stream);
        else this.#sendHttp2(carrier, head, stream);
      }),
    );
    return stream;
  }

  close(): void {
    this.#closing = true;
    if (this.#streams.size === 0) this.destroy();
  }

  destroy(): void {
    this.#closing = true;
    for (const stream of this.#streams) stream.abort(aborted());
    this.#carrier.destroy();
    this.#socket.destroy();
  }

  #update(stream: TcpStream): void {
    if (stream.closed) {
      this.#streams.delete(stream);
      this.#idleTimer.refresh();
      // The path may be dead, and TCP would take many minutes to say so.
      if (this.#closing || stream.timedOut) this.close();
      this.onStreamsAvailable();
    }
    if (this.#socket.destroyed) return;
    if ([...this.#streams].some(({ waiting }) => waiting)) this.#socket.ref();
    else this.#socket.unref();
  }

  #openSession(): ClientHttp2Session {
    // Node's limits stand behind ours, whose error says more.
    const maxHeaderListSize = Math.min(2 * this.#limits.maxHeaderSize, 2 ** 24 - 1);
    const session = connectHttp2(this.#origin, {
      createConnection: () => this.#socket,
      maxHeaderListPairs: Math.ceil(maxHeaderListSize / FIELD_OVERHEAD),
      maxSessionMemory: SESSION_MEGABYTES,
      settings: { enablePush: false, initialWindowSize: STREAM_WINDOW, maxHeaderListSize },
    });
    session.on('connect', () => session.destroyed || session.setLocalWindowSize(CONNECTION_WINDOW));
    session.on('error', (error: Error) => (this.#error ??= error));
    session.on('remoteSettings', ({ maxConcurrentStreams = MAX_STREAMS }: Settings) => {
      this.#maxStreams = Math.min(maxConcurrentStreams, MAX_STREAMS);
      this.onStreamsAvailable();
    });
    session.on('goaway', (code: number) => {
      this.#goawayCode = code;
      this.#closing = true;
      this.onGoaway();
    });
    return session;
  }

  /** An agent of this one socket. With a `timeout`, it also obeys the server's `keep-alive` field. */
  #openAgent(timeout: number): Agent {
    // What comes unasked, such as a 408, would be taken for the answer to the next request.
    this.#socket.on('data', () => this.#streams.size === 0 && this.destroy());
    return Object.assign(new Agent({ keepAlive: true, timeout }), { createConnection: () => this.#socket });
  }

  #sendHttp1(agent: Agent, { method, path, headers }: ReceivedRequest, stream: TcpStream): void {
    const { maxHeaderSize } = this.#limits;
    // For some methods, Node would send such a body with nothing to mark its end.
    if (stream.hasBody && headers['content-length'] === undefined) headers['transfer-encoding'] = 'chunked';
    const address = { host: withoutBrackets(this.#origin.hostname), port: portOf(this.#origin) };
    const strictly = { maxHeaderSize, insecureHTTPParser: false };
    const request = requestHttp1({ ...address, ...strictly, agent, method, path, headers });
    // Node has put it in capitals.
    request.method = method;
    request.maxHeadersCount = 0;
    request.on('information', ({ statusCode, rawHeaders }) => stream.handleHead(statusCode, rawHeaders));
    request.on('response', (response) => {
      response.on('error', ignore);
      stream.handleHead(response.statusCode!, response.rawHeaders, response, () => response.complete);
    });
    if (stream.hasBody) request.flushHeaders();
    stream.attach(
      request,
      // Node would keep the socket of a request that it had yet to start.
      () => void (request.destroy(), this.#socket.destroy()),
      (error) => {
        if (error?.code === 'HPE_HEADER_OVERFLOW') return headersTooLarge(maxHeaderSize);
        return error?.code?.startsWith('HPE_') ? malformed(error.message) : this.#lost();
      },
    );
  }

  #sendHttp2(session: ClientHttp2Session, head: ReceivedRequest, stream: TcpStream): void {
    if (session.closed || session.destroyed) throw rejected('the connection is closing');
    const pseudo = { ':method': head.method, ':authority': head.authority, ':path': head.path };
    // Unlike `close`, the signal resets the stream without first ending a body that is incomplete.
    const cancel = new AbortController();
    const request = session.request(
      { ...pseudo, ...head.headers, host: undefined },
      { endStream: !stream.hasBody, signal: cancel.signal },
    );
    // Node ends the body of a stream that was cut off, too. Only the server's END_STREAM does so while it is open.
    let isWhole = false;
    const push = request.push.bind(request);
    request.push = (chunk) => {
      isWhole ||= chunk === null && !request.closed && !request.destroyed;
      return push(chunk);
    };
    request.on('headers', (headers: Status, _flags: number, lines: string[]) =>
      stream.handleHead(headers[':status'], lines),
    );
    request.on('response', (headers: Status, _flags: number, lines: string[]) =>
      stream.handleHead(headers[':status'], lines, request, () => isWhole),
    );
    stream.attach(
      request,
      () => cancel.abort(),
      () => {
        const code = request.rstCode;
        // Node gives the code of a GOAWAY to every stream, even to one that the server has processed.
        const wasRefused = code === REFUSED_STREAM && code !== this.#goawayCode && !stream.answered;
        if (wasRefused) return rejected('the server refused it');
        if (session.destroyed || this.closed) return this.#lost();
        if (code === PROTOCOL_ERROR) return malformed('one side found that it breaks a rule of HTTP/2');
        return new Http3Error(
          'ERR_HTTP3_RESET',
          `the peer abandoned the request (HTTP/2 code ${code})`,
          code,
        );
      },
    );
  }

  #lost(): Http3Error {
    const detail = this.#error ? ` (${this.#error.message.trim()})` : '';
    return new Http3Error(
      'ERR_HTTP3_CLOSED',
      `the connection closed before the response was complete${detail}`,
    );
  }
}
