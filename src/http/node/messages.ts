/** Joins Node's own `IncomingMessage` and `ServerResponse` to a stream, by the methods that Node's server uses. */
import { captureRejectionSymbol } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { toError } from '../../common/errors.ts';
import type { IncomingHeaders } from '../../http3/api.ts';
import { ByteQueue, CHUNK_SIZE } from '../../quic/streams/byte-queue.ts';
import { sendsBody, type ServedRequest } from '../server/served-request.ts';
import type { RequestSocket } from './socket.ts';
import { nodeHttp } from '../server/node-http.ts';

export interface NodeRequest extends IncomingMessage {
  readonly _consuming: boolean;
  /** Sets the header or, once `complete`, the trailers. */
  _addHeaderLines(lines: string[], count: number): void;
}

export interface NodeResponse extends ServerResponse {
  /** The status line and the fields, as HTTP/1.1 text. */
  readonly _header: string;
  readonly _trailer: string;
  /** It has `connection: close`. */
  readonly _last: boolean;
  _headerSent: boolean;
  _hasBody: boolean;
  _closed: boolean;
  _storeHeader(statusLine: string, headers: unknown): void;
  _send(data: string | Uint8Array, encoding: BufferEncoding, done?: () => void): boolean;
  _writeRaw(text: string, encoding: BufferEncoding, done?: () => void): boolean;
}

export type Callback = (...args: unknown[]) => unknown;

const VERSIONS = { h3: '3.0', h2: '2.0', 'http/1.1': '1.1' };
const STATUS_AT = 'HTTP/1.1 '.length;

const symbolOf = (owner: object, name: string): symbol | undefined =>
  Object.getOwnPropertySymbols(owner).find(({ description }) => description === name);
/** Nodes that have `req.signal` abort it when the socket closes, until this method is called. */
const DETACH_SIGNAL = symbolOf(nodeHttp.IncomingMessage.prototype, 'kDetachAbortSignal');
/** The flag behind `writableNeedDrain`, which `pipe` looks at. */
let needDrain: symbol | undefined;

/** Fills a request with what the stream receives. */
export class RequestReader {
  readonly request: NodeRequest;
  /** Called when the body has begun, or turned out to be absent. */
  onKnown: ((hasBody: boolean) => void) | undefined;

  readonly #stream: ServedRequest;
  readonly #socket: RequestSocket;
  /** Gathers a turn's packets into one chunk. */
  #queue: ByteQueue | undefined;
  #trailers: IncomingHeaders | undefined;

