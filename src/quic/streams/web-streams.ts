/** Web streams over the callback interface, with back-pressure in both directions. */
import { toError } from '../../common/errors.ts';
import type { ByteSink, ByteSource, QuicStream } from '../api.ts';
import { ByteQueue, CHUNK_SIZE } from './byte-queue.ts';
import { QuicError } from '../errors.ts';
import { Stream } from './stream.ts';

/** How much may wait for a reader. Before the first read, only enough to let a short message finish. */
const QUEUE_LIMIT = 2 << 20;
const UNREAD_QUEUE_LIMIT = 64 << 10;
/** After this much at speed, a read waits for a whole chunk, which needs no second copy; but only so long. */
const BULK_BYTES = 1 << 20;
const BULK_PATIENCE_MS = 2;

/** Readers with a read waiting, which gets what has been gathered by the end of this turn of the event loop. */
const gathering = new Set<SourceReader>();
let flushScheduled = false;

function flushLater(reader: SourceReader): void {
  gathering.add(reader);
  if (flushScheduled) return;
  flushScheduled = true;
  setImmediate(() => {
    flushScheduled = false;
    for (const each of gathering) each.flush();
  });
}

/** Takes over the source's `onData` and `onEnd`. The source knows no errors, so its owner calls `fail`. */
export class SourceReader {
  readonly stream: ReadableStream<Uint8Array>;
  readonly #source: ByteSource;
  readonly #queue = new ByteQueue();
  #controller!: ReadableByteStreamController;
  #limit = UNREAD_QUEUE_LIMIT;
  #readWaiting = false;
  #finished = false;
  /** Closes or fails the stream, once the queue has been read. Set when the source has no more. */
  #conclude: (() => void) | undefined;
  /** Bytes received since the source last kept a read waiting for too long. */
  #streak = 0;
  #patience: NodeJS.Timeout | undefined = undefined;

