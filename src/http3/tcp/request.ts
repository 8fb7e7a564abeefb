/** A request that came over TCP, presented as an HTTP/3 one, so that the same handlers serve both. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import { constants, type ServerHttp2Stream } from 'node:http2';
import { toError } from '../../common/errors.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import type { IncomingHeaders, OutgoingHeaders, ServerStream } from '../api.ts';
import { Http3Error, invalidArgument, wrongBodyLength } from '../errors.ts';
import {
  isConnectionSpecific,
  OutgoingFields,
  parseRequest,
  parseTrailers,
  responseFields,
  responseHasBody,
  UNKNOWN_LENGTH,
} from '../wire/fields.ts';
import { answerFault, type Responder, respondWithStatus, runHandler } from '../serving/handler.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { ignore } from '../session/ignore.ts';

export class TcpRequest implements ServerStream {
  onData: (bytes: Uint8Array, start: number, end: number) => void = ignore;
  onTrailers: (trailers: IncomingHeaders) => void = ignore;
  onEnd: () => void = ignore;
  onDrain: () => void = ignore;
  onClose: (error?: Error) => void = ignore;

  readonly protocol: 'h2' | 'http/1.1';
  readonly remote: SocketAddress;
  readonly method: string;
  authority = '';
  path = '';
  headers: IncomingHeaders = {};
  responded = false;
  closed = false;

  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  readonly #http2: ServerHttp2Stream | undefined;
  readonly #responder: Responder;
  #toSend = UNKNOWN_LENGTH;
  #reading = true;
  #ended = false;

  constructor(request: IncomingMessage, response: ServerResponse, responder: Responder) {
    const { remoteAddress = '', remotePort = 0, remoteFamily } = request.socket;
    this.remote = {
      address: remoteAddress,
      port: remotePort,
      family: remoteFamily === 'IPv6' ? 'IPv6' : 'IPv4',
    };
    this.method = request.method ?? '';
    this.#request = request;
    this.#response = response;
    this.#http2 = (request as { stream?: ServerHttp2Stream }).stream;
    this.#responder = responder;
    this.protocol = this.#http2 ? 'h2' : 'http/1.1';
  }

  start(): void {
    const request = this.#request;
    request.on('error', ignore);
    request.on('data', (chunk: Buffer) =>
      this.#guard(() => this.#reading && this.onData(chunk, 0, chunk.length)),
    );
    request.on('end', () => this.#guard(() => this.#receiveEnd()));
    this.#response.on('error', ignore);
    this.#response.on('drain', () => this.#guard(() => !this.#ended && this.onDrain()));
    this.#response.on('close', () => this.#responseClosed());
    try {
      const pseudoLines = this.#http2
        ? []
        : [':method', this.method, ':scheme', 'https', ':path', request.url ?? ''];
      Object.assign(this, parseRequest([...pseudoLines, ...endToEnd(request.rawHeaders)]));
    } catch {
      return respondWithStatus(this, 400);
    }
    void runHandler(this.#responder, this);
  }

  respond(status: number, headers?: OutgoingHeaders): void {
    if (this.responded) throw invalidArgument('this request has been answered already');
    const fields = responseFields(status, headers);
    const record = toRecord(fields.lines);
    if (status < 200) {
      if (!this.closed) this.#http2?.additionalHeaders({ ...record, ':status': status });
      return;
    }
    if (!this.closed) {
      this.#response.writeHead(status, record);
      // As on HTTP/3, the header does not wait for the body.
      if (!this.#http2) this.#response.flushHeaders();
    }
    this.responded = true;
    if (responseHasBody(this.method, status)) this.#toSend = fields.contentLength;
    else this.end();
  }

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!this.responded) this.respond(200);
    if (!this.#ended && this.#toSend !== UNKNOWN_LENGTH) {
      if (chunk.length > this.#toSend) answerFault(this.#responder, this, wrongBodyLength('longer'));
      else this.#toSend -= chunk.length;
    }
    if (!this.#ended) return this.#response.write(chunk, () => onReleased?.());
    onReleased?.();
    return false;
  }

  end(trailers?: OutgoingHeaders): void {
    if (!this.responded) this.respond(200);
    if (this.#ended) return;
    if (this.#toSend > 0) return answerFault(this.#responder, this, wrongBodyLength('shorter'));
    if (trailers) this.#response.addTrailers(toRecord(new OutgoingFields([], trailers).lines));
    this.#ended = true;
    this.#response.end();
    if (this.onData === ignore) this.resume();
  }

  pause(): void {
    this.#request.pause();
  }

  resume(): void {
    this.#request.resume();
  }

  /** TCP has no way to refuse a body and still answer, so the rest is read and dropped. */
  stopReading(): void {
    this.#reading = false;
    this.resume();
  }

  abort(reason: Error = new Http3Error('ERR_HTTP3_ABORTED', 'the request was aborted')): void {
    if (this.closed) return;
    this.#close(reason);
    this.#response.destroy(reason);
  }

  #receiveEnd(): void {
    // node:http2 ends the body of a request that was cut off, too.
    if (!this.#reading || this.#request.aborted || this.#http2?.rstCode) return;
    this.#reading = false;
    const { rawTrailers } = this.#request;
    if (rawTrailers.length > 0) this.onTrailers(parseTrailers(endToEnd(rawTrailers)));
    this.onEnd();
  }

  #responseClosed(): void {
    const delivered = this.#http2
      ? this.#http2.rstCode === constants.NGHTTP2_NO_ERROR
      : this.#response.writableFinished;
    this.#close(
      this.#ended && delivered
        ? undefined
        : new Http3Error('ERR_HTTP3_RESET', 'the peer abandoned the request'),
    );
  }

  #close(error: Error | undefined): void {
    if (this.closed) return;
    this.closed = this.#ended = true;
    this.#reading = false;
    this.#guard(() => this.onClose(error));
  }

  #guard(step: () => unknown): void {
    try {
      step();
    } catch (error) {
      answerFault(this.#responder, this, toError(error));
    }
  }
}

function endToEnd(raw: string[]): FieldLines {
  const lines: FieldLines = [];
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at].toLowerCase();
    if (!isConnectionSpecific(name, raw[at + 1])) lines.push(name, raw[at + 1]);
  }
  return lines;
}

function toRecord(lines: FieldLines): Record<string, string | string[]> {
  const record = Object.create(null) as Record<string, string | string[]>;
  for (let at = 0; at < lines.length; at += 2) {
    const name = lines[at];
    if (!name.startsWith(':'))
      record[name] = name in record ? [record[name], lines[at + 1]].flat() : lines[at + 1];
  }
  return record;
}
