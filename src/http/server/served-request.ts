/** A request from its header to its last byte, as a handler sees it. A `Transport` is all that differs by protocol. */
import { AsyncResource } from 'node:async_hooks';
import type { X509Certificate } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { toError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import type { QuicConnection } from '../../quic/api.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type {
  AccessEntry,
  IncomingHeaders,
  OutgoingHeaders,
  PeerIdentity,
  ServerStream,
  StreamHandler,
} from '../../http3/api.ts';
import { aborted, BadMessage, invalidArgument, notBytes, wrongBodyLength } from '../../http3/errors.ts';
import {
  contentLength,
  type FieldLines,
  OutgoingFields,
  type ReceivedRequest,
  responseFields,
  responseHasBody,
  UNKNOWN_LENGTH,
} from '../../http3/wire/fields.ts';
import { bodyStalled, bodyTooLarge, type Limits, responseStalled, Stall } from './limits.ts';
import { nodeHttp } from './node-http.ts';

/** Where requests to change the protocol go. */
export interface Upgrades {
  readonly onHttp1: (request: IncomingMessage, socket: Duplex, head: Buffer) => void;
  /** An extended CONNECT, on HTTP/2 or HTTP/3. */
  readonly onConnect: StreamHandler;
}

/** What all the requests of a server share. */
export interface Service {
  onRequest: StreamHandler;
  /** Set while something listens for `upgrade`. */
  upgrades?: Upgrades;
  /** What `serve` returned. */
  server?: object;
  /** It never throws. */
  readonly onError: (error: Error) => void;
  readonly onAccess?: (entry: AccessEntry) => void;
  readonly limits: Limits;
  readonly requestCert?: boolean;
  /** The value for responses that have no `date`. */
  readonly date?: () => string;
}

/** One request's part of a connection. It tells its `ServedRequest` what happens, by the `handle` methods. */
export interface Transport extends PeerIdentity {
  readonly protocol: ServerStream['protocol'];
  readonly remote: SocketAddress;
  /** Over HTTP/2 it is node:http2's proxy of the socket, and undefined if that has closed already. */
  readonly connection: QuicConnection | TLSSocket | undefined;
  /** It has failed or finished, though `handleClose` may be yet to come. */
  readonly isOver: boolean;
  /** A number that changes as the client takes the response. Undefined while nothing waits for the client. */
  readonly sendProgress: number | undefined;
  /** Those of an earlier response on the connection, which need no second check. */
  readonly validLines?: Readonly<FieldLines>;

  /** Sends a 1xx or the final header. This and `sendEnd` throw if the protocol or the client cannot take the fields. */
  sendHead(status: number, fields: OutgoingFields, hasBody: boolean): void;
  /** `isLast` is true if the chunk completes a body of stated length. */
  sendChunk(chunk: Uint8Array, onReleased: (() => void) | undefined, isLast: boolean): boolean;
  sendEnd(trailers: FieldLines | undefined): void;
  pause(): void;
  resume(): void;
  setUnread?(count: number): void;
  /** Drops the rest of the request's body. `isOverLimit` is true if the request is being taken from its handler. */
  discardBody(isOverLimit: boolean): void;
  /** Ends the response in a way that the client cannot take for success. */
  cut(error: Error): void;
}

const CONTEXT_TYPE = 'RingstackRequest';
/** From Node 24 on, `enterWith` makes a new context where it used to change the present one. */
const CONTEXTS_ARE_IMMUTABLE = Number.parseInt(process.versions.node) >= 24;
const CONTINUE = /(?:^|,)\s*100-continue\s*(?:,|$)/i;

export class ServedRequest implements ServerStream {
  onData: ServerStream['onData'] = ignore;
  onTrailers: ServerStream['onTrailers'] = ignore;
  onEnd: ServerStream['onEnd'] = ignore;
  onDrain: ServerStream['onDrain'] = ignore;
  onClose: ServerStream['onClose'] = ignore;

  readonly method: string;
  readonly authority: string;
  readonly path: string;
  readonly headers: IncomingHeaders;
  readonly lines: FieldLines;
  /** The `:protocol` of an extended CONNECT, whose body has no limit of size or time. */
  readonly upgrade: string | undefined;
  responded = false;

  readonly #service: Service;
  readonly #transport: Transport;
  /** All of the application's code for this request runs in it. */
  #context = new AsyncResource(CONTEXT_TYPE);
  #handlerReturned = false;
  /** The server has answered in the handler's place, so the handler's calls do nothing. */
  #isRefused = false;
  #closed = false;

