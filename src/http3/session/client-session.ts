/** The client's end of an HTTP/3 connection. */
import { concat } from '../../common/bytes.ts';
import { REQUEST_HEAD, warnOfUnknownOptions } from '../../common/known-options.ts';
import type { QuicConnection } from '../../quic/api.ts';
import type { ClientStream, Http3Client, HttpLimits, RequestHead } from '../api.ts';
import { Http3Error, stalled, Violation } from '../errors.ts';
import { type OutgoingFields, requestFields } from '../wire/fields.ts';
import { frameHeader } from '../wire/frames.ts';
import { type Extend, Session } from './session.ts';
import { ignore } from '../../common/runtime.ts';
import { OutgoingRequest, rejected } from './outgoing-request.ts';

export interface ClientLimits extends HttpLimits {
  /**
   * How long the server may keep a request waiting: for its header, for more of a body that is being read,
   * or for room to send. Default: 300,000 for `fetch`, and no limit for `connect`.
   */
  responseTimeoutMs?: number;
}

const IDEMPOTENT_METHODS = ['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE'];
/** RFC 9114 §7.2.8: a frame that the peer skips. */
const RESERVED_FRAME = 0x21;
/** One timer serves all the requests, so a limit may be overrun by one part in this many. */
const CHECKS_PER_TIMEOUT = 8;

/** RFC 9110 §9.2.2 */
export function isIdempotent(method: string): boolean {
  return IDEMPOTENT_METHODS.includes(method);
}

export class ClientSession extends Session<OutgoingRequest> implements Http3Client {
  readonly protocol = 'h3';
  onGoaway: () => void = ignore;
  /** Whether it has carried a request. */
  used = false;
  serverIsClosing = false;

  readonly #authority: string;
  readonly #timeoutMs: number | undefined;
  #stallTimer: NodeJS.Timeout | undefined;
  #closing = false;
  /** Requests that wait for the network, and not for their reader. */
  #waiting = 0;

  constructor(connection: QuicConnection, authority: string, limits: ClientLimits = {}, extend?: Extend) {
    super(connection, false, { maxHeaderSize: limits.maxHeaderSize, extend });
    this.#authority = authority;
    this.#timeoutMs = limits.responseTimeoutMs;
    connection.unref();
  }

  get waiting(): boolean {
    return this.#waiting > 0;
  }

  get acceptsRequests(): boolean {
    return !this.#closing && !this.connection.closed;
  }

  request(head: RequestHead): ClientStream {
    warnOfUnknownOptions('request', head, REQUEST_HEAD);
    const { method = 'GET', path, headers } = head;
    return this.#send(method, requestFields(method, this.#authority, path, headers));
  }

  /** An extended CONNECT (RFC 9220), for a server whose settings allow it. */
  connect(protocol: string, { path, headers }: RequestHead): OutgoingRequest {
    const fields = requestFields('GET', this.#authority, path, headers);
    fields.take(':method');
    fields.lines.unshift(':method', 'CONNECT', ':protocol', protocol);
    return this.#send('CONNECT', fields);
  }

  #send(method: string, fields: OutgoingFields): OutgoingRequest {
    if (!this.acceptsRequests) throw rejected('the connection is closing');
    const request = new OutgoingRequest(this, this.connection.openStream(), method);
    this.add(request);
    if (this.#timeoutMs !== undefined) {
      this.#stallTimer ??= setInterval(
        () => this.#failStalled(),
        this.#timeoutMs / CHECKS_PER_TIMEOUT,
      ).unref();
    }
    this.used = true;
    request.send(fields);
    return request;
  }

  close(): void {
    this.#closing = true;
    this.closeIfFinished();
  }

  /** Calls back once the server has acknowledged something new, or the connection has closed. */
  ping(onAnswer: () => void): void {
    // RFC 9000 §13.2.2: one packet may be acknowledged late, but two are at once.
    const padding = new Uint8Array(this.connection.stats().pathMtu);
    this.sendControl(concat([frameHeader(RESERVED_FRAME, padding.length), padding]), onAnswer);
  }

  /** Sends something for the server to acknowledge. */
  nudge(): void {
    this.sendControl(Uint8Array.of(RESERVED_FRAME, 0));
  }

  /** The server seems to have gone. This fails the requests that can safely go elsewhere, or all that wait for it. */
  abandon(which: 'repeatable' | 'all'): void {
    const error = new Http3Error('ERR_HTTP3_CLOSED', 'the server has stopped answering on this connection');
    for (const request of this.requests.values()) {
      const isRepeatable = request.unanswered && isIdempotent(request.method);
      if (which === 'all' ? request.waiting : isRepeatable) request.fail(error);
    }
    this.close();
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
    this.#closing = this.serverIsClosing = true;
    for (const request of this.requests.values().reverse()) {
      if (request.id >= firstUnprocessedId) request.fail(rejected('the server is closing the connection'));
    }
    this.extension?.handleGoaway();
    this.onGoaway();
    this.closeIfFinished();
  }

  protected handleIdle(): void {
    clearInterval(this.#stallTimer);
    this.#stallTimer = undefined;
  }

  #failStalled(): void {
    // What outlives a connection has all its bytes, and waits only for its reader.
    if (this.connection.closed) return this.handleIdle();
    for (const request of this.requests.values()) {
      if (request.countStall() > CHECKS_PER_TIMEOUT) request.fail(stalled(this.#timeoutMs!));
    }
  }
}
