/** The server's end of an HTTP/3 connection. */
import { toError } from '../../common/errors.ts';
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { HttpLimits, IncomingHeaders, OutgoingHeaders, ServerStream } from '../api.ts';
import { BadMessage, H3Code } from '../errors.ts';
import { contentLength, isSafe, parseRequest } from '../wire/fields.ts';
import { GOAWAY, integerFrame } from '../wire/frames.ts';
import {
  answerFault,
  isUnheard,
  MAX_ABANDONED_HANDLERS,
  refuse,
  type Responder,
  runHandler,
} from '../serving/handler.ts';
import { responseHead, sendsBody } from '../serving/response-head.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { RequestStream } from './request-stream.ts';
import type { Extend } from './extension.ts';
import { ignore } from './ignore.ts';
import { Session } from './session.ts';

const STREAM_ID_STEP = 4;
const NO_HEADERS: IncomingHeaders = {};

export type ServerSessionOptions = Responder & HttpLimits & { readonly extend?: Extend };

export class ServerSession extends Session {
  readonly options: ServerSessionOptions;
  #nextRequestId = 0;
  #goingAway = false;
  #goawayDelivered = false;
  #abandonedHandlers = 0;

  constructor(connection: QuicConnection, options: ServerSessionOptions) {
    super(connection, true, options, options.extend);
    this.options = options;
    if (connection.handshakeComplete) return;
    connection.onHandshakeComplete = () => {
      for (const request of [...this.requests.values()]) (request as IncomingRequest).runIfPostponed();
    };
  }

  get idle(): boolean {
    return this.requests.size === 0;
  }

  /** RFC 9114 §5.2: refuses new requests, and closes once the client has that news and every response. */
  close(): void {
    if (this.#goingAway) return;
    this.#goingAway = true;
    this.extension?.handleGoaway();
    for (const request of this.requests.values()) (request as IncomingRequest).refuseUnheardBody();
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
  /** The `:protocol` of an extended CONNECT. */
  #upgrade: string | undefined;
  #handlerReturned = false;
  #continued = false;
  #isPostponed = false;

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

  get early(): boolean {
    return this.headers['early-data'] !== undefined;
  }

  respond(status: number, headers?: OutgoingHeaders): void {
    const fields = responseHead(this, status, headers, this.#session.options.date);
    if (status < 200) {
      if (!(status === 100 && this.#continued)) this.sendFields(fields);
      this.#continued ||= status === 100;
      return;
    }
    const hasBody = sendsBody(this.method, status);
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
    if (this.#handlerReturned) this.refuseUnheardBody();
  }

  /** The client may be holding it back, which would keep the stream open. */
  refuseUnheardBody(): void {
    if (this.sendingOver && isUnheard(this)) this.stopReading();
  }

  /** RFC 9114 §4.1: once the response is complete, a body that nobody reads need not be sent. */
  override handleData(bytes: Uint8Array, start: number, end: number): void {
    if (this.sendingOver && this.onData === ignore) this.stopReading();
    else this.onData(bytes, start, end);
  }

  protected handleHead(lines: FieldLines): void {
    const isExtended = this.#session.extension?.handleConnect !== undefined;
    const { method, authority, path, headers, protocol } = parseRequest(lines, isExtended);
    this.#upgrade = protocol;
    this.method = method;
    this.authority = authority;
    this.path = path;
    this.headers = headers;
    this.expectBody(contentLength(headers));
    if (this.#session.connection.handshakeComplete) return this.#run();
    // RFC 8470 §3, §5.1. The header also tells whatever server the handler passes the request on to.
    if (isSafe(method)) {
      headers['early-data'] = '1';
      return this.#run();
    }
    this.#isPostponed = true;
    this.block();
  }

  runIfPostponed(): void {
    if (this.#isPostponed && !this.closed) this.proceed(() => this.#run());
  }

  #run(): void {
    this.#handler = this.#upgrade
      ? this.#runExtension(this.#upgrade)
      : runHandler(this.#session.options, this);
    this.#handlerReturned = true;
    // The end of a GET is most likely in the same packet, and not worth a STOP_SENDING.
    if (this.method !== 'GET' && this.method !== 'HEAD') this.refuseUnheardBody();
  }

  #runExtension(protocol: string): Promise<void> {
    const handler = this.#session.extension!.handleConnect!(this, this.quic.id, protocol);
    return handler.catch((error) => this.handleUserError(toError(error)));
  }

  protected missingHead(): BadMessage {
    return new BadMessage('ERR_HTTP3_MALFORMED', 'the request has no header', H3Code.H3_REQUEST_INCOMPLETE);
  }

  protected override handleBadMessage(error: BadMessage): void {
    if (this.awaitingHead && error.code === 'ERR_HTTP3_HEADERS_TOO_LARGE')
      this.guard(() => refuse(this, 431));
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
}