  #reading = true;
  #paused = false;
  #unread = 0;
  #bytesRead = 0;
  #bodyStall: Stall | undefined;

  #continued = false;
  #status = 0;
  #toSend = UNKNOWN_LENGTH;
  #bytesWritten = 0;
  #ended = false;
  #isReleasing = false;
  #sendStall: Stall | undefined;

  constructor(service: Service, transport: Transport, head: ReceivedRequest) {
    this.method = head.method;
    this.authority = head.authority;
    this.path = head.path;
    this.headers = head.headers;
    this.lines = head.lines;
    this.upgrade = head.protocol;
    this.#service = service;
    this.#transport = transport;
  }

  get protocol(): ServerStream['protocol'] {
    return this.#transport.protocol;
  }

  get remote(): SocketAddress {
    return this.#transport.remote;
  }

  get connection(): Transport['connection'] {
    return this.#transport.connection;
  }

  get peerCertificate(): X509Certificate | undefined {
    return this.#transport.peerCertificate;
  }

  get authorized(): boolean {
    return this.#transport.authorized;
  }

  get requestsCertificate(): boolean {
    return this.#service.requestCert === true;
  }

  get server(): object | undefined {
    return this.#service.server;
  }

  get early(): boolean {
    return this.headers['early-data'] !== undefined;
  }

  get closed(): boolean {
    return this.#closed || this.#transport.isOver;
  }

  /** Returns a promise, which never rejects, if the handler is still running. */
  run(
    handler = this.upgrade ? this.#service.upgrades?.onConnect : this.#service.onRequest,
  ): Promise<void> | undefined {
    if (!handler) return void this.refuse(501);
    if (!this.upgrade) this.#admit();
    return this.#isRefused ? undefined : this.#context.runInAsyncScope(this.#runHandler, this, handler);
  }

