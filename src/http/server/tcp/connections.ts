/** A TCP server's open connections and the requests on them. */
import { type IncomingMessage, ServerResponse } from 'node:http';
import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { toError } from '../../../common/errors.ts';
import { ignore } from '../../../common/runtime.ts';
import { Http3Error } from '../../../http3/errors.ts';
import {
  type FieldLines,
  parseRequest,
  type ReceivedRequest,
  sectionSize,
} from '../../../http3/wire/fields.ts';
import { IDLE_CLIENT_GRACE_MS, MAX_ABANDONED_HANDLERS, Stall, startSweeping } from '../limits.ts';
import type { Service } from '../served-request.ts';
import { hasUnknownCoding, http1Lines, Http1Transport } from './http1-transport.ts';
import { Http2Transport } from './http2-transport.ts';
import type { TcpTransport } from './transport.ts';
import { logUpgrade } from './upgrade.ts';

/** Requests at once on a connection: HTTP/2's streams, or HTTP/1.1's pipeline. */
export const MAX_REQUESTS = 100;
export const IDLE_TIMEOUT_MS = 60_000;

/** node:http2 says nothing of a header until it is whole, but its state shows that a stream has begun. */
interface Http2Heads {
  lastWhole: number;
  /** Streams with a whole header that have not closed. */
  open: number;
  readonly stall: Stall;
}

export class TcpConnections {
  readonly service: Service;
  readonly maxSectionSize: number;
  /** The Alt-Svc header for a request to this authority. */
  readonly altSvc: (authority: string) => string;
  closing = false;

