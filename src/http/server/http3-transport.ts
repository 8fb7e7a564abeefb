/** A request on a QUIC stream. */
import type { X509Certificate } from 'node:crypto';
import type { QuicConnection } from '../../quic/api.ts';
import type { Stream } from '../../quic/streams/stream.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { IncomingHeaders } from '../../http3/api.ts';
import { BadMessage, H3Code } from '../../http3/errors.ts';
import { RequestStream } from '../../http3/session/request-stream.ts';
import {
  contentLength,
  type FieldLines,
  isSafe,
  type OutgoingFields,
  type ReceivedRequest,
  unreadRequest,
} from '../../http3/wire/fields.ts';
import { parsePriority } from '../../http3/wire/priority.ts';
import type { Http3Connection } from './http3-connections.ts';
import { Stall, UPLOAD_PATIENCE_MS } from './limits.ts';
import { ServedRequest, type Transport } from './served-request.ts';

/**
 * RFC 9114 §4.1 lets us stop an unwanted upload, but Chromium may then never show the response. So we read and drop
 * it, and stop it only past these limits.
 */
const MAX_DISCARD_BYTES = 256 << 20;
const MAX_DISCARD_MS = 120_000;

export class Http3Transport extends RequestStream implements Transport {
  declare protected readonly session: Http3Connection;
  /** From the time that the header has come, or been given up on, until it has been told of the close. */
  #request: ServedRequest | undefined;
  #handler: Promise<void> | undefined;
  /** It came as early data, and waits for the handshake. */
  #postponed: ReceivedRequest | undefined;
  #stall: Stall | undefined;
  /** Set while an upload is being dropped. */
  #discarded: { bytes: number; ms: number } | undefined;

  get protocol(): 'h3' {
    return 'h3';
  }

  get remote(): SocketAddress {
    return this.connection.remote;
  }

  get connection(): QuicConnection {
    return this.session.connection;
  }

  get peerCertificate(): X509Certificate | undefined {
    return this.connection.peerCertificates.at(0);
  }

  get authorized(): boolean {
    return this.connection.authorized;
  }

  get validLines(): Readonly<FieldLines> {
    return this.session.recent.sent;
  }

  get isOver(): boolean {
    return this.closed || (!this.sendingOver && !this.#sender().isActive);
  }

  get sendProgress(): number | undefined {
    return this.#sender().waitsForPeer ? this.#sender().acknowledged : undefined;
  }

  #sender(): NonNullable<Stream['sender']> {
    return (this.quic as Stream).sender!;
  }

  sendHead(_status: number, fields: OutgoingFields, hasBody: boolean): void {
    this.sendFields(fields.lines, hasBody ? fields.contentLength : 0);
    // RFC 9218 §8
    const at = fields.indexOf('priority');
    if (at >= 0 && hasBody) this.prioritise(parsePriority(fields.lines[at + 1], this.priority));
  }

  discardBody(): void {
    if (this.receivingOver) return;
    if (this.#request!.method === 'CONNECT') return this.stopReading();
    const discarded = (this.#discarded = { bytes: 0, ms: 0 });
    const quic = this.quic as Stream;
    this.stopParsing();
    quic.onData = (_bytes, start, end) => {
      discarded.bytes += end - start;
      if (discarded.bytes > MAX_DISCARD_BYTES) this.stopReading();
    };
    // The request is over once the client has the response, whatever the upload does.
    quic.onSent = () => this.#sender().wasReset || this.handleClose(undefined);
    quic.setUnread(0);
    quic.resume();
    if (this.#sender().isFinished) quic.onSent();
  }

  cut(error: Error): void {
    this.fail(error, error instanceof BadMessage ? error.errorCode : undefined);
  }

  runIfPostponed(): void {
    if (this.#postponed && !this.closed) this.proceed(() => this.#run(this.#postponed!));
  }

  /** Applies the time limits. */
  sweep(elapsedMs: number): void {
    this.#request?.sweep(elapsedMs);
    if (this.awaitingHead) {
      if (this.#stalledMs(-1, elapsedMs) < this.session.service.limits.headersTimeoutMs) return;
      this.stopReading();
      this.#open().refuse(408);
    } else if (this.#discarded) {
      this.#discarded.ms += elapsedMs;
      const isStalled = this.#stalledMs(this.#discarded.bytes, elapsedMs) >= UPLOAD_PATIENCE_MS;
      if (isStalled || this.#discarded.ms >= MAX_DISCARD_MS) this.stopReading();
    }
  }

  /** A closing server does not wait for an upload that it would only drop. */
  stopDiscarding(): void {
    this.#request?.discardIfUnwanted();
    if (this.#discarded) this.stopReading();
  }

  handleData(bytes: Uint8Array, start: number, end: number): void {
    this.#request!.handleData(bytes, start, end);
  }

  protected handleHead(lines: FieldLines): void {
    const { connection, allowsConnect, recent } = this.session;
    const head = recent.parseRequest(lines, allowsConnect);
    const { headers } = head;
    this.#open(head);
    this.expectBody(contentLength(headers));
    // RFC 9218 §7: a frame that overtook the header is the later word.
    if (headers.priority !== undefined && !this.priority)
      this.prioritise(parsePriority(headers.priority as string));
    if (connection.handshakeComplete) return this.#run(head);
    // RFC 8470 §3, §5.1. The header also tells whatever server the handler passes the request on to.
    if (isSafe(head.method)) {
      headers['early-data'] = '1';
      return this.#run(head);
    }
    this.#postponed = head;
    this.block();
  }

  protected handleTrailers(trailers: IncomingHeaders): void {
    this.#request!.handleTrailers(trailers);
  }

  protected handleEnd(): void {
    this.#request!.handleEnd();
  }

  protected handleDrain(): void {
    this.#request!.handleDrain();
  }

  protected missingHead(): BadMessage {
    return new BadMessage('ERR_HTTP3_MALFORMED', 'the request has no header', H3Code.H3_REQUEST_INCOMPLETE);
  }

  protected override handleBadMessage(error: BadMessage): void {
    if (this.awaitingHead && error.code === 'ERR_HTTP3_HEADERS_TOO_LARGE') this.#open().refuse(431);
    else super.handleBadMessage(error);
  }

  protected handleStopSending(errorCode: number): void {
    this.fail(this.resetError(errorCode));
  }

  protected handleThrown(error: Error): void {
    this.fail(error, H3Code.H3_INTERNAL_ERROR);
    this.session.service.onError(error);
  }

  protected succeeded(error: Error | undefined): boolean {
    return error === undefined && this.sendingOver;
  }

  protected handleClose(error: Error | undefined): void {
    const request = this.#request;
    if (!request) return;
    this.#request = undefined;
    if (error && this.#handler) this.session.abandon(this.#handler);
    request.handleClose(error);
  }

  #open(head = unreadRequest('')): ServedRequest {
    return (this.#request = new ServedRequest(this.session.service, this, head));
  }

  #run({ protocol }: ReceivedRequest): void {
    const request = this.#request!;
    this.#handler = request.run(protocol ? this.#connectHandler(request, protocol) : undefined);
  }

  /** A method of its own, so that other requests make no closure. */
  #connectHandler(request: ServedRequest, protocol: string): (() => Promise<void>) | undefined {
    const { extension, service } = this.session;
    if (!extension?.handleConnect || (service.upgrades && !protocol.startsWith('webtransport')))
      return undefined;
    return () => extension.handleConnect!(request, this.id, protocol);
  }

  #stalledMs(progress: number, elapsedMs: number): number {
    return (this.#stall ??= new Stall()).measure(progress, elapsedMs);
  }
}
