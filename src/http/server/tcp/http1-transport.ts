/** A request of node:http. */
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { Socket } from 'node:net';
import { formatAddress, ignore } from '../../../common/runtime.ts';
import { type FieldLines, isConnectionSpecific, type OutgoingFields } from '../../../http3/wire/fields.ts';
import { UPLOAD_PATIENCE_MS } from '../limits.ts';
import type { TcpConnections } from './connections.ts';
import { TcpTransport } from './transport.ts';

/** RFC 9112 §3.2.2 */
const ABSOLUTE_TARGET = /^https?:\/\/([^/?#]*)\/?(.*)$/is;

export class Http1Transport extends TcpTransport {
  readonly protocol = 'http/1.1';

  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  /** With its last byte a body looks complete, so that waits until the handler has ended it without fault. */
  #lastByte: Uint8Array | undefined;

  constructor(server: TcpConnections, request: IncomingMessage, response: ServerResponse) {
    const { socket } = request;
    super(server, request, socket);
    this.#request = request;
    this.#response = response;
    response.sendDate = false;
    response.on('error', ignore);
    response.on('drain', () => this.request.handleDrain());
    response.prependListener('finish', () => this.#finished(socket));
    // The idle timer starts with the response's end, but a handler may take its time over the body.
    request.on('timeout', () => this.reading || socket.destroy());
  }

  protected get trailerLines(): FieldLines | undefined {
    return this.#request.complete ? endToEnd(this.#request.rawTrailers) : undefined;
  }

  /** A response gets the socket once those before it in the pipeline are done. */
  protected get connectionProgress(): number | undefined {
    const { socket } = this.#response;
    return socket ? socket.bytesWritten - socket.writableLength : undefined;
  }

  protected get output(): Socket {
    return this.#request.socket;
  }

  protected writeInformational(status: number, { lines }: OutgoingFields): void {
    // RFC 9110 §15.2
    if (this.#request.httpVersion === '1.0') return;
    // Unless it has sent this one itself, node:http closes the connection after the response.
    if (status === 100 && lines.length === 2) return this.#response.writeContinue();
    let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n`;
    for (let at = 2; at < lines.length; at += 2) head += `${lines[at]}: ${lines[at + 1]}\r\n`;
    // What `writeContinue` and `writeEarlyHints` use. It waits its turn behind pipelined responses.
    const response = this.#response as unknown as { _writeRaw(text: string, encoding: string): void };
    response._writeRaw(`${head}\r\n`, 'latin1');
  }

  protected writeHead(status: number, fields: OutgoingFields, hasBody: boolean): void {
    const { lines } = fields;
    const length = fields.take('content-length');
    // Only a chunked body has trailers.
    if (!hasBody || this.#request.httpVersion === '1.0') while (fields.take('trailer') !== undefined);
    // Last, since node:http re-encodes a content-disposition that follows it.
    if (length !== undefined && fields.indexOf('trailer') < 0) lines.push('content-length', length);
    if (this.server.closing || this.isOverLimit) lines.push('connection', 'close');
    this.#response.writeHead(status, lines.slice(2));
    // The header does not wait for the body. `flushHeaders` would send it as UTF-8.
    if (hasBody && fields.contentLength !== 0) this.#response.write('', 'latin1');
  }

  protected writeChunk(chunk: Uint8Array, onSent: (() => void) | undefined, isLast: boolean): boolean {
    if (!isLast) return this.#response.write(chunk, onSent);
    this.#lastByte = Uint8Array.of(chunk[chunk.length - 1]);
    return this.#response.write(chunk.subarray(0, -1), onSent);
  }

  protected writeEnd(trailers: FieldLines): void {
    const pairs: [string, string][] = [];
    for (let at = 0; at < trailers.length; at += 2) pairs.push([trailers[at], trailers[at + 1]]);
    this.#response.addTrailers(pairs);
    this.#response.end(this.#lastByte);
  }

  protected destroy(): void {
    if (this.#response.writableFinished) this.#request.socket.destroy();
    else this.#response.destroy();
  }

  /** A body that stands still meets the connection's idle timeout. */
  protected leaveBody(): void {
    const { socket } = this.#request;
    if (this.isOverLimit) setTimeout(() => socket.destroy(), UPLOAD_PATIENCE_MS).unref();
  }

  #finished(socket: Socket): void {
    if (socket.destroyed) return;
    // After its last response node:http hangs up, which would cut the upload, and perhaps the response too.
    if (!this.#request.complete) socket.destroySoon = () => this.#hangUpAfterBody(socket);
    this.sent();
  }

  #hangUpAfterBody(socket: Socket): void {
    const hangUp = (): void => Socket.prototype.destroySoon.call(socket);
    if (this.#request.complete) return hangUp();
    socket.setTimeout(UPLOAD_PATIENCE_MS);
    this.#request.once('end', hangUp);
  }
}

/** The header section that HTTP/3 would have carried. */
export function http1Lines(message: IncomingMessage): FieldLines {
  const { method = '', url = '', rawHeaders, httpVersion, headers, socket } = message;
  const lines = endToEnd(rawHeaders);
  const [, authority, rest] = ABSOLUTE_TARGET.exec(url) ?? [];
  if (method === 'CONNECT') return [':method', method, ':authority', url];
  if (authority !== undefined) {
    for (let at = 0; at < lines.length; at += 2) if (lines[at] === 'host') lines[at + 1] = authority;
  }
  if (httpVersion === '1.0' && headers.host === undefined)
    lines.push('host', authority ?? formatAddress(socket.localAddress ?? '', socket.localPort ?? 0));
  const path = authority === undefined ? url : `/${rest}`;
  return [':method', method, ':scheme', 'https', ':path', path, ...lines];
}

/** RFC 9112 §6.1: node:http undoes `chunked` alone, and a handler must not get a body that is still coded. */
export function hasUnknownCoding({ headers }: IncomingMessage): boolean {
  return (headers['transfer-encoding']?.toLowerCase() ?? 'chunked') !== 'chunked';
}

function endToEnd(raw: string[]): FieldLines {
  const lines: FieldLines = [];
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at].toLowerCase();
    if (!isConnectionSpecific(name, raw[at + 1])) lines.push(name, raw[at + 1]);
  }
  return lines;
}
