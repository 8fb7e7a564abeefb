/** A session's `datagrams`. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { BufferSource, WebTransportDatagramDuplexStream, WebTransportDatagramStats } from '../api.ts';
import { toBytes } from './buffer-source.ts';

/** QUIC does not say when its queue of datagrams has room again. */
const RETRY_MS = 2;

export interface DatagramPath {
  /** Resolves once the session is open, or never will be. */
  readonly settled: Promise<unknown>;
  maxSize(): number;
  /** False if the connection's queue is full. */
  send(payload: Uint8Array): boolean;
}

export class Datagrams implements WebTransportDatagramDuplexStream {
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable: WritableStream<BufferSource>;
  readonly stats: WebTransportDatagramStats = {
    droppedIncoming: 0,
    expiredIncoming: 0,
    droppedOutgoing: 0,
    expiredOutgoing: 0,
  };

  readonly #path: DatagramPath;
  readonly #isByteStream: boolean;
  readonly #unread: { payload: Uint8Array; at: number }[] = [];
  readonly #writers = new Set<WritableStreamDefaultController>();
  #controller!: ReadableStreamDefaultController<Uint8Array> | ReadableByteStreamController;
  #isWanted = false;
  #isReading = true;
  #error: Error | undefined;
  #incomingHighWaterMark = 256;
  #outgoingHighWaterMark = 1;
  #incomingMaxAge: number | null = null;
  #outgoingMaxAge: number | null = null;

  constructor(path: DatagramPath, type?: 'bytes') {
    this.#path = path;
    this.#isByteStream = type === 'bytes';
    this.writable = this.createWritable();
    this.readable = new ReadableStream<Uint8Array>(
      {
        type: type as undefined,
        start: (controller) => void (this.#controller = controller),
        pull: () => {
          this.#isWanted = true;
          this.#deliver();
        },
        cancel: () => this.#stopReading(),
      },
      { highWaterMark: 0 },
    );
  }

  get maxDatagramSize(): number {
    return this.#path.maxSize();
  }

  get incomingHighWaterMark(): number {
    return this.#incomingHighWaterMark;
  }
  set incomingHighWaterMark(count: number) {
    this.#incomingHighWaterMark = Math.max(1, notNegative('incomingHighWaterMark', count));
  }

  get outgoingHighWaterMark(): number {
    return this.#outgoingHighWaterMark;
  }
  set outgoingHighWaterMark(count: number) {
    this.#outgoingHighWaterMark = Math.max(1, notNegative('outgoingHighWaterMark', count));
  }

  get incomingMaxAge(): number | null {
    return this.#incomingMaxAge;
  }
  set incomingMaxAge(ms: number | null) {
    this.#incomingMaxAge = notNegative('incomingMaxAge', ms ?? 0) || null;
  }

  get outgoingMaxAge(): number | null {
    return this.#outgoingMaxAge;
  }
  set outgoingMaxAge(ms: number | null) {
    this.#outgoingMaxAge = notNegative('outgoingMaxAge', ms ?? 0) || null;
  }

  createWritable(): WritableStream<BufferSource> {
    if (this.#error) throw new DOMException('the session has ended', 'InvalidStateError');
    const writtenAt: number[] = [];
    let own: WritableStreamDefaultController;
    const forget = (): void => void this.#writers.delete(own);
    return new WritableStream<BufferSource>(
      {
        start: (controller) => void this.#writers.add((own = controller)),
        write: (chunk) => this.#send(toBytes(chunk), writtenAt.shift()!),
        close: forget,
        abort: forget,
      },
      // Only `size` is called at the moment of a write, and a stream's own mark cannot be changed.
      { highWaterMark: 1, size: () => (writtenAt.push(performance.now()), 1 / this.#outgoingHighWaterMark) },
    );
  }

  receive(payload: Uint8Array): void {
    // A byte stream has no way to show an empty datagram.
    if (!this.#isReading || (this.#isByteStream && payload.length === 0))
      return void this.stats.droppedIncoming++;
    // A copy, so that its `buffer` is the datagram and nothing else.
    this.#unread.push({ payload: new Uint8Array(payload), at: performance.now() });
    this.#deliver();
    for (; this.#unread.length > this.#incomingHighWaterMark; this.stats.droppedIncoming++)
      this.#unread.shift();
  }

  /** After an orderly close, what has arrived can still be read. */
  end(error: Error, isOrderly: boolean): void {
    this.#error = error;
    for (const writer of this.#writers) writer.error(error);
    if (!this.#isReading) return;
    if (isOrderly) {
      while (this.#unread.length > 0) this.#enqueueNext();
      this.#controller.close();
      (this.#controller as ReadableByteStreamController).byobRequest?.respond(0);
    } else this.#controller.error(error);
    this.#stopReading();
  }

  #deliver(): void {
    while (this.#isWanted && this.#unread.length > 0) this.#enqueueNext();
  }

  #enqueueNext(): void {
    const { payload, at } = this.#unread.shift()!;
    if (isOlder(at, this.#incomingMaxAge)) return void this.stats.expiredIncoming++;
    this.#isWanted = false;
    this.#controller.enqueue(payload);
  }

  #stopReading(): void {
    this.#isReading = false;
    this.#unread.length = 0;
  }

  async #send(payload: Uint8Array, at: number): Promise<void> {
    await this.#path.settled;
    while (!this.#error) {
      if (isOlder(at, this.#outgoingMaxAge)) return void this.stats.expiredOutgoing++;
      const room = this.#path.maxSize();
      if (room === 0 || payload.length > room) return void this.stats.droppedOutgoing++;
      if (this.#path.send(payload)) return;
      await sleep(RETRY_MS);
    }
    throw this.#error;
  }
}

function isOlder(at: number, maxAge: number | null): boolean {
  return maxAge !== null && performance.now() - at > maxAge;
}

function notNegative(name: string, value: number): number {
  if (value >= 0) return Number(value);
  throw new RangeError(`${name} must be a number of at least 0, not ${value}`);
}
