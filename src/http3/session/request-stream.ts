/** One request and its response on a QUIC stream (RFC 9114 §4.1): the part that both ends share. */
import { copyOf } from '../../common/bytes.ts';
import { toError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import type { QuicStream } from '../../quic/api.ts';
import type { Stream } from '../../quic/streams/stream.ts';
import type { IncomingHeaders } from '../api.ts';
import {
  BadMessage,
  codeName,
  H3Code,
  headersTooLarge,
  Http3Error,
  malformed,
  Violation,
} from '../errors.ts';
import { type FieldLines, parseTrailers, sectionSize, UNKNOWN_LENGTH } from '../wire/fields.ts';
import { DATA, dataFrameHeader, type FrameHandler, FrameReader, HEADERS } from '../wire/frames.ts';
import type { Priority } from '../wire/priority.ts';
import type { Session } from './session.ts';

/** How far the peer's message has come. */
const HEAD = 0;
const BODY = 1;
const AFTER_TRAILERS = 2;
const OVER = 3;

type Handlers = Pick<QuicStream, 'onData' | 'onEnd' | 'onDrain' | 'onStopSending' | 'onReset' | 'onClose'>;
type OwnedStream = QuicStream & { owner: RequestStream };

export abstract class RequestStream implements FrameHandler {
  closed = false;

  protected readonly session: Session;
  protected quic: QuicStream;
  protected paused = false;
  protected sendingOver = false;
  protected priority: Priority | undefined;

  readonly #frames = new FrameReader(this);
  #phase = HEAD;
  /** What is left of the peer's content-length. */
  #toReceive = UNKNOWN_LENGTH;
  /** Our body has no stated length, so each chunk is a DATA frame of its own. */
  #framesEachChunk = true;
  /** How many things it waits for: QPACK entries, or the handshake. */
  #blocked = 0;
  #delivering = false;
  /** The rest of the piece that QUIC was lending when reading stopped. */
  #held: Uint8Array | undefined;

  constructor(session: Session, quic: QuicStream) {
    this.session = session;
    this.quic = quic;
    this.#listen(quic);
  }

  /** A header section has come. Once it is the final one, call `expectBody`. */
  protected abstract handleHead(lines: FieldLines): void;
  abstract handleData(bytes: Uint8Array, start: number, end: number): void;
  protected abstract handleTrailers(trailers: IncomingHeaders): void;
  protected abstract handleEnd(): void;
  protected abstract handleDrain(): void;
  protected abstract handleClose(error: Error | undefined): void;
  /** The stream ended with no final header section. */
  protected abstract missingHead(): BadMessage;
  protected abstract handleStopSending(errorCode: number): void;
  /** One of the other `handle` methods threw. */
  protected abstract handleThrown(error: Error): void;
  /** Whether the exchange counts as complete, now that QUIC has closed the stream. */
  protected abstract succeeded(error: Error | undefined): boolean;

  get id(): number {
    return this.quic.id;
  }

  pause(): void {
    this.paused = true;
    this.quic.pause();
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.#continue();
  }

  setUnread(count: number): void {
    this.quic.setUnread(count);
  }

  prioritise(priority: Priority | undefined): void {
    if (!priority) return;
    this.priority = priority;
    this.quic.setPriority(priority.urgency, priority.incremental);
  }

  sendChunk(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (this.#framesEachChunk) this.#sendFrames(dataFrameHeader(chunk.length));
    return this.quic.write(chunk, onReleased);
  }

  sendEnd(trailers?: FieldLines): void {
    if (trailers) this.sendFields(trailers);
    this.sendingOver = true;
    this.quic.end();
  }

  stopReading(errorCode: number = H3Code.H3_NO_ERROR): void {
    this.stopParsing();
    this.quic.stopSending(errorCode);
  }

  fail(error: Error, errorCode: number = H3Code.H3_REQUEST_CANCELLED): void {
    if (this.closed) return;
    this.closed = this.sendingOver = true;
    this.quic.reset(errorCode);
    this.stopReading(errorCode);
    this.#close(error);
  }

  /** The entries that a field section was waiting for have come. */
  unblock(): void {
    this.proceed(() => this.#handleSection(this.session.decoder.decodeUnblocked(this.quic.id)));
  }

  /** QUIC keeps a paused stream whose bytes have all come. It must not wait for entries, or for room to send. */
  outliveConnection(error: Error | undefined): void {
    if (this.#blocked) this.fail(this.session.explain(error));
    else if (!this.sendingOver) this.handleStopSending(H3Code.H3_REQUEST_CANCELLED);
  }

  checkFrame(type: number, length: number, known: boolean): void {
    this.session.qlog?.parsed(this.quic, type, length);
    if (type === DATA && this.#phase === BODY) {
      if (this.#toReceive === UNKNOWN_LENGTH) return;
      if (length > this.#toReceive) throw malformed('the body is longer than its header allows');
      this.#toReceive -= length;
    } else if (type === HEADERS && this.#phase !== AFTER_TRAILERS) {
      const limit = this.session.limits.maxSectionSize;
      if (length > limit) throw headersTooLarge(limit);
    } else if (known) {
      throw new Violation('H3_FRAME_UNEXPECTED', `frame type ${type} at this point of a request stream`);
    } else {
      this.session.extension?.checkUnknownFrame(type);
    }
  }

  handleFrame(_type: number, bytes: Uint8Array, start: number, end: number): void {
    const lines = this.session.decoder.decode(this.quic.id, bytes, start, end);
    if (lines) return this.#handleSection(lines);
    this.block();
  }

  /** Gives up a stream whose header has just come, and waits for another header on `quic`. */
  protected moveTo(quic: QuicStream): void {
    const old = this.quic;
    old.onReset = old.onStopSending = old.onClose = ignore;
    this.stopReading(H3Code.H3_REQUEST_CANCELLED);
    this.quic = quic;
    this.#phase = HEAD;
    this.#listen(quic);
    if (this.paused) quic.pause();
    this.session.add(this);
    this.session.forget(old.id);
  }

  /** Whatever else comes is ignored. */
  protected stopParsing(): void {
    if (this.#phase === OVER) return;
    this.#phase = OVER;
    this.#held = undefined;
    this.session.decoder.cancel(this.quic.id);
  }

  /** Reads no further until `proceed`. */
  protected block(): void {
    this.#blocked++;
    this.quic.pause();
    if (this.session.connection.closed) this.outliveConnection(undefined);
  }

  protected proceed(firstStep: () => void): void {
    this.guard(firstStep);
    this.#blocked--;
    this.#continue();
  }

  protected get awaitingHead(): boolean {
    return this.#phase === HEAD;
  }

  protected get receivingOver(): boolean {
    return this.#phase === OVER;
  }

  protected expectBody(length: number): void {
    this.#phase = BODY;
    this.#toReceive = length;
  }

  /** A body of known length goes in one DATA frame, which opens here, so its chunks need no framing. */
  protected sendFields(lines: FieldLines, bodyLength = UNKNOWN_LENGTH): void {
    const limit = this.session.peerControl.maxSectionSize;
    if (sectionSize(lines) > limit) {
      const message = `the header section is above the peer's limit of ${limit} bytes`;
      throw new Http3Error('ERR_HTTP3_HEADERS_TOO_LARGE', message);
    }
    this.#framesEachChunk = bodyLength === UNKNOWN_LENGTH;
    this.#sendFrames(this.session.encodeFields(lines, Math.max(bodyLength, 0)), lines);
  }

  protected resetError(errorCode: number): Http3Error {
    const message = `the peer abandoned the request (${codeName(errorCode)})`;
    return new Http3Error('ERR_HTTP3_RESET', message, errorCode);
  }

  protected handleBadMessage(error: BadMessage): void {
    this.fail(error, error.errorCode);
  }

  #sendFrames(bytes: Uint8Array, lines?: FieldLines): void {
    this.session.qlog?.created(this.quic, bytes, lines);
    this.quic.write(bytes);
  }

  #listen(quic: QuicStream): void {
    const handlers = RequestStream.#handlers;
    (quic as Stream).owner = this;
    quic.onData = handlers.onData;
    quic.onEnd = handlers.onEnd;
    quic.onDrain = handlers.onDrain;
    quic.onStopSending = handlers.onStopSending;
    quic.onReset = handlers.onReset;
    quic.onClose = handlers.onClose;
  }

  /** QUIC calls a handler as a method of its stream, so one set serves every request. */
  static readonly #handlers: Handlers = {
    onData(this: OwnedStream, bytes: Uint8Array, start: number, end: number): void {
      this.owner.#receive(bytes, start, end);
    },
    onEnd(this: OwnedStream): void {
      this.owner.guard(this.owner.#receiveEnd);
    },
    onDrain(this: OwnedStream): void {
      this.owner.guard(this.owner.#drain);
    },
    onStopSending(this: OwnedStream, errorCode: number): void {
      this.owner.handleStopSending(errorCode);
    },
    onReset(this: OwnedStream, errorCode: number): void {
      if (!this.owner.receivingOver) this.owner.fail(this.owner.resetError(errorCode));
    },
    onClose(this: OwnedStream, error?: Error): void {
      const { owner } = this;
      if (!owner.closed) owner.#close(owner.succeeded(error) ? undefined : owner.session.explain(error));
      owner.session.forget(this.id);
    },
  };

  #receive(bytes: Uint8Array, at: number, end: number): void {
    const { quic } = this;
    this.#delivering = true;
    try {
      while (at < end && this.#phase !== OVER && quic === this.quic) {
        if (this.paused || this.#blocked) {
          this.#held = bytes === this.#held ? bytes.subarray(at, end) : copyOf(bytes, at, end);
          break;
        }
        at = this.#frames.step(bytes, at, end);
      }
    } catch (error) {
      this.#handleError(error);
      this.stopParsing();
    }
    this.#delivering = false;
  }

  /** Delivers what is held here, and only then lets QUIC deliver what follows it. */
  #continue(): void {
    if (this.paused || this.#blocked) return;
    const held = this.#held;
    if (held) {
      if (this.#delivering) return;
      this.#receive(held, 0, held.length);
      if (this.#held === held) this.#held = undefined;
    }
    if (!this.paused && !this.#blocked) this.quic.resume();
  }

  #handleSection(lines: FieldLines): void {
    this.session.qlog?.decoded(this.quic, lines);
    if (this.#phase === HEAD) return this.handleHead(lines);
    this.#phase = AFTER_TRAILERS;
    this.handleTrailers(parseTrailers(lines));
  }

  #receiveEnd(): void {
    if (this.#phase === OVER) return;
    if (this.#frames.insideFrame) throw new Violation('H3_FRAME_ERROR', 'a stream ended inside a frame');
    if (this.#phase === HEAD) throw this.missingHead();
    if (this.#toReceive > 0)
      throw malformed(`the body is ${this.#toReceive} bytes shorter than its content-length`);
    this.#phase = OVER;
    this.handleEnd();
  }

  #drain(): void {
    if (!this.sendingOver) this.handleDrain();
  }

  #close(error: Error | undefined): void {
    this.closed = this.sendingOver = true;
    this.#phase = OVER;
    this.handleClose(error);
  }

  protected guard(step: (this: this) => void): void {
    try {
      step.call(this);
    } catch (error) {
      this.#handleError(error);
    }
  }

  #handleError(thrown: unknown): void {
    const error = toError(thrown);
    if (error instanceof BadMessage) return this.handleBadMessage(error);
    if (!(error instanceof Violation)) return this.handleThrown(error);
    this.session.fail(error);
    if (!this.closed) this.#close(this.session.explain(undefined));
  }
}
