/** A request on a stream of node:http2. */
import { constants, type ServerHttp2Stream } from 'node:http2';
import { toError } from '../../../common/errors.ts';
import { MAX_TIMER_MS } from '../../../common/runtime.ts';
import type { FieldLines, OutgoingFields } from '../../../http3/wire/fields.ts';
import type { TcpConnections } from './connections.ts';
import { PIECE_BYTES, TcpTransport } from './transport.ts';

type NodeFields = Record<string, string | string[]>;

/** Lets a refusal leave before the reset that follows it. */
const REFUSAL_GRACE_MS = 500;

export class Http2Transport extends TcpTransport {
  readonly protocol = 'h2';
  protected trailerLines: FieldLines | undefined;

  readonly #stream: ServerHttp2Stream;
  #receivedTrailers: FieldLines = [];
  #trailersToSend: FieldLines = [];
  /** Whether the response's last frame is on its way. */
  #framed = false;

  constructor(server: TcpConnections, stream: ServerHttp2Stream) {
    super(server, stream, stream.session?.socket);
    this.#stream = stream;
    stream.on('trailers', (_fields: unknown, _flags: number, lines: FieldLines = []) => {
      this.#receivedTrailers = lines;
    });
    stream.on('drain', () => this.request.handleDrain());
    stream.on('wantTrailers', () => this.#sendTrailers());
    stream.on('finish', () => this.#checkSent());
    this.#watchEnd();
  }

  /** node:http2 does not say whether a stream lacks credit or waits for its turn. */
  protected get connectionProgress(): number {
    return Math.floor((this.#stream.session?.socket.bytesWritten ?? 0) / PIECE_BYTES);
  }

  protected get output(): ServerHttp2Stream {
    return this.#stream;
  }

  protected writeInformational(_status: number, { lines }: OutgoingFields): void {
    this.#send(lines, (fields) => this.#stream.additionalHeaders(fields));
  }

  protected writeHead(_status: number, { lines }: OutgoingFields, hasBody: boolean): void {
    this.#send(lines, (fields) => {
      const options = { endStream: !hasBody, waitForTrailers: hasBody, sendDate: false };
      this.#stream.respond(fields, options);
      this.#framed = !hasBody;
    });
  }

  protected writeChunk(chunk: Uint8Array, onSent: (() => void) | undefined): boolean {
    return !this.#stream.closed && this.#stream.write(chunk, onSent);
  }

  protected writeEnd(trailers: FieldLines): void {
    this.#trailersToSend = trailers;
    // A stream for HEAD has finished before it is answered.
    if (this.#stream.writableEnded) process.nextTick(() => this.#checkSent());
    else this.#stream.end();
  }

  protected destroy(): void {
    // Without an error, the reset would say NO_ERROR.
    this.#stream.destroy(new Error('the response was abandoned'));
  }

  /** RFC 9113 §8.1: a reset with NO_ERROR stops the upload, and leaves the response good. */
  protected leaveBody(): void {
    const stream = this.#stream;
    if (stream.closed || stream.endAfterHeaders) return;
    const { bodyTimeoutMs } = this.server.service.limits;
    if (this.isOverLimit) setTimeout(() => stream.close(), REFUSAL_GRACE_MS).unref();
    else if (bodyTimeoutMs <= MAX_TIMER_MS) stream.setTimeout(bodyTimeoutMs, () => stream.close());
  }

  /**
   * node:http2 ends a body in the same way for END_STREAM as for a reset with NO_ERROR, and is silent about
   * either while the body is unread. Only the moment of the `push` shows which it was.
   */
  #watchEnd(): void {
    const stream = this.#stream;
    const push = stream.push.bind(stream);
    const ended = (): void => {
      // Trailers are announced in the next tick.
      if (stream.closed) process.nextTick(() => this.#streamClosed());
      else process.nextTick(() => this.#bodyArrived());
    };
    stream.push = (chunk: unknown) => {
      if (chunk === null) ended();
      return push(chunk);
    };
    if (stream.endAfterHeaders || stream.closed || stream.state.remoteClose) ended();
  }

  #bodyArrived(): void {
    this.trailerLines = this.#receivedTrailers;
    this.deliver();
  }

  #streamClosed(): void {
    if (this.#framed && this.#stream.rstCode === constants.NGHTTP2_NO_ERROR) this.sent();
    this.disconnected();
  }

  #sendTrailers(): void {
    try {
      this.#send(this.#trailersToSend, (fields) => this.#stream.sendTrailers(fields));
    } catch (error) {
      return this.request.fault(toError(error));
    }
    this.#framed = true;
    this.#checkSent();
  }

  #checkSent(): void {
    if (this.#framed && this.#stream.writableFinished && !this.#stream.closed) this.sent();
  }

  #send(lines: FieldLines, send: (fields: NodeFields) => void): void {
    if (this.#stream.closed) return;
    try {
      send(toNodeFields(lines, false));
    } catch (error) {
      // node:http2 will not repeat some names. One line with commas means the same (RFC 9110 §5.3).
      if ((error as NodeJS.ErrnoException).code !== 'ERR_HTTP2_HEADER_SINGLE_VALUE') throw error;
      send(toNodeFields(lines, true));
    }
  }
}

function toNodeFields(lines: FieldLines, joined: boolean): NodeFields {
  const fields = Object.create(null) as NodeFields;
  for (let at = 0; at < lines.length; at += 2) {
    const name = lines[at];
    if (name in fields) {
      const values = [fields[name], lines[at + 1]].flat();
      fields[name] = joined && name !== 'set-cookie' ? values.join(', ') : values;
    } else if (name !== 'http2-settings') fields[name] = lines[at + 1];
  }
  return fields;
}
