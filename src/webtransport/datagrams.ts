/** A session's `datagrams`. The steps are those of the W3C's writeDatagrams, pullDatagrams and their kin. */
import { Deferred } from '../common/runtime.ts';
import type { BufferSource, WebTransportDatagramDuplexStream, WebTransportDatagramStats } from './api.ts';
import type { Session } from './session.ts';
import { toBytes, withOwnWriter } from './streams.ts';
import { datagramOverhead, emitDatagram } from './wire.ts';

/** QUIC does not say when its queue of datagrams has room again. */
const RETRY_MS = 2;
/** What fits any path, for a session that has none yet. */
const LEAST_DATAGRAM_SIZE = 1024;

interface Datagram {
  readonly payload: Uint8Array;
  readonly queuedAt: number;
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

  readonly #session: Session;
  readonly #isByteStream: boolean;
  readonly #unread: Datagram[] = [];
  readonly #unsent: (Datagram & { readonly left: Deferred })[] = [];
  readonly #writers = new Set<WritableStreamDefaultController>();
  /** Undefined once `readable` takes no more. */
  #reader: ReadableByteStreamController | undefined;
  #isWanted = false;
  #retry: NodeJS.Timeout | undefined;
  #maxUnread = 256;
  #maxUnsent = 1;
  #incomingMaxAge: number | null = null;
  #outgoingMaxAge: number | null = null;

  constructor(session: Session, type?: 'bytes') {
    this.#session = session;
    this.#isByteStream = type === 'bytes';
    this.writable = this.createWritable();
    this.readable = new ReadableStream(
      {
        type: type as 'bytes',
        start: (controller) => void (this.#reader = controller),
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
    const { connection, id } = this.#session;
    return connection ? Math.max(0, connection.maxDatagramSize - datagramOverhead(id)) : LEAST_DATAGRAM_SIZE;
  }

  get incomingMaxBufferedDatagrams(): number {
    return this.#maxUnread;
  }
  set incomingMaxBufferedDatagrams(count: number) {
    this.#maxUnread = Math.max(1, count >>> 0);
  }

  get outgoingMaxBufferedDatagrams(): number {
    return this.#maxUnsent;
  }
  set outgoingMaxBufferedDatagrams(count: number) {
    this.#maxUnsent = Math.max(1, count >>> 0);
  }

  get incomingHighWaterMark(): number {
    return this.#maxUnread;
  }
  set incomingHighWaterMark(count: number) {
    this.#maxUnread = Math.max(1, notNegative('incomingHighWaterMark', count));
  }

  get outgoingHighWaterMark(): number {
    return this.#maxUnsent;
  }
  set outgoingHighWaterMark(count: number) {
    this.#maxUnsent = Math.max(1, notNegative('outgoingHighWaterMark', count));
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
    this.flush();
  }

  createWritable(): WritableStream<BufferSource> {
    if (this.#session.state === 'ended') throw new DOMException('the session has ended', 'InvalidStateError');
    let unsent = 0;
    let own: WritableStreamDefaultController;
    const forget = (): void => void this.#writers.delete(own);
    const write = (chunk: BufferSource): Promise<void> | undefined => {
      const left = new Deferred();
      this.#unsent.push({ payload: toBytes(chunk).slice(), queuedAt: performance.now(), left });
      this.flush();
      if (this.#unsent.length === 0) return undefined;
      const uncount = (): number => unsent--;
      left.promise.then(uncount, uncount);
      return ++unsent < this.#maxUnsent ? undefined : left.promise;
    };
    const start = (controller: typeof own): void => void this.#writers.add((own = controller));
    return withOwnWriter(new WritableStream({ start, write, close: forget, abort: forget }));
  }

  /** Sends what can leave, and drops what is too old or too large. */
  flush(): void {
    while (this.#unsent.length > 0 && this.#sendOrDrop(this.#unsent[0])) this.#unsent.shift()!.left.resolve();
    clearTimeout(this.#retry);
    const canProgress = this.#session.state === 'open' || this.#outgoingMaxAge !== null;
    if (this.#unsent.length > 0 && canProgress) this.#retry = setTimeout(() => this.flush(), RETRY_MS);
  }

  receive(payload: Uint8Array): void {
    // A byte stream has no way to show an empty datagram.
    if (!this.#reader || (this.#isByteStream && payload.length === 0))
      return void this.stats.droppedIncoming++;
    // A copy, so that its `buffer` is the datagram and nothing else.
    this.#unread.push({ payload: new Uint8Array(payload), queuedAt: performance.now() });
    this.#deliver();
  }

  /** After an orderly close, what has arrived can still be read. */
  end(error: Error, isOrderly: boolean): void {
    for (const writer of this.#writers) writer.error(error);
    for (const { left } of this.#unsent.splice(0)) left.reject(error);
    if (isOrderly) this.#deliver();
    else this.#stopReading(error);
  }

  /** False if the datagram has to wait. */
  #sendOrDrop(datagram: Datagram): boolean {
    const { connection, id, isOpen } = this.#session;
    const room = this.maxDatagramSize;
    if (isOlder(datagram, this.#outgoingMaxAge)) this.stats.expiredOutgoing++;
    else if (!isOpen) return false;
    else if (room === 0 || datagram.payload.length > room) this.stats.droppedOutgoing++;
    else return connection!.sendDatagram(emitDatagram(id, datagram.payload));
    return true;
  }

  #deliver(): void {
    const unread = this.#unread;
    for (; unread.length > this.#maxUnread; unread.shift()) this.stats.droppedIncoming++;
    for (; unread.length > 0 && isOlder(unread[0], this.#incomingMaxAge); unread.shift())
      this.stats.expiredIncoming++;
    if (this.#isWanted && unread.length > 0) this.#answerRead(unread.shift()!.payload);
    if (this.#session.state === 'ended' && unread.length === 0) closeReadable(this.#reader);
  }

  #answerRead(payload: Uint8Array): void {
    this.#isWanted = false;
    const room = this.#reader!.byobRequest?.view?.byteLength ?? Infinity;
    if (payload.length <= room) return this.#reader!.enqueue(payload);
    this.#stopReading(new RangeError(`a datagram of ${payload.length} bytes does not fit a view of ${room}`));
  }

  #stopReading(error?: Error): void {
    if (error) this.#reader?.error(error);
    this.#reader = undefined;
    this.#unread.length = 0;
  }
}

function closeReadable(controller: ReadableByteStreamController | undefined): void {
  try {
    controller?.close();
    controller?.byobRequest?.respond(0);
  } catch {
    // It is closed already, or has told a reader that its multi-byte element was cut short.
  }
}

function isOlder({ queuedAt }: Datagram, maxAge: number | null): boolean {
  return maxAge !== null && performance.now() - queuedAt > maxAge;
}

function notNegative(name: string, value: number): number {
  if (value >= 0) return Number(value);
  throw new RangeError(`${name} must be a number of at least 0, not ${value}`);
}
