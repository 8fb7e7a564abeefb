/** A request that came over TCP, presented as an HTTP/3 one: the part that HTTP/2 and HTTP/1.1 share. */
import type { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { toError } from '../../common/errors.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { IncomingHeaders, OutgoingHeaders } from '../../http3/api.ts';
import { headersTooLarge, Http3Error, invalidArgument, wrongBodyLength } from '../../http3/errors.ts';
import type { FieldLines } from '../../http3/qpack/decoder.ts';
import { sectionSize } from '../../http3/qpack/encoder.ts';
import {
  answerFault,
  dismiss,
  isUnheard,
  refuse,
  reportAccess,
  type Responder,
  respondWithStatus,
  runHandler,
} from '../../http3/serving/handler.ts';
import {
  bodyStalled,
  bodyTooLarge,
  type Limits,
  type ServedRequest,
  Stall,
} from '../../http3/serving/request-limits.ts';
import { responseHead, sendsBody } from '../../http3/serving/response-head.ts';
import { ignore } from '../../common/runtime.ts';
import { OutgoingFields, parseRequest, parseTrailers, UNKNOWN_LENGTH } from '../../http3/wire/fields.ts';
import { peerOf } from './certificates.ts';

/** What a request needs from the server that took it. */
export interface TcpHost extends Responder {
  readonly maxSectionSize: number;
  readonly requestLimits: Limits;
  readonly altSvc: string;
  readonly closing: boolean;
  /** The request has no more use for its connection. */
  forget(request: TcpRequest): void;
}

export abstract class TcpRequest implements ServedRequest {
  onData: (bytes: Uint8Array, start: number, end: number) => void = ignore;
  onTrailers: (trailers: IncomingHeaders) => void = ignore;
  onEnd: () => void = ignore;
  onDrain: () => void = ignore;
  onClose: (error?: Error) => void = ignore;

  abstract readonly protocol: 'h2' | 'http/1.1';
  readonly remote: SocketAddress;
  readonly peerCertificate: X509Certificate | undefined;
  readonly authorized: boolean;
  readonly method: string;
  authority = '';
  path = '';
  headers: IncomingHeaders = {};
  responded = false;
  status = 0;
  bytesWritten = 0;
  closed = false;

  protected readonly host: TcpHost;
  /** Until the body has ended, or is not wanted. TCP cannot refuse the rest, so that is read and dropped. */
  protected reading = true;
  /** It broke a limit, so the rest of its body is not even worth dropping. */
  protected isOverLimit = false;

  readonly #body: Readable;
  /** Node forgets the callbacks of some writes when a connection breaks. */
  readonly #unreleased = new Set<() => void>();
  #toSend = UNKNOWN_LENGTH;
  #paused = false;
  #delivering = false;
  #continued = false;
  #ended = false;
  #sent = false;
  #bytesRead = 0;
  #stall: Stall | undefined;

  constructor(host: TcpHost, method: string, body: Readable, socket: Socket | undefined) {
    this.remote = {
      address: socket?.remoteAddress ?? '',
      port: socket?.remotePort ?? 0,
      family: socket?.remoteFamily === 'IPv6' ? 'IPv6' : 'IPv4',
    };
    ({ peerCertificate: this.peerCertificate, authorized: this.authorized } = peerOf(socket));
    this.host = host;
    this.method = method;
    this.#body = body;
  }

  get early(): boolean {
    return this.headers['early-data'] !== undefined;
  }

  /** The request's trailers, once its whole body has arrived. */
  protected abstract get trailerLines(): FieldLines | undefined;
  protected abstract sendInformational(status: number, fields: OutgoingFields): void;
  protected abstract sendHead(status: number, fields: OutgoingFields, hasBody: boolean): void;
  protected abstract sendChunk(chunk: Uint8Array, isLast: boolean, onSent?: () => void): boolean;
  protected abstract sendEnd(trailers: FieldLines): void;
  /** Ends the response in a way that the client cannot take for success. */
  protected abstract cut(): void;
  /** The exchange is over, but the client has not ended its body. It must not hold on for ever. */
  protected abstract leaveBody(): void;

  /** Runs the handler, unless the request is invalid or there is a status to refuse it with. */
  start(lines: FieldLines, refusal?: number): Promise<void> | undefined {
    this.#body.on('error', ignore).on('readable', () => this.deliver());
    // node:http discards a body that nobody has asked for by the time that the response ends.
    this.#body.read(0);
    try {
      if (sectionSize(lines) > this.host.maxSectionSize) refusal = 431;
      else ({ authority: this.authority, path: this.path, headers: this.headers } = parseRequest(lines));
    } catch {
      refusal = 400;
    }
    return refusal ? void respondWithStatus(this, refusal) : runHandler(this.host, this);
  }

  dismiss(status: number): void {
    this.isOverLimit = true;
    refuse(this, status);
  }

  fault(error: Error): void {
    dismiss(this, 500, error);
    this.host.onError(error);
  }

  /** Applies the time limit. */
  sweep(elapsedMs: number): void {
    if (!this.reading || this.trailerLines) return;
    const limits = this.host.requestLimits;
    const isAwaited = !this.#paused && !isUnheard(this);
    const stalledMs = (this.#stall ??= new Stall()).measure(
      isAwaited,
      this.#bytesRead + this.bytesWritten,
      elapsedMs,
    );
    if (stalledMs >= limits.bodyTimeoutMs) this.#guard(() => dismiss(this, 408, bodyStalled(limits)));
  }

  respond(status: number, headers?: OutgoingHeaders): void {
    if (this.isOverLimit && this.responded) return;
    const fields = responseHead(this, status, headers, this.host.date);
    if (status < 200) {
      if (!this.closed && !(status === 100 && this.#continued)) this.sendInformational(status, fields);
      this.#continued ||= status === 100;
      return;
    }
    if (fields.indexOf('alt-svc') < 0) fields.lines.push('alt-svc', this.host.altSvc);
    const hasBody = sendsBody(this.method, status);
    if (!this.closed) this.sendHead(status, fields, hasBody);
    this.responded = true;
    this.status = status;
    if (hasBody) this.#toSend = fields.contentLength;
    else this.end();
  }

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!this.responded) this.respond(200);
    if (!(chunk instanceof Uint8Array)) throw invalidArgument('a body chunk must be a Uint8Array');
    if (!this.#ended && this.#toSend !== UNKNOWN_LENGTH) {
      if (chunk.length > this.#toSend) answerFault(this.host, this, wrongBodyLength('longer'));
      else this.#toSend -= chunk.length;
    }
    if (this.#ended || chunk.length === 0) {
      onReleased?.();
      return !this.#ended;
    }
    this.bytesWritten += chunk.length;
    return this.sendChunk(chunk, this.#toSend === 0, onReleased && this.#releaser(onReleased));
  }

  end(trailers?: OutgoingHeaders): void {
    if (!this.responded) this.respond(200);
    if (this.#ended) return;
    if (this.#toSend > 0) return answerFault(this.host, this, wrongBodyLength('shorter'));
    this.sendEnd(trailers ? new OutgoingFields([], trailers).lines : []);
    this.#ended = true;
    if (this.onData === ignore) this.resume();
  }

  pause(): void {
    this.#paused = true;
  }

  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    this.deliver();
  }

  stopReading(): void {
    this.reading = false;
    process.nextTick(() => this.deliver());
  }

  abort(reason: Error = new Http3Error('ERR_HTTP3_ABORTED', 'the request was aborted')): void {
    if (!this.isOverLimit) this.#fail(reason);
  }

  /** Nothing more can come or go. As on HTTP/3, a body that has all arrived can still be read. */
  disconnected(error?: Error): void {
    if (this.closed) return;
    if (!this.#sent || (this.reading && !this.trailerLines)) {
      return this.#fail(error ?? new Http3Error('ERR_HTTP3_RESET', 'the peer abandoned the request'));
    }
    this.host.forget(this);
    this.deliver();
  }

  /** The whole response has gone to the kernel. */
  protected sent(): void {
    this.#sent = true;
    if (isUnheard(this)) this.reading = false;
    this.deliver();
  }

  protected drained(): void {
    if (!this.#ended) this.#guard(() => this.onDrain());
  }

  protected deliver(): void {
    if (this.#delivering) return;
    this.#delivering = true;
    this.#guard(() => this.#readBody());
    this.#delivering = false;
    if (this.#sent && !this.reading) this.#close(undefined);
  }

  #readBody(): void {
    while (!this.#paused || !this.reading) {
      const chunk = this.#body.read() as Buffer | null;
      if (!chunk) return this.#receiveEnd();
      if (this.#ended && this.onData === ignore) this.reading = false;
      if (!this.reading) continue;
      const limits = this.host.requestLimits;
      this.#bytesRead += chunk.length;
      if (this.#bytesRead > limits.maxBodySize) dismiss(this, 413, bodyTooLarge(limits));
      else this.onData(chunk, 0, chunk.length);
    }
  }

  #receiveEnd(): void {
    const lines = this.reading && this.trailerLines;
    if (!lines) return;
    this.reading = false;
    if (lines.length > 0) {
      let trailers: IncomingHeaders;
      try {
        if (sectionSize(lines) > this.host.maxSectionSize) throw headersTooLarge(this.host.maxSectionSize);
        trailers = parseTrailers(lines);
      } catch (error) {
        return this.abort(toError(error));
      }
      this.onTrailers(trailers);
    }
    if (!this.closed) this.onEnd();
  }

  #releaser(onReleased: () => void): () => void {
    const release = (): void => {
      if (this.#unreleased.delete(release)) this.#guard(onReleased);
    };
    this.#unreleased.add(release);
    return release;
  }

  #fail(error: Error): void {
    if (this.closed) return;
    this.cut();
    this.#close(error);
  }

  #close(error: Error | undefined): void {
    if (this.closed) return;
    this.closed = this.#ended = true;
    if (this.reading) this.stopReading();
    this.host.forget(this);
    for (const release of this.#unreleased) release();
    if (!error && !this.trailerLines) this.leaveBody();
    reportAccess(this.host, this, error);
    this.#guard(() => this.onClose(error));
  }

  #guard(step: () => void): void {
    try {
      step();
    } catch (error) {
      answerFault(this.host, this, toError(error));
    }
  }
}
