/** What the listeners of a server's `request` and `upgrade` events are given for a stream. */
import { randomBytes } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { toError } from '../../common/errors.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { nodeHttp } from '../server/node-http.ts';
import type { ServedRequest } from '../server/served-request.ts';
import { addFields, fieldsIn, fillRequest, type NodeRequest, statusIn } from './messages.ts';
import { Exchange, mayHideBody } from './node-handler.ts';
import { StreamSocket } from './socket.ts';

/** RFC 6455 §4.1 */
const KEY_BYTES = 16;
const HEAD_END = '\r\n\r\n';

export function requestArguments(stream: ServedRequest): [IncomingMessage, ServerResponse] {
  const { reader, response } = new Exchange(stream, {
    Request: nodeHttp.IncomingMessage,
    Response: nodeHttp.ServerResponse,
  });
  // To find out, as `nodeHandler` does, would take the body's start from the server's handler.
  if (mayHideBody(stream)) reader.markChunked();
  return [reader.request, response];
}

/** Shows an extended CONNECT (RFC 8441 §5, RFC 9220) as the HTTP/1.1 Upgrade that listeners know. */
export function upgradeArguments(stream: ServedRequest): [IncomingMessage, TunnelSocket, Buffer] {
  const socket = new TunnelSocket(stream);
  const request = new nodeHttp.IncomingMessage(socket as unknown as Socket) as NodeRequest;
  fillRequest(request, stream);
  addFields(request, 'connection', 'Upgrade', 'upgrade', stream.upgrade!);
  if (stream.upgrade === 'websocket' && !stream.headers['sec-websocket-key'])
    addFields(request, 'sec-websocket-key', randomBytes(KEY_BYTES).toString('base64'));
  Object.assign(request, { method: 'GET', upgrade: true, complete: true }).push(null);
  return [request, socket, Buffer.alloc(0)];
}

/** The stream of an extended CONNECT. What is written to it starts with an HTTP/1.1 response, which it translates. */
class TunnelSocket extends StreamSocket {
  readonly #stream: ServedRequest;
  /** What has been written of the response's header. */
  #head = Buffer.alloc(0);
  #isRefused = false;
  #hasPeerEnded = false;
  /** Asks for the next write. */
  #next: (() => void) | undefined;

  constructor(stream: ServedRequest) {
    super(stream, { allowHalfOpen: false, emitClose: false });
    this.#stream = stream;
    stream.onData = (bytes, start, end) => {
      this.bytesRead += end - start;
      this.touch();
      if (!this.push(Buffer.from(bytes.subarray(start, end)))) stream.pause();
    };
    stream.onEnd = () => {
      this.#hasPeerEnded = true;
      this.push(null);
      // As on TCP, a socket that nobody reads still learns of its end.
      this.read(0);
    };
    stream.onDrain = () => this.#proceed();
    stream.onClose = (error) => {
      // After an orderly end, the last bytes may still wait here for their reader.
      if (error || !this.#hasPeerEnded) this.destroy();
      else this.#proceed();
    };
  }

  override _read(): void {
    this.#stream.resume();
  }

  override _writev(writes: { chunk: Buffer }[], next: () => void): void {
    const stream = this.#stream;
    // A copy, since a writer may reuse its buffer once it is called back.
    let bytes: Buffer = Buffer.concat(writes.map(({ chunk }) => chunk));
    this.bytesWritten += bytes.length;
    this.touch();
    try {
      if (!stream.responded) bytes = this.#takeHead(bytes);
    } catch (error) {
      stream.fault(toError(error));
    }
    if (bytes.length === 0 || stream.write(bytes) || stream.closed) next();
    else this.#next = next;
  }

  override _final(done: () => void): void {
    if (this.#stream.responded) this.#stream.end();
    else this.destroy();
    // A refused client has nothing more to say, and must not keep the stream by not ending it.
    if (this.#isRefused) this.#stream.stopReading();
    done();
  }

  /** A refusal is often followed by `destroy` at once, and TCP would still deliver it. */
  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    const stream = this.#stream;
    if (this.#isRefused || (stream.responded && this.writableFinished)) {
      stream.end();
      stream.stopReading();
    } else stream.abort(error ?? undefined);
    this.#proceed();
    done(error);
    process.nextTick(() => this.emit('close', Boolean(error)));
  }

  /** Sends the response's header once it is whole, and returns the bytes that follow it. */
  #takeHead(bytes: Buffer): Buffer {
    const head = (this.#head = Buffer.concat([this.#head, bytes]));
    const end = head.indexOf(HEAD_END);
    if (end < 0) return Buffer.alloc(0);
    const text = head.toString('latin1', 0, end + HEAD_END.length);
    this.#head = Buffer.alloc(0);
    if (!/^HTTP\/1\.[01] \d{3}/.test(text))
      throw invalidArgument('an upgrade listener must first write an HTTP/1.1 response');
    const status = statusIn(text);
    const fields = fieldsIn(text, text.indexOf('\n') + 1);
    delete fields['sec-websocket-accept'];
    delete fields['content-length'];
    // Here any 2xx accepts, but the listener that wrote one has not switched protocols.
    this.#stream.respond(status === 101 ? 200 : status >= 200 && status < 300 ? 501 : status, fields);
    const rest = head.subarray(text.length);
    if (!this.#stream.responded) return this.#takeHead(rest);
    this.#isRefused = status !== 101;
    return rest;
  }

  #proceed(): void {
    const next = this.#next;
    this.#next = undefined;
    next?.();
  }
}
