/** A TCP server's open connections and the requests on them. */
import { type IncomingMessage, ServerResponse } from 'node:http';
import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { Http3Error } from '../errors.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { MAX_ABANDONED_HANDLERS, type Responder } from '../serving/handler.ts';
import { ignore } from '../session/ignore.ts';
import { hasUnknownCoding, http1Lines, Http1Request } from './http1-request.ts';
import { Http2Request } from './http2-request.ts';
import type { TcpHost, TcpRequest } from './request.ts';

/** Requests at once on a connection: HTTP/2's streams, or HTTP/1.1's pipeline. */
export const MAX_REQUESTS = 100;
export const IDLE_TIMEOUT_MS = 60_000;
/** How long a closing server leaves clients to hang up after the last response. */
const HANG_UP_GRACE_MS = 500;

export class TcpConnections implements TcpHost {
  readonly onRequest: Responder['onRequest'];
  readonly onError: Responder['onError'];
  readonly date: Responder['date'];
  readonly maxSectionSize: number;
  readonly altSvc: string;
  closing = false;

  readonly #sockets = new Set<Socket>();
  readonly #sessions = new Set<ServerHttp2Session>();
  readonly #pipelines = new Map<Socket, Set<TcpRequest>>();
  /** Each with its pipeline, if it came over HTTP/1.1. */
  readonly #pending = new Map<TcpRequest, Set<TcpRequest> | undefined>();
  #grace: NodeJS.Timeout | undefined;

  constructor(responder: Responder, maxSectionSize: number, altSvc: string) {
    this.onRequest = responder.onRequest;
    this.onError = responder.onError;
    this.date = responder.date;
    this.maxSectionSize = maxSectionSize;
    this.altSvc = altSvc;
  }

  acceptSocket(socket: Socket): void {
    this.#sockets.add(socket.once('close', () => this.#sockets.delete(socket)));
  }

  acceptSession(session: ServerHttp2Session): void {
    this.#sessions.add(session.once('close', () => this.#sessions.delete(session)));
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.close());
    if (this.closing) session.close();

    let handlers = 0;
    session.on(
      'stream',
      (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, lines: FieldLines = []) => {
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
    for (const session of this.#sessions) session.close();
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
