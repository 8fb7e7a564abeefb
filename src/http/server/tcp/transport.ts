/** A request on one of Node's TCP servers: the part that HTTP/2 and HTTP/1.1 share. */
import type { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Readable, Writable } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { toError } from '../../../common/errors.ts';
import { ignore } from '../../../common/runtime.ts';
import type { SocketAddress } from '../../../socket/contract.ts';
import { headersTooLarge, Http3Error } from '../../../http3/errors.ts';
import {
  type FieldLines,
  type OutgoingFields,
  parseTrailers,
  sectionSize,
  unreadRequest,
} from '../../../http3/wire/fields.ts';
import { ServedRequest, type Transport } from '../served-request.ts';
import { peerOf } from './certificates.ts';
import type { TcpConnections } from './connections.ts';

/** Node reports only whole writes, so `sendTimeoutMs` needs small ones to tell a slow client from a stopped one. */
export const PIECE_BYTES = 64 << 10;

export function remoteOf(socket: Socket | undefined): SocketAddress {
  const family = socket?.remoteFamily === 'IPv6' ? 'IPv6' : 'IPv4';
  return { address: socket?.remoteAddress ?? '', port: socket?.remotePort ?? 0, family };
}

export abstract class TcpTransport implements Transport {
  abstract readonly protocol: 'h2' | 'http/1.1';
  readonly remote: SocketAddress;
  readonly connection: TLSSocket | undefined;
  readonly peerCertificate: X509Certificate | undefined;
  readonly authorized: boolean;
  isOver = false;
  /** Set by `start`. */
  request!: ServedRequest;

  protected readonly server: TcpConnections;
  /** Until the body has ended, or is not wanted. Then the rest is read and dropped. */
  protected reading = true;
  /** It broke a limit, so the rest of its body is not even worth dropping. */
  protected isOverLimit = false;

  readonly #body: Readable;
  /** Node forgets the callbacks of some writes when a connection breaks. */
  readonly #unreleased = new Set<() => void>();
  #released = 0;
  #paused = false;
  #delivering = false;
  #ended = false;
  #sent = false;

  constructor(server: TcpConnections, body: Readable, socket: Socket | undefined) {
    this.remote = remoteOf(socket);
    this.connection = socket as TLSSocket | undefined;
    ({ peerCertificate: this.peerCertificate, authorized: this.authorized } = peerOf(socket));
    this.server = server;
    this.#body = body;
  }

  /** The request's trailers, once its whole body has arrived. */
  protected abstract get trailerLines(): FieldLines | undefined;
  /** Grows as the connection carries responses. Undefined while this one surely waits behind another. */
  protected abstract get connectionProgress(): number | undefined;
  /** Where Node queues the response's chunks. */
  protected abstract get output(): Writable;
  protected abstract writeInformational(status: number, fields: OutgoingFields): void;
  protected abstract writeHead(status: number, fields: OutgoingFields, hasBody: boolean): void;
  protected abstract writeChunk(
    chunk: Uint8Array,
    onSent: (() => void) | undefined,
    isLast: boolean,
  ): boolean;
  protected abstract writeEnd(trailers: FieldLines): void;
  protected abstract destroy(): void;
  /** The exchange is over, but the client has not ended its body. It must not hold on for ever. */
  protected abstract leaveBody(): void;

  get sendProgress(): number | undefined {
    const isWaiting = this.#unreleased.size > 0 || (this.#ended && !this.#sent);
    const carried = isWaiting ? this.connectionProgress : undefined;
    return carried === undefined ? undefined : carried + this.#released;
  }

  /** Runs the handler, unless the request is invalid or there is a status to refuse it with. */
  start(method: string, lines: FieldLines, refusal?: number): Promise<void> | undefined {
    let head = this.server.parse(lines);
    if (typeof head === 'number') [refusal, head] = [head, unreadRequest(method)];
    this.request = new ServedRequest(this.server.service, this, head);
    this.#body.on('error', ignore).on('readable', () => this.deliver());
    // node:http discards a body that nobody has asked for by the time that the response ends.
    this.#body.read(0);
    return refusal ? void this.request.refuse(refusal) : this.request.run();
  }

  sendHead(status: number, fields: OutgoingFields, hasBody: boolean): void {
    if (status < 200) return this.writeInformational(status, fields);
    if (fields.indexOf('alt-svc') < 0)
      fields.lines.push('alt-svc', this.server.altSvc(this.request.authority));
    this.writeHead(status, fields, hasBody);
  }

  sendChunk(chunk: Uint8Array, onReleased: (() => void) | undefined, isLast: boolean): boolean {
    if (this.server.service.limits.sendTimeoutMs === Infinity)
      return this.writeChunk(chunk, onReleased && this.#releaser(onReleased), isLast);
    // Otherwise Node would join the pieces again.
    this.output._writev = undefined;
    for (; chunk.length > PIECE_BYTES; chunk = chunk.subarray(PIECE_BYTES))
      this.writeChunk(chunk.subarray(0, PIECE_BYTES), this.#releaser(ignore), false);
    return this.writeChunk(chunk, this.#releaser(onReleased ?? ignore), isLast);
  }

  sendEnd(trailers: FieldLines = []): void {
    this.writeEnd(trailers);
    this.#ended = true;
  }

  pause(): void {
    this.#paused = true;
  }

  resume(): void {
    this.#paused = false;
    this.deliver();
  }

  discardBody(isOverLimit: boolean): void {
    this.reading = false;
    this.isOverLimit ||= isOverLimit;
    process.nextTick(() => this.deliver());
  }

  cut(error: Error): void {
    if (this.isOver) return;
    this.destroy();
    this.#close(error);
  }

  /** Nothing more can come or go. As on HTTP/3, a body that has all arrived can still be read. */
  disconnected(error?: Error): void {
    if (this.isOver) return;
    if (!this.#sent || (this.reading && !this.trailerLines))
      return this.cut(error ?? new Http3Error('ERR_HTTP3_RESET', 'the peer abandoned the request'));
    this.server.forget(this);
    this.deliver();
  }

  /** The whole response has gone to the kernel. */
  protected sent(): void {
    this.#sent = true;
    this.request.discardIfUnwanted();
    this.deliver();
  }

  protected deliver(): void {
    if (this.#delivering) return;
    this.#delivering = true;
    this.#readBody();
    this.#delivering = false;
    if (this.#sent && !this.reading) this.#close(undefined);
  }

  #readBody(): void {
    while (!this.#paused || !this.reading) {
      const chunk = this.#body.read() as Buffer | null;
      if (!chunk) return this.#receiveEnd();
      this.request.handleData(chunk, 0, chunk.length);
    }
  }

  #receiveEnd(): void {
    const lines = this.reading && this.trailerLines;
    if (!lines) return;
    this.reading = false;
    try {
      const limit = this.server.maxSectionSize;
      if (sectionSize(lines) > limit) throw headersTooLarge(limit);
      if (lines.length > 0) this.request.handleTrailers(parseTrailers(lines));
    } catch (error) {
      return this.cut(toError(error));
    }
    this.request.handleEnd();
  }

  #releaser(onReleased: () => void): () => void {
    const release = (): void => {
      this.#released++;
      if (this.#unreleased.delete(release)) onReleased();
    };
    this.#unreleased.add(release);
    return release;
  }

  #close(error: Error | undefined): void {
    if (this.isOver) return;
    this.isOver = true;
    if (this.reading) this.discardBody(false);
    this.server.forget(this);
    for (const release of this.#unreleased) release();
    if (!error && !this.trailerLines) this.leaveBody();
    this.request.handleClose(error);
  }
}