  readonly #sockets = new Set<Socket>();
  readonly #secureSockets = new Map<Socket, Stall>();
  readonly #sessions = new Map<ServerHttp2Session, Http2Heads>();
  readonly #pipelines = new Map<Socket, Set<TcpTransport>>();
  /** Each with its pipeline, if it came over HTTP/1.1. */
  readonly #pending = new Map<TcpTransport, Set<TcpTransport> | undefined>();
  /** Connections that the listeners of `upgrade` have taken over. */
  readonly #upgraded = new Set<Socket>();
  #grace: NodeJS.Timeout | undefined;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(service: Service, maxSectionSize: number, altSvc: TcpConnections['altSvc']) {
    this.service = service;
    this.maxSectionSize = maxSectionSize;
    this.altSvc = altSvc;
  }

  /** A request's header, or the status that refuses it. */
  parse(lines: FieldLines): ReceivedRequest | number {
    try {
      // node:http2 lets `:protocol` pass only where it has offered extended CONNECT.
      return sectionSize(lines) > this.maxSectionSize ? 431 : parseRequest(lines, true);
    } catch {
      return 400;
    }
  }

  acceptSocket(socket: Socket): void {
    // No time limit applies to a WebSocket, so only the kernel's probes can find that its client has vanished.
    if (this.service.upgrades) socket.setKeepAlive(true, IDLE_TIMEOUT_MS);
    if (this.#sockets.size === 0) this.#sweeper = startSweeping(this.service.limits, (ms) => this.#sweep(ms));
    this.#sockets.add(socket);
    socket.once('close', () => {
      this.#sockets.delete(socket);
      if (this.#sockets.size === 0) clearInterval(this.#sweeper);
    });
  }

  acceptSecureSocket(socket: Socket): void {
    this.#secureSockets.set(socket, new Stall());
    // node:http2 takes its own listener off a socket that can still fail.
    socket.on('error', ignore).once('close', () => this.#secureSockets.delete(socket));
  }

  acceptSession(session: ServerHttp2Session): void {
    const heads = { lastWhole: 0, open: 0, stall: new Stall() };
    this.#sessions.set(session, heads);
    session.once('close', () => this.#sessions.delete(session));
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.close());
    if (this.closing) session.close();

    let handlers = 0;
    session.on(
      'stream',
      (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, lines: FieldLines = []) => {
        heads.lastWhole = stream.id ?? 0;
        heads.open++;
        stream.on('close', () => heads.open--);
        const transport = new Http2Transport(this, stream);
        this.#pending.set(transport, undefined);
        const running = transport.start(fields[':method'] ?? '', lines)?.then(() => handlers--);
        if (running && ++handlers >= MAX_REQUESTS + MAX_ABANDONED_HANDLERS) session.close();
      },
    );
  }

  acceptHttp1(message: IncomingMessage, response: ServerResponse): void {
    const transport = new Http1Transport(this, message, response);
    const pipeline = this.#pipelineOf(message.socket).add(transport);
    this.#pending.set(transport, pipeline);
    const refusal = pipeline.size > MAX_REQUESTS ? 503 : hasUnknownCoding(message) ? 501 : undefined;
    void transport.start(message.method ?? '', http1Lines(message), refusal);
  }

  acceptUpgrade(message: IncomingMessage, socket: Socket, head: Buffer): void {
    const { upgrades, onError } = this.service;
    // If the request has a body, Node 26 gives a wrapper that repeats the connection's errors.
    socket.on('error', ignore);
    const request = this.parse(http1Lines(message));
    if (typeof request === 'number' || !upgrades) return this.acceptDetached(message);
    const connection = message.socket;
    // Nobody reads a socket that no listener has taken, so it may never learn that its client has left.
    const { bytesWritten } = connection;
    const giveUp = (): unknown => connection.bytesWritten > bytesWritten || connection.destroy();
    const timer = setTimeout(giveUp, IDLE_TIMEOUT_MS).unref();
    this.#upgraded.add(connection);
    connection.once('close', () => {
      clearTimeout(timer);
      this.#upgraded.delete(connection);
      this.#destroyIfFinished();
    });
    logUpgrade(this.service, message, request, socket);
    try {
      upgrades.onHttp1(message, socket, head);
    } catch (thrown) {
      connection.destroy(toError(thrown));
      onError(toError(thrown));
    }
  }

  /** For CONNECT and Upgrade node:http gives up the socket, and makes no response. */
  acceptDetached(message: IncomingMessage): void {
    const { socket } = message;
    const response = new ServerResponse(message);
    response.shouldKeepAlive = false;
    try {
      response.on('finish', () => socket.destroySoon()).assignSocket(socket);
    } catch {
      // An earlier response still has the socket.
      return void socket.destroy();
    }
    this.acceptHttp1(message, response);
  }

  /** The request has no more use for its connection. */
  forget(transport: TcpTransport): void {
    this.#pending.get(transport)?.delete(transport);
    this.#pending.delete(transport);
    this.#destroyIfFinished();
  }

  close(): void {
    this.closing = true;
    for (const session of this.#sessions.keys()) session.close();
    for (const [socket, pipeline] of this.#pipelines)
      if (pipeline.size === 0 && !this.#upgraded.has(socket)) socket.destroySoon();
    this.#destroyIfFinished();
  }

  destroy(): void {
    const error = new Http3Error(
      'ERR_HTTP3_CLOSED',
      'the connection closed before the response was complete',
    );
    for (const transport of this.#pending.keys()) transport.disconnected(error);
    for (const socket of this.#upgraded) socket.destroy(error);
    for (const socket of this.#sockets) socket.destroy();
  }

  #sweep(elapsedMs: number): void {
    for (const { request } of this.#pending.keys()) request.sweep(elapsedMs);
    // After its GOAWAY, node:http2 leaves it to the client to take the last bytes and hang up.
    for (const [socket, stall] of this.#secureSockets)
      if (stall.measure(socket.writableEnded ? 0 : undefined, elapsedMs) >= IDLE_TIMEOUT_MS) socket.destroy();
    for (const [session, { lastWhole, open, stall }] of this.#sessions) {
      const begun = session.state.lastProcStreamID ?? 0;
      // In order, since a stream that node:http2 refused by itself looks the same.
      const stalledMs = stall.measure(begun > lastWhole ? begun : undefined, elapsedMs);
      if (stalledMs >= this.service.limits.headersTimeoutMs) session.close();
      // It would wait for ever for the rest of that header.
      if (session.closed && open === 0 && begun > lastWhole) session.destroy();
    }
  }

  /** node:http tells only the first response of a pipeline that its socket has closed. */
  #pipelineOf(socket: Socket): Set<TcpTransport> {
    const known = this.#pipelines.get(socket);
    if (known) return known;
    const pipeline = new Set<TcpTransport>();
    this.#pipelines.set(socket, pipeline);
    socket.once('close', () => {
      this.#pipelines.delete(socket);
      for (const transport of pipeline) transport.disconnected();
    });
    return pipeline;
  }

  #isBusy(): boolean {
    return this.#pending.size + this.#upgraded.size > 0;
  }

  /** Idle clients and unfinished handshakes would otherwise hold the server open. */
  #destroyIfFinished(): void {
    if (!this.closing || this.#isBusy()) return;
    clearTimeout(this.#grace);
    this.#grace = setTimeout(() => this.#isBusy() || this.destroy(), IDLE_CLIENT_GRACE_MS).unref();
  }
}
