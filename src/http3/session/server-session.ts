/** The server's end of an HTTP/3 connection. */
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { HttpLimits, IncomingHeaders, OutgoingHeaders, ServerStream } from '../api.ts';
import { BadMessage, H3Code, invalidArgument } from '../errors.ts';
import { contentLength, parseRequest, responseFields, responseHasBody } from '../wire/fields.ts';
import { GOAWAY, integerFrame } from '../wire/frames.ts';
import { answerFault, type Responder, respondWithStatus, runHandler } from '../serving/handler.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { RequestStream } from './request-stream.ts';
import { ignore } from './ignore.ts';
import { Session } from './session.ts';

/** A cancelled request frees its stream but not its handler, so the stream limit does not bound these. */
const MAX_ABANDONED_HANDLERS = 1000;
const STREAM_ID_STEP = 4;
const NO_HEADERS: IncomingHeaders = {};

export interface ServerSessionOptions extends Responder, HttpLimits {
  /** The value for responses that have no `date`. The session itself reads no clock. */
  readonly date?: () => string;
}

export class ServerSession extends Session {
  readonly options: ServerSessionOptions;
  #nextRequestId = 0;
  #goingAway = false;
  #goawayDelivered = false;
  #abandonedHandlers = 0;

  constructor(connection: QuicConnection, options: ServerSessionOptions) {
    super(connection, true, options);
    this.options = options;
  }

  get idle(): boolean {
    return this.requests.size === 0;
  }

  /** RFC 9114 §5.2: refuses new requests, and closes once the client has that news and every response. */
  close(): void {
    if (this.#goingAway) return;
    this.#goingAway = true;
    this.control.write(integerFrame(GOAWAY, [this.#nextRequestId]), () => {
      this.#goawayDelivered = true;
      if (this.idle) this.destroy();
    });
  }

  /** A request has failed while its handler runs on. */
  abandon(handler: Promise<void>): void {
    if (++this.#abandonedHandlers >= MAX_ABANDONED_HANDLERS) this.close();
    void handler.then(() => this.#abandonedHandlers--);
  }

  protected acceptBidirectional(quic: QuicStream): void {
    if (this.#goingAway && quic.id >= this.#nextRequestId) {
      quic.reset(H3Code.H3_REQUEST_REJECTED);
      quic.stopSending(H3Code.H3_REQUEST_REJECTED);
      this.decoder.cancel(quic.id);
      return;
    }
    this.#nextRequestId = Math.max(this.#nextRequestId, quic.id + STREAM_ID_STEP);
    this.requests.set(quic.id, new IncomingRequest(this, quic));
  }

  /** A client's GOAWAY concerns only pushes, and we make none. */
  protected handleGoaway(): void {}

  protected handleIdle(): void {
    if (this.#goawayDelivered) this.destroy();
  }
}

class IncomingRequest extends RequestStream implements ServerStream {
  method = '';
  authority = '';
  path = '';
  headers = NO_HEADERS;
  responded = false;

  readonly #session: ServerSession;
  #handler: Promise<void> | undefined;

  constructor(session: ServerSession, quic: QuicStream) {
    super(session, quic);
    this.#session = session;
  }

  get protocol(): 'h3' {
    return 'h3';
  }

  get remote(): SocketAddress {
    return this.#session.connection.remote;
  }

  respond(status: number, headers?: OutgoingHeaders): void {
    if (this.responded) throw invalidArgument('this request has been answered already');
    const fields = responseFields(status, headers);
    if (status < 200) return this.sendFields(fields);

    const { date } = this.#session.options;
    if (date && fields.indexOf('date') < 0) fields.lines.push('date', date());
    const hasBody = responseHasBody(this.method, status);
    this.sendFields(fields, hasBody ? fields.contentLength : 0);
    this.responded = true;
    if (!hasBody) this.end();
  }

  override write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!this.responded) this.respond(200);
    return super.write(chunk, onReleased);
  }

  override end(trailers?: OutgoingHeaders): void {
    if (!this.responded) this.respond(200);
    super.end(trailers);
    if (this.onData === ignore) this.resume();
  }

  /** RFC 9114 §4.1: once the response is complete, a body that nobody reads need not be sent. */
  override handleData(bytes: Uint8Array, start: number, end: number): void {
    if (this.sendingOver && this.onData === ignore) this.stopReading();
    else this.onData(bytes, start, end);
  }

  protected handleHead(lines: FieldLines): void {
    const { method, authority, path, headers } = parseRequest(lines);
    this.method = method;
    this.authority = authority;
    this.path = path;
    this.headers = headers;
    this.expectBody(contentLength(headers));
    if (method === 'CONNECT') this.#refuse(501);
    else this.#handler = runHandler(this.#session.options, this);
  }

  protected missingHead(): BadMessage {
    return new BadMessage('ERR_HTTP3_MALFORMED', 'the request has no header', H3Code.H3_REQUEST_INCOMPLETE);
  }

  protected override handleBadMessage(error: BadMessage): void {
    if (this.awaitingHead && error.code === 'ERR_HTTP3_HEADERS_TOO_LARGE')
      this.guard(() => this.#refuse(431));
    else super.handleBadMessage(error);
  }

  protected handleStopSending(errorCode: number): void {
    this.fail(this.resetError(errorCode));
  }

  protected handleUserError(error: Error): void {
    answerFault(this.#session.options, this, error);
  }

  protected succeeded(error: Error | undefined): boolean {
    return error === undefined && this.sendingOver;
  }

  protected override handleClose(error: Error | undefined): void {
    if (error && this.#handler) this.#session.abandon(this.#handler);
    super.handleClose(error);
  }

  #refuse(status: number): void {
    this.stopReading();
    respondWithStatus(this, status);
  }
}
