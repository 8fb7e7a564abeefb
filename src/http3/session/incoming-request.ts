/** A request that an HTTP/3 server has received. */
import type { X509Certificate } from 'node:crypto';
import { toError } from '../../common/errors.ts';
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { IncomingHeaders, OutgoingHeaders } from '../api.ts';
import { BadMessage, H3Code } from '../errors.ts';
import { contentLength, isSafe, parseRequest } from '../wire/fields.ts';
import { parsePriority, type Priority } from '../wire/priority.ts';
import {
  answerFault,
  dismiss,
  isUnheard,
  refuse,
  reportAccess,
  type Responder,
  runHandler,
} from '../serving/handler.ts';
import {
  bodyStalled,
  bodyTooLarge,
  DEFAULT_LIMITS,
  type Limits,
  type ServedRequest,
  Stall,
} from '../serving/request-limits.ts';
import { responseHead, sendsBody } from '../serving/response-head.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { type RequestCarrier, RequestStream } from './request-stream.ts';
import type { Extension } from './extension.ts';
import { ignore } from '../../common/runtime.ts';

const NO_HEADERS: IncomingHeaders = {};

/** What it needs from the server's session. */
export interface ServingCarrier extends RequestCarrier {
  readonly connection: QuicConnection;
  readonly options: Responder;
  readonly extension: Extension | undefined;
  abandon(handler: Promise<void>): void;
}

export class IncomingRequest extends RequestStream implements ServedRequest {
  method = '';
  authority = '';
  path = '';
  headers = NO_HEADERS;
  responded = false;
  status = 0;
  bytesWritten = 0;

  readonly #session: ServingCarrier;
  #handler: Promise<void> | undefined;
  /** The `:protocol` of an extended CONNECT. */
  #upgrade: string | undefined;
  #handlerReturned = false;
  #continued = false;
  #isPostponed = false;
  #isDismissed = false;
  #bytesRead = 0;
  #unread = 0;
  #stall: Stall | undefined;
  #priority: Priority | undefined;

  constructor(session: ServingCarrier, quic: QuicStream) {
    super(session, quic);
    this.#session = session;
  }

  get protocol(): 'h3' {
    return 'h3';
  }

  get remote(): SocketAddress {
    return this.#session.connection.remote;
  }

  get peerCertificate(): X509Certificate | undefined {
    return this.#session.connection.peerCertificates.at(0);
  }

  get authorized(): boolean {
    return this.#session.connection.authorized;
  }

  get early(): boolean {
    return this.headers['early-data'] !== undefined;
  }

  get #limits(): Limits {
    return this.#session.options.requestLimits ?? DEFAULT_LIMITS;
  }

  respond(status: number, headers?: OutgoingHeaders): void {
    if (this.#isDismissed) return;
    const fields = responseHead(this, status, headers, this.#session.options.date);
    if (status < 200) {
      if (!(status === 100 && this.#continued)) this.sendFields(fields);
      this.#continued ||= status === 100;
      return;
    }
    const hasBody = sendsBody(this.method, status);
    this.sendFields(fields, hasBody ? fields.contentLength : 0);
    this.responded = true;
    this.status = status;
    // RFC 9218 §8
    const at = fields.indexOf('priority');
    if (at >= 0) this.prioritise(parsePriority(fields.lines[at + 1], this.#priority));
    if (!hasBody) this.end();
  }

  override write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!this.responded) this.respond(200);
    const wasOver = this.sendingOver;
    const hasRoom = super.write(chunk, onReleased);
    if (!wasOver) this.bytesWritten += chunk.length;
    return hasRoom;
  }

  override end(trailers?: OutgoingHeaders): void {
    if (!this.responded) this.respond(200);
    super.end(trailers);
    if (this.onData === ignore) this.resume();
    if (this.#handlerReturned) this.refuseUnheardBody();
  }

  override abort(reason?: Error): void {
    if (!this.#isDismissed) super.abort(reason);
  }

  override setUnread(count: number): void {
    super.setUnread(count);
    this.#unread = count;
  }

  dismiss(status: number): void {
    refuse(this, status);
    this.#isDismissed = true;
  }

  fault(error: Error): void {
    dismiss(this, 500, error);
    this.#session.options.onError(error);
  }

  prioritise(priority: Priority | undefined): void {
    if (!priority) return;
    this.#priority = priority;
    this.quic.setPriority(priority.urgency, priority.incremental);
  }

  sweep(elapsedMs: number): void {
    if (this.receivingOver || this.#upgrade) return;
    const limits = this.#limits;
    const stall = (this.#stall ??= new Stall());
    if (this.awaitingHead) {
      if (stall.measure(true, -1, elapsedMs) >= limits.headersTimeoutMs) this.guard(() => refuse(this, 408));
      return;
    }
    const isAwaited = !this.paused && this.#unread === 0 && !isUnheard(this);
    if (stall.measure(isAwaited, this.#bytesRead + this.bytesWritten, elapsedMs) >= limits.bodyTimeoutMs)
      this.guard(() => dismiss(this, 408, bodyStalled(limits)));
    else if (this.#handlerReturned) this.refuseUnheardBody();
  }

  /** The client may be holding it back, which would keep the stream open. */
  refuseUnheardBody(): void {
    if (this.sendingOver && isUnheard(this)) this.stopReading();
  }

  /** RFC 9114 §4.1: once the response is complete, a body that nobody reads need not be sent. */
  override handleData(bytes: Uint8Array, start: number, end: number): void {
    this.#bytesRead += end - start;
    if (this.sendingOver && this.onData === ignore) this.stopReading();
    else if (this.#bytesRead > this.#limits.maxBodySize && !this.#upgrade)
      dismiss(this, 413, bodyTooLarge(this.#limits));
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
    // RFC 9218 §7: a frame that overtook the header is the later word.
    if (headers.priority !== undefined && !this.#priority)
      this.prioritise(parsePriority(headers.priority as string));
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
    if (this.method || this.responded) reportAccess(this.#session.options, this, error);
    super.handleClose(error);
  }
}
