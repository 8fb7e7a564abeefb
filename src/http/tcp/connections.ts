/** A TCP server's open connections and the requests on them. */
import { type IncomingMessage, ServerResponse } from 'node:http';
import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { Http3Error } from '../../http3/errors.ts';
import type { FieldLines } from '../../http3/qpack/decoder.ts';
import { MAX_ABANDONED_HANDLERS, type Responder } from '../../http3/serving/handler.ts';
import { DEFAULT_LIMITS, type Limits, Stall, startSweeping } from '../../http3/serving/request-limits.ts';
import { ignore } from '../../common/runtime.ts';
import { hasUnknownCoding, http1Lines, Http1Request } from './http1-request.ts';
import { Http2Request } from './http2-request.ts';
import type { TcpHost, TcpRequest } from './request.ts';

/** Requests at once on a connection: HTTP/2's streams, or HTTP/1.1's pipeline. */
export const MAX_REQUESTS = 100;
export const IDLE_TIMEOUT_MS = 60_000;
/** How long a closing server leaves clients to hang up after the last response. */
const HANG_UP_GRACE_MS = 500;

/** node:http2 says nothing of a header until it is whole, but its state shows that a stream has begun. */
interface Http2Heads {
  lastWhole: number;
  /** Streams with a whole header that have not closed. */
  open: number;
  readonly stall: Stall;
}

export class TcpConnections implements TcpHost {
  readonly onRequest: Responder['onRequest'];
  readonly onError: Responder['onError'];
  readonly date: Responder['date'];
  readonly onAccess: Responder['onAccess'];
  readonly requestLimits: Limits;
  readonly maxSectionSize: number;
  readonly altSvc: string;
  closing = false;

  readonly #sockets = new Set<Socket>();
  readonly #sessions = new Map<ServerHttp2Session, Http2Heads>();
  readonly #pipelines = new Map<Socket, Set<TcpRequest>>();
  /** Each with its pipeline, if it came over HTTP/1.1. */
  readonly #pending = new Map<TcpRequest, Set<TcpRequest> | undefined>();
  #grace: NodeJS.Timeout | undefined;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(responder: Responder, maxSectionSize: number, altSvc: string) {
    this.onRequest = responder.onRequest;
    this.onError = responder.onError;
    this.date = responder.date;
    this.onAccess = responder.onAccess;
    this.requestLimits = responder.requestLimits ?? DEFAULT_LIMITS;
    this.maxSectionSize = maxSectionSize;
    this.altSvc = altSvc;
  }

  acceptSocket(socket: Socket): void {
    if (this.#sockets.size === 0) this.#sweeper = startSweeping(this.requestLimits, (ms) => this.#sweep(ms));
    this.#sockets.add(socket);
    socket.once('close', () => {
      this.#sockets.delete(socket);
      if (this.#sockets.size === 0) clearInterval(this.#sweeper);
    });
  }

  /** After its GOAWAY, node:http2 leaves it to the client to hang up. */
  acceptSecureSocket(socket: Socket): void {
    socket.once('finish', () => {
      const timer = setTimeout(() => socket.destroy(), IDLE_TIMEOUT_MS).unref();
      socket.once('close', () => clearTimeout(timer));
    });
  }

  acceptSession(session: ServerHttp2Session): void {
    const heads = { lastWhole: 0, open: 0, stall: new Stall() };
    this.#sessions.set(
      session.once('close', () => this.#sessions.delete(session)),
      heads,
    );
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.close());
    if (this.closing) session.close();

    let handlers = 0;
    session.on(
      'stream',
      (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, lines: FieldLines = []) => {
        heads.lastWhole = stream.id ?? 0;
        heads.open++;
        stream.on('close', () => heads.open--);
        const request = new Http2Request(this, fields[':method'] ?? '', stream);
        this.#pending.set(request, undefined);
        const running = request.start(lines)?.then(() => handlers--);
        if (running && ++handlers >= MAX_REQUESTS + MAX_ABANDONED_HANDLERS) session.close();
      },
    );
  }

  acceptHttp1(message: IncomingMessage, response: ServerResponse): void {
    const request = new Http1Request(this, message, response);
    const pipeline = this.#pipelineOf(message.socket).add(request);
    this.#pending.set(request, pipeline);
    const refusal = pipeline.size > MAX_REQUESTS ? 503 : hasUnknownCoding(message) ? 501 : undefined;
    void request.start(http1Lines(message), refusal);
  }

  /** For CONNECT node:http gives up the socket, and makes no response. */
  acceptConnect(message: IncomingMessage): void {
    const { socket } = message;
    socket.on('error', ignore);
    if (this.#pipelines.get(socket)?.size) return void socket.destroy();
    const response = new ServerResponse(message);
    response.shouldKeepAlive = false;
    response.on('finish', () => socket.destroySoon()).assignSocket(socket);
    this.acceptHttp1(message, response);
  }

  forget(request: TcpRequest): void {
    this.#pending.get(request)?.delete(request);
    this.#pending.delete(request);
    this.#destroyIfFinished();
  }

  close(): void {
    this.closing = true;
    for (const session of this.#sessions.keys()) session.close();
    for (const [socket, pipeline] of this.#pipelines) if (pipeline.size === 0) socket.destroySoon();
    this.#destroyIfFinished();
  }

  destroy(): void {
    const error = new Http3Error(
      'ERR_HTTP3_CLOSED',
      'the connection closed before the response was complete',
    );
    for (const request of this.#pending.keys()) request.disconnected(error);
    for (const socket of this.#sockets) socket.destroy();
  }

  #sweep(elapsedMs: number): void {
    for (const request of this.#pending.keys()) request.sweep(elapsedMs);
    for (const [session, { lastWhole, open, stall }] of this.#sessions) {
      const begun = session.state.lastProcStreamID ?? 0;
      // In order, since a stream that node:http2 refused by itself looks the same.
      if (stall.measure(begun > lastWhole, begun, elapsedMs) >= this.requestLimits.headersTimeoutMs)
        session.close();
      // It would wait for ever for the rest of that header.
      if (session.closed && open === 0 && begun > lastWhole) session.destroy();
    }
  }

  /** node:http tells only the first response of a pipeline that its socket has closed. */
  #pipelineOf(socket: Socket): Set<TcpRequest> {
    const known = this.#pipelines.get(socket);
    if (known) return known;
    const pipeline = new Set<TcpRequest>();
    this.#pipelines.set(socket, pipeline);
    socket.once('close', () => {
      this.#pipelines.delete(socket);
      for (const request of pipeline) request.disconnected();
    });
    return pipeline;
  }

  /** Idle clients and unfinished handshakes would otherwise hold the server open. */
  #destroyIfFinished(): void {
    if (!this.closing || this.#pending.size > 0) return;
    clearTimeout(this.#grace);
    this.#grace = setTimeout(() => this.#pending.size === 0 && this.destroy(), HANG_UP_GRACE_MS).unref();
  }
}
