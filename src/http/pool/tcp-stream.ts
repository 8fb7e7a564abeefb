/** A request of node:http or node:http2 behind the stream interface, under the rules that HTTP/3's requests have. */
import type { Readable, Writable } from 'node:stream';
import { toError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import type { ClientStream } from '../../http3/api.ts';
import { aborted, headersTooLarge, notBytes, stalled, wrongBodyLength } from '../../http3/errors.ts';
import { isConnectionSpecific, parseResponse, sectionSize, UNKNOWN_LENGTH } from '../../http3/wire/fields.ts';

/** Node is given one piece at a time, so that a slow upload shows its progress. */
const PIECE_BYTES = 64 << 10;

interface Limits {
  readonly maxHeaderSize: number;
  readonly responseTimeoutMs: number;
}

/** It has what `fetch` and `get` use, which leaves out trailers and `onReleased`. */
export class TcpStream implements ClientStream {
  onResponse: ClientStream['onResponse'] = ignore;
  onInformational: ClientStream['onInformational'] = ignore;
  onData: ClientStream['onData'] = ignore;
  onTrailers = ignore;
  onEnd = ignore;
  onDrain = ignore;
  onStopSending = ignore;
  onClose: ClientStream['onClose'] = ignore;
  closed = false;
  timedOut = false;

  readonly #maxHeaderSize: number;
  readonly #onChange: () => void;
  readonly #timer: NodeJS.Timeout;
  readonly #pieces: Uint8Array[] = [];
  #request: Writable | undefined;
  #response: Readable | undefined;
  #cancel = ignore;
  #isWhole = (): boolean => false;
  /** What is left of our content-length. */
  #toSend: number;
  #writing = false;
  #ended = false;
  #paused = false;
  #received = false;

  /** `onChange` is called when `waiting` or `closed` may have changed. */
  constructor(contentLength: number, { maxHeaderSize, responseTimeoutMs }: Limits, onChange: () => void) {
    this.#toSend = contentLength;
    this.#maxHeaderSize = maxHeaderSize;
    this.#onChange = onChange;
    // Whatever makes it the server's turn starts the timer again.
    this.#timer = setTimeout(() => {
      this.timedOut = !this.#paused && (this.#ended || this.#writing);
      if (this.timedOut) this.abort(stalled(responseTimeoutMs));
    }, responseTimeoutMs).unref();
  }

  /** For the network, and not for its reader. */
  get waiting(): boolean {
    return !(this.#paused && this.#ended && !this.#writing);
  }

  get answered(): boolean {
    return this.#response !== undefined;
  }

  /** To be asked before `attach`. */
  get hasBody(): boolean {
    return !this.#ended || this.#pieces.length > 0;
  }

  /** `explain` says why `request` has closed before the response was whole. */
  attach(request: Writable, cancel: () => void, explain: (error?: NodeJS.ErrnoException) => Error): void {
    this.#request = request;
    this.#cancel = cancel;
    const settle = (error?: Error): void =>
      this.guard(() => {
        if (!this.#isWhole()) throw explain(error);
        // What Node still holds for a paused reader would go with the connection.
        const response = this.#response!.removeAllListeners('data');
        for (let chunk; (chunk = response.read() as Buffer | null);) this.#deliver(chunk);
        this.#handleEnd();
        this.#close();
      });
    request.on('error', settle).on('close', () => settle());
    this.#flush();
  }

  /** Only the final head has a `body`. `isWhole` says whether all of that has arrived. */
  handleHead(status: number, raw: string[], body?: Readable, isWhole = this.#isWhole): void {
    this.guard(() => {
      const lines = [':status', String(status)];
      for (let at = 0; at < raw.length; at += 2) {
        const name = raw[at].toLowerCase();
        if (name !== ':status' && !isConnectionSpecific(name, raw[at + 1])) lines.push(name, raw[at + 1]);
      }
      if (sectionSize(lines) > this.#maxHeaderSize) throw headersTooLarge(this.#maxHeaderSize);
      const { headers } = parseResponse(lines);
      this.#timer.refresh();
      if (!body) return this.onInformational(status, headers);
      this.#response = body;
      this.#isWhole = isWhole;
      body.on('data', (chunk: Buffer) => this.#deliver(chunk));
      body.on('end', () => (isWhole() ? this.#handleEnd() : body.destroy()));
      this.onResponse(status, headers);
    });
  }

  write(chunk: Uint8Array): boolean {
    if (!(chunk instanceof Uint8Array)) throw notBytes();
    if (this.#toSend !== UNKNOWN_LENGTH) {
      if (chunk.length > this.#toSend) this.abort(wrongBodyLength('longer'));
      else this.#toSend -= chunk.length;
    }
    if (this.closed) return false;
    for (let at = 0; at < chunk.length; at += PIECE_BYTES)
      this.#pieces.push(chunk.subarray(at, at + PIECE_BYTES));
    this.#flush();
    return this.#pieces.length === 0;
  }

  end(): void {
    if (this.#toSend > 0) return this.abort(wrongBodyLength('shorter'));
    this.#ended = true;
    this.#flush();
  }

  pause(): void {
    this.#paused = true;
    this.#response?.pause();
    if (!this.closed) this.#onChange();
  }

  resume(): void {
    if (!this.#paused || this.closed) return;
    this.#paused = false;
    this.#timer.refresh();
    this.#response?.resume();
    this.#onChange();
  }

  abort(reason: Error = aborted()): void {
    if (this.closed) return;
    this.#cancel();
    this.#close(reason);
  }

  /** An exception fails the request, and never unwinds through Node. */
  guard(step: () => void): void {
    try {
      if (!this.closed) step();
    } catch (error) {
      this.abort(toError(error));
    }
  }

  /** It goes by callbacks, since node:http emits no `drain` once the response is complete. */
  #flush(): void {
    if (!this.#request || this.#writing || this.closed) return;
    this.#timer.refresh();
    const piece = this.#pieces.shift();
    if (piece) {
      this.#writing = true;
      this.#request.write(piece, (error) => {
        if (error) return;
        this.#writing = false;
        this.#flush();
        if (this.#pieces.length === 0 && !this.#ended) this.guard(() => this.onDrain());
      });
    } else if (this.#ended) {
      this.#request.end();
      this.#onChange();
    }
  }

  #deliver(chunk: Buffer): void {
    this.guard(() => {
      this.#timer.refresh();
      this.onData(chunk, 0, chunk.length);
    });
  }

  #handleEnd(): void {
    if (this.#received) return;
    this.#received = true;
    this.guard(() => this.onEnd());
  }

  #close(error?: Error): void {
    if (this.closed) return;
    this.closed = true;
    this.#pieces.length = 0;
    clearTimeout(this.#timer);
    this.#onChange();
    this.onClose(error);
  }
}
