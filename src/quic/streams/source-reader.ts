/** A ReadableStream over the callback interface, with back-pressure. */
import { AsyncResource } from 'node:async_hooks';
import type { ByteSource } from '../api.ts';
import { ByteQueue, CHUNK_SIZE } from './byte-queue.ts';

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
  /** That of the first read. Through `pipeTo`, a chunk runs the reader's code at once. */
  #context: AsyncResource | undefined = undefined;
  #limit = UNREAD_QUEUE_LIMIT;
  #readWaiting = false;
  #finished = false;
  /** Closes or fails the stream, once the queue has been read. Set when the source has no more. */
  #conclude: (() => void) | undefined;
  /** Bytes received since the source last kept a read waiting for too long. */
  #streak = 0;
  #patience: NodeJS.Timeout | undefined = undefined;
  #neglect: NodeJS.Timeout | undefined = undefined;

  constructor(source: ByteSource, onCancel: (reason: unknown) => void) {
    this.#source = source;
    source.onData = (bytes, start, end) => this.#gather(bytes, start, end);
    source.onEnd = () => this.#end();
    this.stream = new ReadableStream({
      type: 'bytes',
      start: (controller) => void (this.#controller = controller),
      // With no high-water mark, this means that a read is waiting.
      pull: () => {
        this.#context ??= new AsyncResource('RingstackReader');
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
    if (!this.#finished && !this.#conclude) this.abort(reason);
  }

  /** Like `fail`, but the reader first gets what has been received. */
  failAfterQueue(reason: unknown): void {
    if (!this.#finished && !this.#conclude) this.#afterQueue(() => this.abort(reason));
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

  /** Calls back if, with more to come, bytes lie here and none is read for `ms`. */
  whenNeglected(ms: number, onNeglected: () => void): void {
    if (this.#finished) return;
    this.#neglect = setTimeout(() => {
      if (this.#conclude) return;
      if (this.#queue.length > 0 && !this.#readWaiting) onNeglected();
      else this.#neglect?.refresh();
    }, ms).unref();
  }

  /** Answers the read that is waiting. One that brought its own buffer costs no allocation. */
  flush(): void {
    gathering.delete(this);
    if (this.#queue.length === 0 || !this.#readWaiting) return;
    this.#readWaiting = false;
    this.#neglect?.refresh();
    const request = this.#controller.byobRequest;
    if (request) request.respond(this.#queue.moveInto(request.view as Uint8Array));
    else this.#enqueue();
    this.#source.setUnread?.(this.#queue.length);
  }

  #enqueue(): void {
    this.#inContext(() => this.#controller.enqueue(this.#queue.takeChunk()));
  }

  #inContext(step: () => void): void {
    if (this.#context) this.#context.runInAsyncScope(step);
    else step();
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
      while (this.#queue.length > 0) this.#enqueue();
    }
    this.#afterQueue(() => this.#close());
  }

  #afterQueue(conclude: () => void): void {
    if (this.#queue.length === 0) return conclude();
    this.#conclude = conclude;
    this.flush();
  }

  #close(): void {
    this.#finish();
    try {
      this.#inContext(() => this.#controller.close());
      this.#controller.byobRequest?.respond(0);
    } catch {
      // A reader's multi-byte element was cut short. The stream has told it so.
    }
  }

  #finish(): void {
    this.#finished = true;
    clearTimeout(this.#patience);
    clearTimeout(this.#neglect);
    this.#queue.clear();
    this.#source.setUnread?.(0);
  }
}
