/** A session's streams, as web streams with WebTransport's errors. */
import { isAnyArrayBuffer } from 'node:util/types';
import { Deferred, handled, ignore } from '../common/runtime.ts';
import type { ByteSource, QuicStream } from '../quic/api.ts';
import { SinkWriter } from '../quic/streams/sink-writer.ts';
import { SourceReader } from '../quic/streams/source-reader.ts';
import type { Stream } from '../quic/streams/stream.ts';
import type { BufferSource, WebTransportBidirectionalStream, WebTransportSendStream } from './api.ts';
import { WebTransportError } from './errors.ts';
import type { Credit, FlowControl, Grant } from './flow-control.ts';
import { MeteredSink, MeteredSource } from './metering.ts';
import type { Session } from './session.ts';
import { fromHttpCode, SESSION_GONE, toHttpCode } from './wire.ts';

/** A stream that is reset while it waits lets the peer open another, so these need a limit of their own. */
const MAX_RESET_STREAMS = 100;

const isBufferSource = (value: unknown): boolean => ArrayBuffer.isView(value) || isAnyArrayBuffer(value);

/** A view of the same memory. A buffer that was transferred away counts as empty. */
export function toBytes(source: unknown): Uint8Array {
  if (!isBufferSource(source))
    throw new TypeError(`expected an ArrayBuffer or a view of one, not ${typeof source}`);
  const view = ArrayBuffer.isView(source) ? source : undefined;
  const buffer = view?.buffer ?? (source as ArrayBuffer);
  if (buffer.byteLength === 0) return new Uint8Array();
  return new Uint8Array(buffer, view?.byteOffset, view?.byteLength);
}

/** Web pages often do not await a write. In Node, that would let the peer end the process by ending the stream. */
class Writer extends WritableStreamDefaultWriter<BufferSource> {
  override write(chunk: BufferSource): Promise<void> {
    return isBufferSource(chunk) ? handled(super.write(chunk)) : super.write(chunk);
  }

  override close(): Promise<void> {
    return handled(super.close());
  }

  override abort(reason?: unknown): Promise<void> {
    return handled(super.abort(reason));
  }
}

export function withOwnWriter(writable: WritableStream<BufferSource>): WritableStream<BufferSource> {
  writable.getWriter = () => new Writer(writable);
  writable.close = () => handled(WritableStream.prototype.close.call(writable));
  writable.abort = (reason) => handled(WritableStream.prototype.abort.call(writable, reason));
  return writable;
}

/** A stream of the peer's that has no reader yet. It is paused, so QUIC's limits bound these and their bytes. */
export class PausedStream {
  readonly quic: QuicStream;
  readonly kind: 'bidirectional' | 'unidirectional';
  readonly headerLength: number;
  /** What came with the header. */
  readonly firstBytes: Uint8Array;
  /** QUIC has finished with it, so it does not count towards those limits. */
  isClosed = false;
  source: ByteSource;
  #grant: Grant | undefined;

  constructor(quic: QuicStream, bytes: Uint8Array, headerLength: number) {
    this.source = this.quic = quic;
    this.kind = quic.bidirectional ? 'bidirectional' : 'unidirectional';
    this.headerLength = headerLength;
    this.firstBytes = bytes.subarray(headerLength);
    quic.pause();
    quic.setUnread(this.firstBytes.length);
    quic.onEnd = quic.onReset = quic.onStopSending = ignore;
    quic.onClose = () => (this.isClosed = true);
  }

  /** Counts it, and its bytes, towards its session's limits. That may end the session. */
  meter({ grants }: FlowControl): void {
    this.#grant = grants[this.kind];
    this.#grant.count(1, 0);
    this.source = new MeteredSource(this.quic as Stream, grants.data, this.headerLength);
    this.source.setUnread!(this.firstBytes.length);
  }

  /** Lets the peer open another in its place. */
  release(): void {
    this.#grant?.count(0, 1);
    this.#grant = undefined;
  }

  refuse(): void {
    abandon(this.quic, SESSION_GONE);
    this.source.setUnread!(0);
    this.release();
  }
}

export function abandon(quic: QuicStream, errorCode: number): void {
  quic.reset(errorCode);
  quic.stopSending(errorCode);
  quic.setUnread(0);
}

function codeOf(reason: unknown): number {
  return toHttpCode(reason instanceof WebTransportError ? (reason.streamErrorCode ?? 0) : 0);
}

/** As Web IDL converts an integer. */
export function toSendOrder(value: unknown): number {
  const order = Math.trunc(Number(value));
  return Number.isFinite(order) ? order : 0;
}

function withSendOrder(
  writable: WritableStream<BufferSource>,
  stream: Stream,
  group: Session,
  headerLength: number,
): WebTransportSendStream {
  const set = (order: unknown): void => stream.setRank({ group, order: toSendOrder(order), headerLength });
  const get = (): number => stream.sender?.rank?.order ?? 0;
  set(0);
  return Object.defineProperty(writable, 'sendOrder', { get, set }) as WebTransportSendStream;
}

/** Of a stream that we opened: the length of its header, and the limit that it counts towards. */
interface Opening {
  readonly headerLength: number;
  readonly credit: Credit | undefined;
}

