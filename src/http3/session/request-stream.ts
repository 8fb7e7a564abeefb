/** One request and its response on a QUIC stream (RFC 9114 §4.1): the part that both ends share. */
import { copyOf } from '../../common/bytes.ts';
import { toError } from '../../common/errors.ts';
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type { HttpStream, IncomingHeaders, OutgoingHeaders } from '../api.ts';
import {
  BadMessage,
  codeName,
  H3Code,
  headersTooLarge,
  Http3Error,
  invalidArgument,
  malformed,
  Violation,
  wrongBodyLength,
} from '../errors.ts';
import { OutgoingFields, parseTrailers, UNKNOWN_LENGTH } from '../wire/fields.ts';
import {
  DATA,
  dataFrameHeader,
  type FrameHandler,
  FrameReader,
  HEADERS,
  headersFrame,
} from '../wire/frames.ts';
import type { DecoderLimits, FieldLines, QpackDecoder } from '../qpack/decoder.ts';
import { sectionSize } from '../qpack/encoder.ts';
import { ignore } from '../../common/runtime.ts';

/** What a request needs from the session that carries it. */
export interface RequestCarrier {
  readonly connection: Pick<QuicConnection, 'closed'>;
  readonly limits: DecoderLimits;
  readonly decoder: QpackDecoder;
  readonly peerControl: { readonly maxSectionSize: number };
  /** Closes the connection, because the peer broke a rule. */
  fail(violation: Violation): void;
  /** Why a request failed, given the error with which QUIC closed its stream. */
  explain(error: Error | undefined): Error;
  /** QUIC has finished with the stream. */
  forget(streamId: number): void;
}

/** How far the peer's message has come. */
const HEAD = 0;
const BODY = 1;
const AFTER_TRAILERS = 2;
const OVER = 3;

export abstract class RequestStream implements HttpStream, FrameHandler {
  onData: (bytes: Uint8Array, start: number, end: number) => void = ignore;
  onTrailers: (trailers: IncomingHeaders) => void = ignore;
  onEnd: () => void = ignore;
  onDrain: () => void = ignore;
  onClose: (error?: Error) => void = ignore;
  closed = false;

  protected readonly quic: QuicStream;
  protected paused = false;
  protected sendingOver = false;

  readonly #session: RequestCarrier;
  readonly #frames = new FrameReader(this);
  #phase = HEAD;
  /** What is left of each side's content-length. */
  #toReceive = UNKNOWN_LENGTH;
  #toSend = UNKNOWN_LENGTH;
  /** How many things it waits for: QPACK entries, or the handshake. */
  #blocked = 0;
  #delivering = false;
  /** The rest of the piece that QUIC was lending when reading stopped. */
  #held: Uint8Array | undefined;