  /** Starts again with another handler. The one before may have paused the body, but must not have read it. */
  handOver(handler: StreamHandler): Promise<void> | undefined {
    if (this.closed) return undefined;
    this.onData = this.onTrailers = this.onEnd = this.onDrain = this.onClose = ignore;
    this.#paused = false;
    const running = this.#runHandler(handler);
    this.adoptContext();
    if (!this.#paused) this.#transport.resume();
    return running;
  }

  /** From now on, the callbacks see the stores that the caller sees. */
  adoptContext(): void {
    this.#context = new AsyncResource(CONTEXT_TYPE);
  }

  respond(status: number, headers?: OutgoingHeaders): void {
    if (this.#isRefused) return;
    if (this.responded) throw invalidArgument('this request has been answered already');
    const fields = this.#fieldsFor(status, headers);
    try {
      this.#sendHead(status, fields);
    } catch (error) {
      // The client chose its protocol and limits, so no handler could have foreseen this.
      this.fault(toError(error));
    }
  }

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!this.responded) this.respond(200);
    if (!(chunk instanceof Uint8Array)) throw notBytes();
    if (this.#isWritable() && this.#toSend !== UNKNOWN_LENGTH) {
      if (chunk.length > this.#toSend) this.fault(wrongBodyLength('longer'));
      else this.#toSend -= chunk.length;
    }
    if (!this.#isWritable() || chunk.length === 0) {
      if (onReleased) this.#releaseUnsent(onReleased);
      return this.#isWritable();
    }
    this.#bytesWritten += chunk.length;
    return this.#transport.sendChunk(chunk, onReleased && this.#inContext(onReleased), this.#toSend === 0);
  }

  end(trailers?: OutgoingHeaders): void {
    if (!this.responded) this.respond(200);
    if (!this.#isWritable()) return;
    if (this.#toSend > 0) return this.fault(wrongBodyLength('shorter'));
    const lines = trailers && new OutgoingFields([], trailers).lines;
    try {
      this.#transport.sendEnd(lines);
    } catch (error) {
      return this.fault(toError(error));
    }
    this.#ended = true;
    if (this.onData === ignore) this.resume();
    this.discardIfUnwanted();
  }

  pause(): void {
    if (!this.#reading) return;
    this.#paused = true;
    this.#transport.pause();
  }

  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    this.#transport.resume();
  }

  setUnread(count: number): void {
    if (!this.#reading && count > 0) return;
    this.#transport.setUnread?.(count);
    this.#unread = count;
  }

  stopReading(): void {
    this.#discardBody(false);
  }

  abort(reason?: Error): void {
    if (!this.#isRefused && !this.closed) this.#transport.cut(reason ?? aborted());
  }

  /** Answers in the handler's place, with no more than a status. */
  refuse(status: number): void {
    this.stopReading();
    if (this.#isRefused) return;
    this.#isRefused = true;
    const { headers, body } = statusPage(status);
    try {
      this.#sendHead(status, this.#fieldsFor(status, headers));
    } catch (error) {
      this.#transport.cut(toError(error));
      // The cause of a 500 is reported, and says more.
      return status === 500 ? undefined : this.report(toError(error));
    }
    this.write(body);
    this.end();
  }

  /** The response cannot be sent as the handler wants. It loses the request, and `onError` is told. */
  fault(error: Error): void {
    this.#dismiss(500, error);
    this.report(error);
  }

  /** Once the response is complete, a body that nobody reads is not needed. */
  discardIfUnwanted(): void {
    if (this.#ended && this.#handlerReturned && !this.#hasReader()) this.stopReading();
  }

  /** Applies the time limits. */
  sweep(elapsedMs: number): void {
    if (this.#transport.isOver || this.upgrade) return;
    const { limits } = this.#service;
    if (limits.sendTimeoutMs !== Infinity) {
      const stalledMs = (this.#sendStall ??= new Stall()).measure(this.#transport.sendProgress, elapsedMs);
      if (stalledMs >= limits.sendTimeoutMs) return this.#transport.cut(responseStalled(limits));
    }
    this.discardIfUnwanted();
    if (!this.#reading) return;
    const isAwaited = !this.#paused && this.#unread === 0 && this.#hasReader();
    const progress = isAwaited ? this.#bytesRead + this.#bytesWritten : undefined;
    if ((this.#bodyStall ??= new Stall()).measure(progress, elapsedMs) >= limits.bodyTimeoutMs)
      this.#dismiss(408, bodyStalled(limits));
  }

  handleData(bytes: Uint8Array, start: number, end: number): void {
    if (!this.#reading) return;
    const { limits } = this.#service;
    this.#bytesRead += end - start;
    if (this.#ended && this.onData === ignore) this.stopReading();
    else if (this.#bytesRead > limits.maxBodySize && !this.upgrade && this.method !== 'CONNECT')
      this.#dismiss(413, bodyTooLarge(limits));
    else this.#call(this.onData, bytes, start, end);
  }

  handleTrailers(trailers: IncomingHeaders): void {
    if (this.#reading) this.#call(this.onTrailers, trailers);
  }

  handleEnd(): void {
    if (!this.#reading) return;
    this.#reading = false;
    this.#call(this.onEnd);
  }

  handleDrain(): void {
    if (this.#isWritable()) this.#call(this.onDrain);
  }

  /** The transport's last call, made once. */
  handleClose(error: Error | undefined): void {
    this.#closed = true;
    this.#reading = false;
    const { onAccess } = this.#service;
    if (onAccess) {
      const { remote, protocol, method, path, headers } = this;
      const [status, bytes] = [this.#status, this.#bytesWritten];
      this.#call(onAccess, { remote, protocol, method, path, headers, status, bytes, error });
    }
    this.#call(this.onClose, error);
  }

  #isWritable(): boolean {
    return !this.#ended && !this.closed;
  }

  #hasReader(): boolean {
    return this.onData !== ignore || this.onTrailers !== ignore || this.onEnd !== ignore;
  }

  #admit(): void {
    const { limits } = this.#service;
    const { expect } = this.headers;
    if (this.method === 'CONNECT') this.refuse(501);
    else if (contentLength(this.headers) > limits.maxBodySize) this.#dismiss(413, bodyTooLarge(limits));
    else if (expect !== undefined && CONTINUE.test(expect)) this.respond(100);
  }

  #runHandler(handler: StreamHandler): Promise<void> | undefined {
    let running: Promise<void> | undefined;
    try {
      running = this.#watch(handler(this), true);
    } catch (thrown) {
      this.#handleThrown(thrown);
    }
    if (CONTEXTS_ARE_IMMUTABLE) this.adoptContext();
    this.#handlerReturned = true;
    // The end of a GET is most likely in the same packet. If not, a sweep finds it.
    if (this.method !== 'GET' && this.method !== 'HEAD') this.discardIfUnwanted();
    return running;
  }

  #fieldsFor(status: number, headers: OutgoingHeaders | undefined): OutgoingFields {
    const fields = responseFields(status, headers, this.#transport.validLines);
    // RFC 9110 §8.6. Some clients would wait for that many bytes, and others refuse the response.
    if (status < 200 || status === 204 || status === 205) fields.take('content-length');
    // `date: []` asks for no date at all.
    const needsDate = status >= 200 && headers?.date === undefined && fields.indexOf('date') < 0;
    if (needsDate && this.#service.date) fields.lines.push('date', this.#service.date());
    return fields;
  }

  #sendHead(status: number, fields: OutgoingFields): void {
    if (status === 100 && this.#continued) return;
    this.#continued ||= status === 100;
    const isFinal = status >= 200;
    const hasBody = isFinal && sendsBody(this.method, status);
    if (!this.closed) this.#transport.sendHead(status, fields, hasBody);
    if (!isFinal) return;
    this.responded = true;
    this.#status = status;
    if (hasBody) this.#toSend = fields.contentLength;
    else this.end();
  }

  #discardBody(isOverLimit: boolean): void {
    if (!this.#reading) return;
    this.#reading = this.#paused = false;
    this.#transport.discardBody(isOverLimit);
  }

  /** Takes the request from its handler, to which it looks as if the client had left. */
  #dismiss(status: number, error: Error): void {
    if (this.responded || this.closed) return this.abort(error);
    const { onClose } = this;
    this.onClose = ignore;
    this.#discardBody(true);
    this.refuse(status);
    this.#closed = true;
    this.#call(onClose, error);
  }

  /** Runs the application's code. Whatever that throws, now or by a promise, costs this request alone. */
  #call<Args extends unknown[]>(callback: (...args: Args) => unknown, ...args: Args): void {
    if (callback === ignore) return;
    try {
      void this.#watch(this.#context.runInAsyncScope(callback, this, ...args));
    } catch (thrown) {
      this.#handleThrown(thrown);
    }
  }

  /** A callback that writes again may recurse until the stack is full, which Node's contexts would not survive. */
  #releaseUnsent(onReleased: () => void): void {
    if (this.#isReleasing) return onReleased();
    this.#isReleasing = true;
    this.#call(onReleased);
    this.#isReleasing = false;
  }

  /** A method of its own, so that a `write` without a callback makes no closure. */
  #inContext(callback: () => void): () => void {
    return () => this.#call(callback);
  }

  #watch(result: unknown, isHandlers = false): Promise<void> | undefined {
    if (typeof (result as Partial<PromiseLike<void>> | undefined)?.then !== 'function')
      return void (isHandlers && this.#checkResult(result));
    const check = isHandlers && !this.responded ? this.#checkResult.bind(this) : ignore;
    return Promise.resolve(result).then(check, this.#handleThrown.bind(this));
  }

  /** A `fetch` handler that was given as `onRequest` would leave every client waiting. */
  #checkResult(result: unknown): void {
    if (typeof result !== 'object' || this.responded || this.#hasReader() || !isResponse(result)) return;
    this.fault(invalidArgument('onRequest returned a Response. Give such a handler as the fetch option'));
  }

  /** A 500 if there is still time. Otherwise a reset, so that the client cannot take part of a body for all. */
  #handleThrown(thrown: unknown): void {
    const error = toError(thrown);
    // A tunnel's protocol has found a mistake of the client's.
    if (this.upgrade && error instanceof BadMessage) return this.abort(error);
    if (this.responded) this.abort(error);
    else this.refuse(500);
    this.report(error);
  }

  report(error: Error): void {
    this.#context.runInAsyncScope(this.#service.onError, undefined, error);
  }
}

/** RFC 9110 §15.3.6: a client is ready for a body after 205, but a server must not send one. */
export function sendsBody(method: string, status: number): boolean {
  return status !== 205 && responseHasBody(method, status);
}

/** A whole response that says no more than its status. */
export function respondWithStatus(stream: ServerStream, status: number, more?: OutgoingHeaders): void {
  const { headers, body } = statusPage(status);
  stream.respond(status, { ...headers, ...more });
  stream.write(body);
  stream.end();
}

function isResponse(value: unknown): boolean {
  try {
    // Naming the class would load all of Node's fetch.
    return Object.prototype.toString.call(value) === '[object Response]';
  } catch {
    // A revoked Proxy.
    return false;
  }
}

function statusPage(status: number): { headers: OutgoingHeaders; body: Uint8Array } {
  const body = Buffer.from(`${status} ${nodeHttp.STATUS_CODES[status]}\n`);
  return { headers: { 'content-type': 'text/plain;charset=utf-8', 'content-length': body.length }, body };
}
