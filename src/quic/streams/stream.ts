import { RingstackError } from '../../common/errors.ts';
import type { QuicStream } from '../api.ts';
import { checkErrorCode } from '../errors.ts';
import { type ReceiveContext, ReceiveHalf } from './receive-half.ts';
import { type SendContext, SendHalf } from './send-half.ts';

/** Bits of a stream ID (RFC 9000 §2.1). */
export const SERVER_INITIATED = 1;
export const UNIDIRECTIONAL = 2;

/** What the streams of a connection share. */
export interface StreamContext extends SendContext, ReceiveContext {
  /** Closes the connection, because a handler threw. */
  fail(error: unknown): void;
  remove(stream: Stream): void;
}

const ignore = (): void => {};

/** Joins two halves, or one, into what the application sees. */
export class Stream implements QuicStream {
  onData: QuicStream['onData'] = ignore;
  onEnd: QuicStream['onEnd'] = ignore;
  onDrain: QuicStream['onDrain'] = ignore;
  onReset: QuicStream['onReset'] = ignore;
  onStopSending: QuicStream['onStopSending'] = ignore;
  onClose: QuicStream['onClose'] = ignore;

  readonly id: number;
  readonly bidirectional: boolean;
  readonly sender: SendHalf | undefined;
  readonly receiver: ReceiveHalf | undefined;
  /** Within the peer's stream limit, so frames may name it. */
  isAdmitted: boolean;
  /** The application has it, so handlers may be called. */
  isAnnounced: boolean;

  readonly #context: StreamContext;
  #unreportedStopCode = -1;
  #isClosed = false;
  #closeError: Error | undefined;

  constructor(id: number, context: StreamContext, openedByPeer: boolean, sendLimit: number) {
    this.id = id;
    this.bidirectional = !(id & UNIDIRECTIONAL);
    this.#context = context;
    this.isAdmitted = openedByPeer;
    this.isAnnounced = !openedByPeer;
    if (this.bidirectional || !openedByPeer) this.sender = new SendHalf(this, context, sendLimit);
    if (this.bidirectional || openedByPeer) this.receiver = new ReceiveHalf(this, context, openedByPeer);
  }

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (!(chunk instanceof Uint8Array)) {
      throw new RingstackError('ERR_INVALID_ARG_TYPE', 'a stream takes a Uint8Array; encode text first');
    }
    return this.#writable().write(chunk, onReleased);
  }

  end(): void {
    this.#writable().end();
  }

  reset(errorCode: number): void {
    this.sender?.reset(checkErrorCode(errorCode));
  }

  stopSending(errorCode: number): void {
    this.receiver?.stop(checkErrorCode(errorCode));
  }

  pause(): void {
    if (this.receiver) this.receiver.paused = true;
  }

  resume(): void {
    if (!this.receiver?.paused) return;
    this.receiver.paused = false;
    try {
      this.receiver.deliver();
    } catch (error) {
      this.#context.fail(error);
    }
  }

  admit(): void {
    this.isAdmitted = true;
    this.sender?.reschedule();
    this.receiver?.onAdmitted();
  }

  /** Hands the stream to the application, and then what has happened to it so far. */
  announce(handler: (stream: QuicStream) => void): void {
    handler(this);
    this.isAnnounced = true;
    this.#reportStop();
    this.receiver?.deliver();
    this.closeIfFinished();
  }

  /** RFC 9000 §3.5 */
  handleStopSending(errorCode: number): void {
    if (!this.sender?.isActive) return;
    // A code too large for a number to hold exactly cannot be echoed.
    this.sender.reset(Number.isSafeInteger(errorCode) ? errorCode : 0);
    this.#unreportedStopCode = errorCode;
    if (this.isAnnounced) this.#reportStop();
  }

  closeIfFinished(): void {
    if (this.#isClosed || !(this.isAnnounced || this.#closeError)) return;
    if (this.sender?.isFinished === false || this.receiver?.isFinished === false) return;
    this.#isClosed = true;
    this.#context.remove(this);
    this.onClose(this.#closeError);
  }

  /** The connection has closed first. With `keepWhole`, a slow reader may still finish what has all arrived. */
  abort(error: Error, keepWhole: boolean): void {
    const { sender, receiver } = this;
    const staysReadable = keepWhole && this.isAnnounced && receiver?.holdsTheRest === true;
    if (!staysReadable || sender?.isFinished === false) this.#closeError = error;
    if (!staysReadable) receiver?.abort();
    sender?.abort();
    this.closeIfFinished();
  }

  #reportStop(): void {
    if (this.#unreportedStopCode >= 0 && !this.#isClosed) this.onStopSending(this.#unreportedStopCode);
    this.#unreportedStopCode = -1;
  }

  #writable(): SendHalf {
    if (this.sender) return this.sender;
    throw new RingstackError('ERR_STREAM_NOT_WRITABLE', `stream ${this.id} only carries data from the peer`);
  }
}