  constructor(source: ByteSource, onCancel: (reason: unknown) => void) {
    this.#source = source;
    source.onData = (bytes, start, end) => this.#gather(bytes, start, end);
    source.onEnd = () => this.#end();
    this.stream = new ReadableStream({
      type: 'bytes',
      start: (controller) => void (this.#controller = controller),
      // With no high-water mark, this means that a read is waiting.
      pull: () => {
        this.#readWaiting = true;
        if (this.#conclude) return this.#queue.length > 0 ? this.flush() : this.#conclude();
        this.#limit = QUEUE_LIMIT;
        if (this.#queue.length >= this.#worthReading()) return this.flush();
        if (this.#queue.length > 0) this.#bePatient();
        source.resume();
      },
      cancel: (reason) => {
        this.#finish();
        onCancel(reason);
      },
    });
  }

  /** Does nothing once everything has been received. */
  fail(reason: unknown): void {
    if (!this.#finished && !this.#conclude) this.#error(reason);
  }

  /** Like `fail`, but the reader first gets what has been received. */
  failAfterQueue(reason: unknown): void {
    if (!this.#finished && !this.#conclude) this.#afterQueue(() => this.#error(reason));
  }

  /** Takes all that the source holds, before that is lost. */
  takeRest(): void {
    this.#limit = Infinity;
    this.#source.resume();
  }

  /** Unlike `fail`, this also drops a whole message that is still unread. */
  abort(reason: unknown): void {
    this.#finish();
    this.#controller.error(reason);
  }

  /** Answers the read that is waiting. One that brought its own buffer costs no allocation. */
  flush(): void {
    gathering.delete(this);
    if (this.#queue.length === 0 || !this.#readWaiting) return;
    this.#readWaiting = false;
    const request = this.#controller.byobRequest;
    if (request) request.respond(this.#queue.moveInto(request.view as Uint8Array));
    else this.#controller.enqueue(this.#queue.takeChunk());
    this.#source.setUnread?.(this.#queue.length);
  }

  #gather(bytes: Uint8Array, start: number, end: number): void {
    if (this.#finished) return;
    const before = this.#queue.length;
    const worthReading = this.#worthReading();
    this.#queue.push(bytes, start, end);
    this.#source.setUnread?.(this.#queue.length);
    this.#streak += end - start;
    if (this.#queue.length > this.#limit) this.#source.pause();
    if (!this.#readWaiting || before >= worthReading) return;
    if (this.#queue.length >= worthReading) flushLater(this);
    else if (before === 0) this.#bePatient();
  }

  #worthReading(): number {
    return this.#streak < BULK_BYTES ? 1 : CHUNK_SIZE;
  }

  #bePatient(): void {
    if (this.#patience) return void this.#patience.refresh();
    this.#patience = setTimeout(() => {
      this.#streak = 0;
      this.flush();
    }, BULK_PATIENCE_MS);
  }

  #end(): void {
    if (this.#finished) return;
    // A short message may never be read, and must not hold a chunk of the pool, or the peer's credit.
    if (this.#queue.length <= UNREAD_QUEUE_LIMIT) {
      while (this.#queue.length > 0) this.#controller.enqueue(this.#queue.takeChunk());
    }
    this.#afterQueue(() => this.#close());
  }

  #afterQueue(conclude: () => void): void {
    if (this.#queue.length === 0) return conclude();
    this.#conclude = conclude;
    this.flush();
  }

  #error(reason: unknown): void {
    this.#finish();
    this.#controller.error(reason);
  }

  #close(): void {
    this.#finish();
    try {
      this.#controller.close();
      this.#controller.byobRequest?.respond(0);
    } catch {
      // A reader's multi-byte element was cut short. The stream has told it so.
    }
  }

  #finish(): void {
    this.#finished = true;
    clearTimeout(this.#patience);
    this.#queue.clear();
    this.#source.setUnread?.(0);
  }
}

/** Takes over the sink's `onDrain`. Its owner calls `fail` when the sink can take no more. */
export class SinkWriter {
  readonly #sink: ByteSink;
  #wake: (() => void) | undefined;
  #onFailure: ((error: Error) => void) | undefined;
  #error: Error | undefined;

  constructor(sink: ByteSink) {
    this.#sink = sink;
    sink.onDrain = () => this.#wake?.();
  }

  fail(error: Error): void {
    if (this.#error) return;
    this.#error = error;
    this.#onFailure?.(error);
    this.#wake?.();
  }

  /**
   * Writes all of `body`, whose chunks are not copied, and ends the sink. If the sink fails, `body` is
   * cancelled and this resolves. It rejects only for a fault of the body. Strings go as UTF-8.
   */
  async pour(body: ReadableStream<Uint8Array | string>): Promise<void> {
    const reader = body.getReader();
    const cancel = (error: Error): void => void reader.cancel(error).catch(() => {});
    if (this.#error) return cancel(this.#error);
    this.#onFailure = cancel;
    try {
      for (let next = await reader.read(); !this.#error; next = await reader.read()) {
        if (next.done) return this.#sink.end();
        const chunk = typeof next.value === 'string' ? Buffer.from(next.value) : checked(next.value);
        if (!this.#sink.write(chunk)) await this.#drained();
      }
    } catch (error) {
      cancel(toError(error));
      throw error;
    }
  }

  /** Chunks are copied, so a writer may reuse its buffer. */
  toWritable(onAbort: () => void): WritableStream<Uint8Array> {
    return new WritableStream({
      start: (controller) => {
        this.#onFailure = (error) => controller.error(error);
        // `abort` itself would wait for a write that is waiting for the peer.
        const { signal } = controller as typeof controller & { signal: AbortSignal };
        signal.addEventListener('abort', () => {
          onAbort();
          this.#wake?.();
        });
      },
      write: async (chunk) => {
        try {
          if (!this.#sink.write(Buffer.from(checked(chunk)))) await this.#drained();
        } catch (error) {
          onAbort();
          throw error;
        }
        if (this.#error) throw this.#error;
      },
      close: () => this.#sink.end(),
    });
  }

  #drained(): Promise<void> | undefined {
    return this.#error ? undefined : new Promise((resolve) => (this.#wake = resolve));
  }
}

function checked(chunk: unknown): Uint8Array {
  if (chunk instanceof Uint8Array) return chunk;
  throw new TypeError(`a chunk must be a Uint8Array, not ${typeof chunk}`);
}

export interface WebStreams {
  /** Cancelling it sends STOP_SENDING. */
  readonly readable: ReadableStream<Uint8Array>;
  /** Closing it queues the end of the stream, and aborting it sends RESET_STREAM. */
  readonly writable: WritableStream<Uint8Array>;
  /** Resolves once both halves have finished and the peer has acknowledged ours: it is then safe to close. */
  readonly closed: Promise<void>;
}

/** Wraps a QUIC stream, and takes over all its handlers. Of a unidirectional stream, use the half it has. */
export function toWebStreams(stream: QuicStream): WebStreams {
  const reader = new SourceReader(stream, () => stream.stopSending(0));
  const writer = new SinkWriter(stream);
  let isAborted = false;
  let isConnectionLost = false;
  const writable = writer.toWritable(() => {
    isAborted = true;
    stream.reset(0);
  });
  const abandoned = (what: string, errorCode: number): QuicError =>
    new QuicError(
      'ERR_QUIC_STREAM_RESET',
      `the peer ${what} the stream, with code ${errorCode}`,
      errorCode,
      true,
    );

  stream.onReset = (errorCode) => reader.fail(abandoned('reset', errorCode));
  stream.onStopSending = (errorCode) => writer.fail(abandoned('stopped reading', errorCode));
  const closed = new Promise<void>((resolve, reject) => {
    stream.onClose = (error) => {
      const reason = error ?? new QuicError('ERR_QUIC_CLOSED', 'the stream is closed');
      if (isConnectionLost) reader.failAfterQueue(reason);
      else reader.fail(reason);
      writer.fail(reason);
      if (error) reject(error);
      else resolve();
    };
  });
  // Both halves report the error too, so awaiting this is optional.
  closed.catch(() => {});
  if (stream instanceof Stream) {
    stream.watch({
      onResetByUs() {
        if (!isAborted)
          writer.fail(new QuicError('ERR_QUIC_STREAM_RESET', 'reset() was called on the stream'));
      },
      onStoppedByUs: () =>
        reader.fail(new QuicError('ERR_QUIC_STREAM_RESET', 'stopSending() was called on the stream')),
      onConnectionLost() {
        isConnectionLost = true;
        reader.takeRest();
      },
    });
  }
  return { readable: reader.stream, writable, closed };
}