  constructor(request: NodeRequest, stream: ServedRequest, socket: RequestSocket) {
    fillRequest(request, stream);
    this.request = request;
    this.#stream = stream;
    this.#socket = socket;
    stream.onData = (bytes, start, end) => this.#receive(bytes, start, end);
    stream.onTrailers = (trailers) => (this.#trailers = trailers);
    stream.onEnd = () => this.end();
  }

  /** Body parsers take a request that has neither this nor a length to have no body. */
  markChunked(): void {
    addFields(this.request, 'transfer-encoding', 'chunked');
  }

  detachSignal(): void {
    if (DETACH_SIGNAL)
      Reflect.apply(Reflect.get(this.request, DETACH_SIGNAL) as () => void, this.request, []);
  }

  end(): void {
    if (this.request.complete) return;
    this.onKnown?.(false);
    this.#flush();
    this.request.complete = true;
    if (this.#trailers) addLines(this.request, this.#trailers, []);
    this.request.push(null);
  }

  #receive(bytes: Uint8Array, start: number, end: number): void {
    this.onKnown?.(true);
    this.#socket.bytesRead += end - start;
    const queue = (this.#queue ??= new ByteQueue());
    if (queue.length === 0) process.nextTick(() => this.#flush());
    queue.push(bytes, start, end);
    if (queue.length >= CHUNK_SIZE) this.#flush();
  }

  #flush(): void {
    while (this.#queue?.length) {
      this.#socket.touch();
      if (!this.request.push(this.#queue.takeChunk())) this.#stream.pause();
    }
  }
}

export function fillRequest(request: NodeRequest, stream: ServedRequest): void {
  request.httpVersion = VERSIONS[stream.protocol];
  // Frameworks take a higher number to mean the objects of node:http2, and answer differently.
  request.httpVersionMajor = request.httpVersionMinor = 1;
  request.method = stream.method;
  request.url = stream.path;
  addLines(request, stream.headers, stream.lines);
}

/** Names and values in turn. Nothing may have read `request.headers` yet. */
export function addFields(request: NodeRequest, ...more: string[]): void {
  const lines = [...request.rawHeaders, ...more];
  request._addHeaderLines(lines, lines.length);
}

/** Node has rules of its own for a repeated field, so it is given the `received` lines that `headers` has joined. */
function addLines(request: NodeRequest, headers: IncomingHeaders, received: string[]): void {
  const lines: string[] = [];
  let byName: Map<string, string[]> | undefined;
  for (const name in headers) {
    const value = headers[name]!;
    const parts = value.includes(', ') ? (byName ??= groupByName(received)).get(name) : undefined;
    // An earlier handler may have changed the field.
    const values = parts?.join(', ') === value ? parts : value;
    if (typeof values === 'string') lines.push(name, values);
    else for (const item of values) lines.push(name, item);
  }
  request._addHeaderLines(lines, lines.length);
}

function groupByName(lines: string[]): Map<string, string[]> {
  const byName = new Map<string, string[]>();
  for (let at = 0; at < lines.length; at += 2) {
    if (!byName.has(lines[at])) byName.set(lines[at], []);
    byName.get(lines[at])!.push(lines[at + 1]);
  }
  return byName;
}

/** Replaces the methods that put HTTP/1.1 on the wire. They are set on the object, since Express changes its prototype. */
export function connectResponse(response: NodeResponse, stream: ServedRequest, socket: RequestSocket): void {
  /** node:http sends any status and length, so no listener is ready for a throw. */
  const trySend = (send: () => void): void => {
    try {
      send();
    } catch (error) {
      stream.fault(toError(error));
    }
  };
  response._storeHeader = storeHeader;
  response._send = (data, encoding, done) => {
    if (!response._headerSent && !socket.destroyed) trySend(() => sendHeader(response, stream, socket));
    return !socket.destroyed && socket.write(data, encoding, done);
  };
  // Only 1xx responses come this way.
  response._writeRaw = (text, _encoding, done) => {
    if (socket.destroyed || stream.responded) return false;
    trySend(() => stream.respond(statusIn(text), fieldsIn(text, text.indexOf('\n') + 1)));
    if (done) process.nextTick(guarded(response, done));
    return true;
  };
  response.on('prefinish', () =>
    socket.endBody(response._trailer ? fieldsIn(response._trailer, 0) : undefined),
  );
  socket.on('drain', () => {
    if (!response.writableNeedDrain) return;
    Reflect.set(response, (needDrain ??= symbolOf(response, 'kNeedDrain')!), false);
    response.emit('drain');
  });
  response.assignSocket(socket as unknown as Socket);
}

/** Treats a callback as the response's event listeners are treated, whether it throws or rejects. */
export function guarded(response: ServerResponse, callback: Callback): Callback {
  const fault = response[captureRejectionSymbol] as Callback;
  return function (this: unknown, ...results) {
    new Promise((resolve) => resolve(callback.apply(this, results))).catch(fault);
  };
}

/** Node checks and formats the fields, so every value that it takes is sent as it would send it. */
function storeHeader(this: NodeResponse, statusLine: string, headers: unknown): void {
  const store = (): void =>
    (Object.getPrototypeOf(this) as NodeResponse)._storeHeader.call(this, statusLine, headers);
  try {
    store();
  } catch (error) {
    // Node allows a `trailer` header only with a chunked body. But HTTP/2 and HTTP/3 have trailers after a body of
    // stated length, and a client can take the body away by HEAD or a 304.
    if ((error as NodeJS.ErrnoException).code !== 'ERR_HTTP_TRAILER_INVALID') throw error;
    const { _hasBody, statusCode } = this;
    Object.assign(this, { _hasBody: true, statusCode: 200, chunkedEncoding: true });
    store();
    Object.assign(this, { _hasBody, statusCode });
  }
  this.chunkedEncoding = false;
  this._hasBody &&= sendsBody('GET', this.statusCode);
}

function sendHeader(response: NodeResponse, stream: ServedRequest, socket: RequestSocket): void {
  const text = response._header;
  const fields = fieldsIn(text, text.indexOf('\n') + 1);
  fields.date ??= [];
  // Node spoils the bytes above 127 in this one field.
  const disposition = fields['content-disposition'] && response.getHeader('content-disposition');
  if (typeof disposition === 'string') fields['content-disposition'] = disposition;
  stream.respond(statusIn(text), fields);
  response._headerSent = true;
  socket.bodyLength = response._hasBody ? Number(fields['content-length']) : 0;
}

export const statusIn = (text: string): number => Number(text.slice(STATUS_AT, STATUS_AT + 3));

/** Reads the lines of an HTTP/1.1 header, from `at` to an empty one or the end. */
export function fieldsIn(text: string, at: number): Record<string, string | string[]> {
  const fields = Object.create(null) as Record<string, string | string[]>;
  for (let end = text.indexOf('\r\n', at); end > at; end = text.indexOf('\r\n', (at = end + 2))) {
    const colon = text.indexOf(':', at);
    const name = text.slice(at, colon).toLowerCase();
    const value = text.slice(text[colon + 1] === ' ' ? colon + 2 : colon + 1, end);
    fields[name] = name in fields ? [fields[name], value].flat() : value;
  }
  return fields;
}