  constructor(session: RequestCarrier, quic: QuicStream) {
    this.#session = session;
    this.quic = quic;
    quic.onData = (bytes, start, end) => this.#receive(bytes, start, end);
    quic.onEnd = () => this.guard(this.#receiveEnd);
    quic.onDrain = () => this.guard(this.#drain);
    quic.onStopSending = (errorCode) => this.handleStopSending(errorCode);
    quic.onReset = (errorCode) => {
      if (this.#phase !== OVER) this.fail(this.resetError(errorCode));
    };
    quic.onClose = (error) => {
      if (!this.closed) this.#close(this.succeeded(error) ? undefined : session.explain(error));
      session.forget(quic.id);
    };
  }

  /** A header section has come. Once it is the final one, call `expectBody`. */
  protected abstract handleHead(lines: FieldLines): void;
  /** The stream ended with no final header section. */
  protected abstract missingHead(): BadMessage;
  protected abstract handleStopSending(errorCode: number): void;
  protected abstract handleUserError(error: Error): void;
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

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!(chunk instanceof Uint8Array)) throw invalidArgument('a body chunk must be a Uint8Array');
    if (!this.sendingOver && this.#toSend !== UNKNOWN_LENGTH && chunk.length > this.#toSend) {
      this.handleUserError(wrongBodyLength('longer'));
    }
    if (this.sendingOver || chunk.length === 0) {
      onReleased?.();
      return !this.sendingOver;
    }
    if (this.#toSend === UNKNOWN_LENGTH) this.quic.write(dataFrameHeader(chunk.length));
    else this.#toSend -= chunk.length;
    return this.quic.write(chunk, onReleased);
  }

  end(trailers?: OutgoingHeaders): void {
    if (this.sendingOver) return;
    if (this.#toSend > 0) return this.handleUserError(wrongBodyLength('shorter'));
    if (trailers) this.sendFields(new OutgoingFields([], trailers));
    this.sendingOver = true;
    this.quic.end();
  }

  abort(reason?: Error): void {
    if (!this.closed) this.fail(reason ?? new Http3Error('ERR_HTTP3_ABORTED', 'the request was aborted'));
  }

  stopReading(errorCode: number = H3Code.H3_NO_ERROR): void {
    if (this.#phase === OVER) return;
    this.#phase = OVER;
    this.#held = undefined;
    this.#session.decoder.cancel(this.quic.id);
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
    this.proceed(() => this.#handleSection(this.#session.decoder.decodeUnblocked(this.quic.id)));
  }

  /** QUIC keeps a paused stream whose bytes have all come. It must not wait for entries, or for room to send. */
  outliveConnection(error: Error | undefined): void {
    if (this.#blocked) this.fail(this.#session.explain(error));
    else if (!this.sendingOver) this.handleStopSending(H3Code.H3_REQUEST_CANCELLED);
  }

  checkFrame(type: number, length: number, known: boolean): void {
    if (type === DATA && this.#phase === BODY) {
      if (this.#toReceive === UNKNOWN_LENGTH) return;
      if (length > this.#toReceive) throw malformed('the body is longer than its header allows');
      this.#toReceive -= length;
    } else if (type === HEADERS && this.#phase !== AFTER_TRAILERS) {
      const limit = this.#session.limits.maxSectionSize;
      if (length > limit) throw headersTooLarge(limit);
    } else if (known) {
      throw new Violation('H3_FRAME_UNEXPECTED', `frame type ${type} at this point of a request stream`);
    }
  }

  handleData(bytes: Uint8Array, start: number, end: number): void {
    this.onData(bytes, start, end);
  }

  handleFrame(_type: number, bytes: Uint8Array, start: number, end: number): void {
    const lines = this.#session.decoder.decode(this.quic.id, bytes, start, end);
    if (lines) return this.#handleSection(lines);
    this.block();
  }

  /** Reads no further until `proceed`. */
  protected block(): void {
    this.#blocked++;
    this.quic.pause();
    if (this.#session.connection.closed) this.outliveConnection(undefined);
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
  protected sendFields({ lines }: OutgoingFields, bodyLength = UNKNOWN_LENGTH): void {
    const limit = this.#session.peerControl.maxSectionSize;
    if (sectionSize(lines) > limit) {
      throw new Http3Error(
        'ERR_HTTP3_HEADERS_TOO_LARGE',
        `the header section is above the peer's limit of ${limit} bytes`,
      );
    }
    this.#toSend = bodyLength;
    this.quic.write(headersFrame(lines, Math.max(bodyLength, 0)));
  }

  protected resetError(errorCode: number): Http3Error {
    return new Http3Error(
      'ERR_HTTP3_RESET',
      `the peer abandoned the request (${codeName(errorCode)})`,
      errorCode,
    );
  }

  protected handleBadMessage(error: BadMessage): void {
    this.fail(error, error.errorCode);
  }

  protected handleClose(error: Error | undefined): void {
    this.onClose(error);
  }

  #receive(bytes: Uint8Array, at: number, end: number): void {
    this.#delivering = true;
    try {
      while (at < end && this.#phase !== OVER) {
        if (this.paused || this.#blocked) {
          this.#held = bytes === this.#held ? bytes.subarray(at, end) : copyOf(bytes, at, end);
          break;
        }
        at = this.#frames.step(bytes, at, end);
      }
    } catch (error) {
      this.#handleThrown(error);
      this.stopReading();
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
    if (this.#phase === HEAD) return this.handleHead(lines);
    this.#phase = AFTER_TRAILERS;
    this.onTrailers(parseTrailers(lines));
  }

  #receiveEnd(): void {
    if (this.#phase === OVER) return;
    if (this.#frames.insideFrame) throw new Violation('H3_FRAME_ERROR', 'a stream ended inside a frame');
    if (this.#phase === HEAD) throw this.missingHead();
    if (this.#toReceive > 0)
      throw malformed(`the body is ${this.#toReceive} bytes shorter than its content-length`);
    this.#phase = OVER;
    this.onEnd();
  }

  #drain(): void {
    if (!this.sendingOver) this.onDrain();
  }

  #close(error: Error | undefined): void {
    this.closed = this.sendingOver = true;
    this.#phase = OVER;
    try {
      this.handleClose(error);
    } catch (thrown) {
      this.handleUserError(toError(thrown));
    }
  }

  protected guard(step: (this: this) => void): void {
    try {
      step.call(this);
    } catch (error) {
      this.#handleThrown(error);
    }
  }

  #handleThrown(error: unknown): void {
    if (error instanceof BadMessage) return this.handleBadMessage(error);
    if (!(error instanceof Violation)) return this.handleUserError(toError(error));
    this.#session.fail(error);
    if (!this.closed) this.#close(this.#session.explain(undefined));
  }
}
