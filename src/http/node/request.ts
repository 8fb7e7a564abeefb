/** Fills one of Node's own `IncomingMessage`s from a stream. */
import type { IncomingMessage } from 'node:http';
import { ByteQueue, CHUNK_SIZE } from '../../quic/streams/byte-queue.ts';
import type { IncomingHeaders, ServerStream } from '../../http3/api.ts';
import type { RequestSocket } from './socket.ts';

/** With the methods that Node's own server calls. */
export interface NodeRequest extends IncomingMessage {
  readonly _consuming: boolean;
  /** Sets the header or, once `complete`, the trailers. */
  _addHeaderLines(lines: string[], count: number): void;
  _dump(): void;
}

const VERSIONS = { h3: '3.0', h2: '2.0', 'http/1.1': '1.1' };

export class RequestFeed {
  readonly request: NodeRequest;
  /** Called when the body has begun, or turned out to be absent. */
  onKnown: ((hasBody: boolean) => void) | undefined;

  readonly #stream: ServerStream;
  readonly #socket: RequestSocket;
  /** Gathers a turn's packets into one chunk. */
  #queue: ByteQueue | undefined;
  #trailers: IncomingHeaders | undefined;

  constructor(request: NodeRequest, stream: ServerStream, socket: RequestSocket) {
    request.httpVersion = VERSIONS[stream.protocol];
    // Frameworks take a higher number to mean the objects of node:http2, and answer differently.
    request.httpVersionMajor = request.httpVersionMinor = 1;
    request.method = stream.method;
    request.url = stream.path;
    addLines(request, stream.headers);
    this.request = request;
    this.#stream = stream;
    this.#socket = socket;
    stream.onData = (bytes, start, end) => this.#receive(bytes, start, end);
    stream.onTrailers = (trailers) => (this.#trailers = trailers);
    stream.onEnd = () => this.end();
  }

  /** Body parsers take a request that has neither this nor a length to have no body. */
  markChunked(): void {
    const lines = [...this.request.rawHeaders, 'transfer-encoding', 'chunked'];
    this.request._addHeaderLines(lines, lines.length);
  }

  end(): void {
    if (this.request.complete) return;
    this.onKnown?.(false);
    this.#flush();
    this.request.complete = true;
    if (this.#trailers) addLines(this.request, this.#trailers);
    this.request.push(null);
  }

  #receive(bytes: Uint8Array, start: number, end: number): void {
    this.onKnown?.(true);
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

function addLines(request: NodeRequest, headers: IncomingHeaders): void {
  const lines: string[] = [];
  for (const name in headers) {
    const value = headers[name]!;
    if (typeof value === 'string') lines.push(name, value);
    else for (const item of value) lines.push(name, item);
  }
  request._addHeaderLines(lines, lines.length);
}
