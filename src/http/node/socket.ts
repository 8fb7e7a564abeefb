/** What a node:http listener has as `req.socket`. It stands for one request, and carries only its bodies. */
import { Duplex } from 'node:stream';
import type { OutgoingHeaders, ServerStream } from '../../http3/api.ts';
import { ignore } from '../../common/runtime.ts';

const HIGH_WATER = 64 << 10;
/** The end of a body is worth lending, and not copying, from this size. */
const MIN_LENT_BYTES = 32 << 10;

export class RequestSocket extends Duplex {
  readonly encrypted = true;
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly remoteFamily: string;
  readonly alpnProtocol: string;
  readonly authorized: boolean;
  timeout: number | undefined;
  /** False if the stream ends with the response's header. */
  carriesBody = true;

  readonly #stream: ServerStream;
  #timer: NodeJS.Timeout | undefined;
  /** Asks for the next write. */
  #next: (() => void) | undefined;
  #trailers: OutgoingHeaders | undefined;
  #hasWholeBody = false;
  #streamEnded = false;

  constructor(stream: ServerStream) {
    super({ highWaterMark: HIGH_WATER, autoDestroy: false });
    const { address, port, family } = stream.remote;
    this.remoteAddress = address;
    this.remotePort = port;
    this.remoteFamily = family;
    this.alpnProtocol = stream.protocol;
    this.authorized = stream.authorized;
    this.#stream = stream;
    stream.onDrain = () => this.#proceed();
    this.on('error', ignore);
  }

  /** The response's last chunk has been written here. */
  endBody(trailers: OutgoingHeaders | undefined): void {
    this.#trailers = trailers;
    this.#hasWholeBody = true;
    // At once if it can, so that the end shares a packet with the body.
    if (this.writableLength === 0) this.#endStream();
    else this.end();
  }

  /** Puts off the timeout. */
  touch(): void {
    this.#timer?.refresh();
  }

  setTimeout(ms: number, onTimeout?: () => void): this {
    clearTimeout(this.#timer);
    this.timeout = ms;
    this.#timer = ms > 0 && !this.destroyed ? setTimeout(() => this.emit('timeout'), ms).unref() : undefined;
    if (onTimeout) this[ms > 0 ? 'once' : 'off']('timeout', onTimeout);
    return this;
  }

  getPeerX509Certificate(): ServerStream['peerCertificate'] {
    return this.#stream.peerCertificate;
  }

  getPeerCertificate(): object {
    return this.#stream.peerCertificate?.toLegacyObject() ?? {};
  }

  // These tune a connection, which one request does not own.
  setNoDelay(): this {
    return this;
  }

  setKeepAlive(): this {
    return this;
  }

  ref(): this {
    return this;
  }

  unref(): this {
    return this;
  }

  destroySoon(): void {
    this.end();
  }

  /** `IncomingMessage` calls this when it wants more. */
  override resume(): this {
    this.#stream.resume();
    return this;
  }

  override _read(): void {}

  override _writev(writes: { chunk: Buffer }[], next: () => void): void {
    const chunks = writes.map(({ chunk }) => chunk).filter(({ length }) => length > 0);
    const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    if (length === 0 || !this.carriesBody) return next();
    this.touch();
    if (length < MIN_LENT_BYTES) return this.#sendCopy(chunks, length, next);
    // `end` writes before it says that it is the end.
    process.nextTick(() => {
      if (this.#hasWholeBody && this.writableLength === length) this.#lendLast(chunks, next);
      else this.#sendCopy(chunks, length, next);
    });
  }

  override _final(done: () => void): void {
    if (this.#hasWholeBody) this.#endStream();
    else this.destroy();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearTimeout(this.#timer);
    // As on TCP, a response that has been handed over whole is still delivered.
    if (!this.#streamEnded) this.#stream.abort(error ?? undefined);
    else if (!this.#stream.closed) this.#stream.stopReading();
    this.#proceed();
    done(error);
  }

  /** A writer may reuse its buffer once it is called back, and must not wait a round trip for that. */
  #sendCopy(chunks: Buffer[], length: number, next: () => void): void {
    if (this.#stream.write(Buffer.concat(chunks, length)) || this.#stream.closed) next();
    else this.#next = next;
  }

  #lendLast(chunks: Buffer[], next: () => void): void {
    for (const [index, chunk] of chunks.entries())
      this.#stream.write(chunk, index === chunks.length - 1 ? () => process.nextTick(next) : undefined);
    this.#endStream();
  }

  #endStream(): void {
    if (this.#streamEnded || this.destroyed) return;
    this.#streamEnded = true;
    this.#stream.end(this.#trailers);
  }

  #proceed(): void {
    const next = this.#next;
    this.#next = undefined;
    this.touch();
    next?.();
  }
}