export class DataStream {
  /** Of a unidirectional stream, use the half that it has. */
  readonly halves: WebTransportBidirectionalStream;
  readonly quic: QuicStream;
  readonly #reader: SourceReader;
  readonly #writer: SinkWriter;
  readonly #delivered = new Deferred();

  constructor(quic: QuicStream, session: Session, origin: PausedStream | Opening) {
    const stream = quic as Stream;
    const { flow } = session;
    const [incoming, opening] = origin instanceof PausedStream ? [origin] : [undefined, origin];
    const headerLength = opening?.headerLength ?? 0;
    let sink = flow?.credits && stream.sender && new MeteredSink(stream, flow.credits.data, headerLength);
    const source =
      incoming?.source ?? (flow && stream.receiver ? new MeteredSource(stream, flow.grants.data, 0) : quic);
    this.quic = quic;
    this.#reader = new SourceReader(source, (reason) => quic.stopSending(codeOf(reason)));
    this.#writer = new SinkWriter(sink ?? quic);
    const onAbort = (reason: unknown): void => {
      this.#delivered.reject(reason);
      quic.reset(codeOf(reason));
    };
    const writable = withOwnWriter(this.#writer.toWritable(onAbort, toBytes, this.#delivered.promise));
    this.halves = {
      readable: this.#reader.stream,
      writable: withSendOrder(writable, stream, session, headerLength),
    };

    const abandoned = (what: string, code: number): WebTransportError =>
      code === SESSION_GONE
        ? session.error('the peer has ended the session', { source: 'session' })
        : session.error(`the peer ${what} the stream`, { streamErrorCode: fromHttpCode(code) });
    quic.onReset = (code) => {
      const isBodyOwed = stream.receiver!.reliableSize > (incoming?.headerLength ?? 0);
      if (isBodyOwed) this.#reader.failAfterQueue(abandoned('reset', code));
      else this.#reader.fail(abandoned('reset', code));
    };
    quic.onStopSending = (code) => this.#failWriter(abandoned('stopped reading', code));
    quic.onClose = (cause) => {
      session.streams.delete(this);
      incoming?.release();
      if (cause) this.fail(session.error(cause.message, { source: 'session', cause }));
    };
    session.streams.add(this);
    if (incoming?.firstBytes.length) quic.onData(incoming.firstBytes, 0, incoming.firstBytes.length);
    stream.onSent = () => {
      if (!stream.sender!.wasReset) this.#delivered.resolve();
      if (!sink) return;
      sink.settle();
      sink = undefined;
      // The peer cannot count a stream that was reset before its header left.
      if (stream.sender!.newOffset < headerLength) opening!.credit!.giveBack(1);
    };
    stream.watch({
      onResetByUs: ignore,
      onStoppedByUs: ignore,
      onConnectionLost: () => this.#reader.takeRest(),
    });
    quic.resume();
  }

  /** The session has ended. A message that has arrived whole can still be read. */
  fail(error: Error): void {
    this.#reader.takeRest();
    this.#reader.fail(error);
    this.#failWriter(error);
  }

  #failWriter(error: Error): void {
    this.#writer.fail(error);
    this.#delivered.reject(error);
  }
}

/** The streams of one kind that the peer opens. Each stays paused until the application takes it. */
export class IncomingStreams<T> {
  readonly readable: ReadableStream<T>;
  readonly #session: Session;
  readonly #present: (stream: DataStream) => T;
  #controller!: ReadableStreamDefaultController<T>;
  #waiting: PausedStream[] = [];
  #isWanted = false;
  #isOver = false;

  constructor(session: Session, present: (stream: DataStream) => T) {
    this.#session = session;
    this.#present = present;
    this.readable = new ReadableStream<T>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => {
          this.#isWanted = true;
          if (this.#waiting.length > 0) this.#handOver(this.#waiting.shift()!);
        },
        cancel: () => this.#refuseAll(),
      },
      { highWaterMark: 0 },
    );
  }

  add(stream: PausedStream): void {
    if (this.#isOver) return stream.refuse();
    if (this.#isWanted) return this.#handOver(stream);
    const forgotten = this.#waiting.filter(({ isClosed }) => isClosed).slice(MAX_RESET_STREAMS - 1);
    this.#waiting = this.#waiting.filter((each) => !forgotten.includes(each));
    for (const each of forgotten) each.refuse();
    this.#waiting.push(stream);
  }

  /** After an orderly close, the streams that were waiting can still be taken. */
  end(error?: Error): void {
    if (this.#isOver) return;
    if (error) this.#controller.error(error);
    else {
      for (const stream of this.#waiting.splice(0)) this.#handOver(stream);
      this.#controller.close();
    }
    this.#refuseAll();
  }

  #handOver(stream: PausedStream): void {
    this.#isWanted = false;
    this.#controller.enqueue(this.#present(new DataStream(stream.quic, this.#session, stream)));
  }

  #refuseAll(): void {
    this.#isOver = true;
    for (const stream of this.#waiting.splice(0)) stream.refuse();
  }
}
