/** The client's end of an HTTP/3 connection. */
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type {
  ClientStream,
  Http3Client,
  HttpLimits,
  IncomingHeaders,
  OutgoingHeaders,
  RequestHead,
} from '../api.ts';
import { type BadMessage, H3Code, Http3Error, malformed, Violation } from '../errors.ts';
import {
  contentLength,
  type OutgoingFields,
  parseResponse,
  requestFields,
  responseHasBody,
} from '../wire/fields.ts';
import { PUSH_PROMISE } from '../wire/frames.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { RequestStream } from './request-stream.ts';
import { ignore } from './ignore.ts';
import { Session } from './session.ts';

export class ClientSession extends Session implements Http3Client {
  readonly #authority: string;
  #closing = false;
  /** Requests that wait for the network, and not for their reader. */
  #waiting = 0;

  constructor(connection: QuicConnection, authority: string, limits: HttpLimits = {}) {
    super(connection, false, limits);
    this.#authority = authority;
    connection.unref();
  }

  get acceptsRequests(): boolean {
    return !this.#closing && !this.connection.closed;
  }

  request({ method = 'GET', path, headers }: RequestHead): ClientStream {
    const fields = requestFields(method, this.#authority, path, headers);
    if (!this.acceptsRequests) throw rejected('the connection is closing');
    const quic = this.connection.openStream();
    const request = new OutgoingRequest(this, quic, method);
    this.requests.set(quic.id, request);
    // RFC 9114 §5.1: a slow handler must not look like a dead connection.
    if (this.requests.size === 1) this.connection.keepAlive = true;
    request.send(fields);
    return request;
  }

  close(): void {
    this.#closing = true;
    this.closeIfFinished();
  }

  /** Cancelled requests may still be on the wire, but nobody is waiting for those. */
  closeIfFinished(): void {
    if (!this.#closing) return;
    for (const request of this.requests.values()) if (!request.closed) return;
    this.destroy();
  }

  countWaiting(change: 1 | -1): void {
    this.#waiting += change;
    if (this.#waiting === 0) this.connection.unref();
    else if (this.#waiting === 1) this.connection.ref();
  }

  protected acceptBidirectional(): void {
    this.fail(new Violation('H3_STREAM_CREATION_ERROR', 'the server opened a bidirectional stream'));
  }

  /** RFC 9114 §5.2 */
  protected handleGoaway(firstUnprocessedId: number): void {
    this.#closing = true;
    for (const [id, request] of [...this.requests].reverse()) {
      if (id >= firstUnprocessedId) request.fail(rejected('the server is closing the connection'));
    }
    this.closeIfFinished();
  }

  protected handleIdle(): void {
    this.connection.keepAlive = false;
  }
}

class OutgoingRequest extends RequestStream implements ClientStream {
  onResponse: (status: number, headers: IncomingHeaders) => void = ignore;
  onInformational: (status: number, headers: IncomingHeaders) => void = ignore;
  onStopSending: () => void = ignore;

  readonly #session: ClientSession;
  readonly #method: string;
  #waiting = false;

  constructor(session: ClientSession, quic: QuicStream, method: string) {
    super(session, quic);
    this.#session = session;
    this.#method = method;
  }

  send(fields: OutgoingFields): void {
    try {
      this.sendFields(fields, fields.contentLength);
    } catch (error) {
      this.abort();
      throw error;
    }
    this.#updateWaiting();
  }

  override pause(): void {
    super.pause();
    this.#updateWaiting();
  }

  override resume(): void {
    super.resume();
    this.#updateWaiting();
  }

  override end(trailers?: OutgoingHeaders): void {
    super.end(trailers);
    this.#updateWaiting();
  }

  override checkFrame(type: number, length: number, known: boolean): void {
    if (type === PUSH_PROMISE) throw new Violation('H3_ID_ERROR', 'push was not allowed');
    super.checkFrame(type, length, known);
  }

  protected handleHead(lines: FieldLines): void {
    const { status, headers } = parseResponse(lines);
    if (status < 200) return this.onInformational(status, headers);
    this.expectBody(responseHasBody(this.#method, status) ? contentLength(headers) : 0);
    this.onResponse(status, headers);
  }

  protected missingHead(): BadMessage {
    return malformed('the stream ended before a response');
  }

  protected override resetError(errorCode: number): Http3Error {
    const unprocessed = errorCode === H3Code.H3_REQUEST_REJECTED && this.awaitingHead;
    return unprocessed ? rejected('the server refused it') : super.resetError(errorCode);
  }

  /** RFC 9114 §4.1: a server may answer without the rest of the body. */
  protected handleStopSending(): void {
    this.sendingOver = true;
    this.#updateWaiting();
    if (!this.closed) this.guard(() => this.onStopSending());
  }

  protected handleUserError(error: Error): void {
    if (this.closed) throw error;
    this.fail(error);
  }

  protected succeeded(): boolean {
    return this.receivingOver;
  }

  protected override handleClose(error: Error | undefined): void {
    this.#updateWaiting();
    super.handleClose(error);
    this.#session.closeIfFinished();
  }

  /** Like a paused socket, a response that nobody reads does not keep the process alive. */
  #updateWaiting(): void {
    const waiting = !this.closed && !(this.paused && this.sendingOver);
    if (waiting !== this.#waiting) this.#session.countWaiting(waiting ? 1 : -1);
    this.#waiting = waiting;
  }
}

function rejected(why: string): Http3Error {
  return new Http3Error(
    'ERR_HTTP3_REJECTED',
    `the request was not processed: ${why}`,
    H3Code.H3_REQUEST_REJECTED,
  );
}
