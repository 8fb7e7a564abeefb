import { ignore } from '../../common/runtime.ts';
import { checkInteger } from '../../common/arguments.ts';
import { RingstackError, toError } from '../../common/errors.ts';
import type { QuicStream } from '../api.ts';
import { callLastHandler, checkErrorCode } from '../errors.ts';
import { type ReceiveContext, ReceiveHalf } from './receive-half.ts';
import { type SendContext, SendHalf } from './send-half.ts';

/** Bits of a stream ID (RFC 9000 §2.1). */
export const SERVER_INITIATED = 1;
export const UNIDIRECTIONAL = 2;

/** What the streams of a connection share. */
export interface StreamContext extends SendContext, ReceiveContext {
  /** A client is sending early data. */
  readonly isEarly: boolean;
  /** Closes the connection, because a handler threw. */
  fail(error: unknown): void;
  remove(stream: Stream): void;
}

/** What an adapter must know beyond the handlers, since the application may still use the stream itself. */
export interface StreamWatcher {
  onResetByUs(): void;
  onStoppedByUs(): void;
  /** The peer, or its silence, ended the connection. A paused stream that is resumed here loses nothing. */
  onConnectionLost(): void;
  /** The peer has acknowledged the end of the sending half, or its reset. It may be called again. */
  onSent?(): void;
}

const LEAST_URGENT = 7;

/** Joins two halves, or one, into what the application sees. */
export class Stream implements QuicStream {
  onData: QuicStream['onData'] = ignore;
  onEnd: QuicStream['onEnd'] = ignore;
  onDrain: QuicStream['onDrain'] = ignore;
  onReset: QuicStream['onReset'] = ignore;
  onStopSending: QuicStream['onStopSending'] = ignore;
  onClose: QuicStream['onClose'] = ignore;
  /** For HTTP/3: the sending half is finished, whatever the other does. It may be called again. */
  onSent: () => void = ignore;

  readonly id: number;
  readonly bidirectional: boolean;
  readonly sender: SendHalf | undefined;
  readonly receiver: ReceiveHalf | undefined;
  /** Within the peer's stream limit, so frames may name it. */
  isAdmitted: boolean;
  /** The application has it, so handlers may be called. */
  isAnnounced: boolean;

  readonly #context: StreamContext;
  #watcher: StreamWatcher | undefined;
  /** The code of the peer's STOP_SENDING, once it has come. */
  #stopCode = -1;
  /** Calls that came while it was paused and had no handlers yet. */
  #missed: (() => void)[] | undefined;
  #isConnectionLost = false;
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

  get sendsEarly(): boolean {
    return this.#context.isEarly && this.sender?.isHeld === false;
  }

  set sendsEarly(isAllowed: boolean) {
    if (!this.sender || !this.#context.isEarly) return;
    this.sender.isHeld = !isAllowed;
    this.sender.reschedule();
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

  setPriority(urgency: number, incremental: boolean): void {
    checkInteger('urgency', urgency, 0, LEAST_URGENT);
    if (this.sender) this.#context.scheduler.prioritise(this.sender, urgency, incremental);
  }

  reset(errorCode: number): void {
    if (!this.sender) return;
    this.sender.reset(checkErrorCode(errorCode));
    if (this.sender.wasReset) this.#watcher?.onResetByUs();
  }

  stopSending(errorCode: number): void {
    this.receiver?.stop(checkErrorCode(errorCode));
    if (this.receiver?.wasStopped) this.#watcher?.onStoppedByUs();
  }

  setUnread(count: number): void {
    if (!(count >= 0 && Number.isSafeInteger(count)))
      throw new RingstackError('ERR_OUT_OF_RANGE', `unread bytes are a whole number, not ${count}`);
    this.receiver?.setUnread(count);
  }

  pause(): void {
    if (this.receiver) this.receiver.paused = true;
  }

  resume(): void {
    if (!this.receiver?.paused) return;
    this.receiver.paused = false;
    try {
      this.#catchUp();
      this.receiver.deliver();
    } catch (error) {
      this.#context.fail(error);
      // The connection may have closed before, and left this stream to be read.
      this.abort(toError(error), true);
    }
  }

  /** For an adapter that has just set the handlers: it is first told what it has missed. */
  watch(watcher: StreamWatcher): void {
    this.#watcher = watcher;
    this.#missed = undefined;
    const outcome = this.receiver?.outcome;
    if (outcome === 'end') this.onEnd();
    else if (outcome !== undefined) this.onReset(outcome);
    if (this.#stopCode >= 0 && this.isAnnounced) this.onStopSending(this.#stopCode);
    if (this.#isClosed) return this.onClose(this.#closeError);
    if (this.sender?.wasReset && this.#stopCode < 0) watcher.onResetByUs();
    if (this.receiver?.wasStopped) watcher.onStoppedByUs();
    if (this.#isConnectionLost) watcher.onConnectionLost();
  }

  admit(): void {
    this.isAdmitted = true;
    this.sender?.reschedule();
    this.receiver?.onAdmitted();
  }

  /** Undoes `admit`, and all that was sent since. */
  rewind(): void {
    this.isAdmitted = false;
    this.sender?.rewind();
    this.receiver?.rewind();
  }

  /** Hands the stream to the application, and then what has happened to it so far. */
  announce(handler: (stream: QuicStream) => void): void {
    handler(this);
    this.isAnnounced = true;
    this.#reportStop();
    this.receiver?.deliver();
    this.closeIfFinished();
  }

  /** Announces a stream whose connection has ended with `error`. */
  announceLate(handler: (stream: QuicStream) => void, error: Error): void {
    try {
      this.announce(handler);
    } catch (thrown) {
      process.emitWarning(toError(thrown));
      return this.abort(toError(thrown), true);
    }
    this.abort(error, false);
  }

  handleReset(errorCode: number): void {
    this.#tell(() => this.onReset(errorCode));
  }

  /** RFC 9000 §3.5 */
  handleStopSending(errorCode: number): void {
    if (!this.sender?.isActive) return;
    // A code too large for a number to hold exactly cannot be echoed.
    this.sender.reset(Number.isSafeInteger(errorCode) ? errorCode : 0);
    this.#stopCode = errorCode;
    if (this.isAnnounced) this.#reportStop();
  }

  closeIfFinished(): void {
    if (this.sender?.isFinished && !this.#closeError) {
      this.#watcher?.onSent?.();
      this.onSent();
    }
    if (this.#isClosed || !(this.isAnnounced || this.#closeError)) return;
    if (this.sender?.isFinished !== false && this.receiver?.isFinished !== false) this.#close();
  }

  /** The connection has closed first. Unless that was `byUs`, a slow reader may have what has arrived. */
  abort(error: Error, byUs: boolean): void {
    if (this.#isClosed) return;
    const { sender, receiver } = this;
    const wasWriting = sender?.takesWrites;
    if (sender?.isFinished === false) this.#closeError = error;
    sender?.abort();
    this.#isConnectionLost = !byUs;
    if (!byUs) this.#watcher?.onConnectionLost();
    if (this.#isClosed) return;
    if (byUs || !receiver?.holdsTheRest) {
      this.#closeError = error;
      if (byUs) receiver?.abort();
      else receiver?.cut();
      // The reader may never resume, so a failure does not wait for it. `onClose` is its last chance.
      if (this.onClose !== ignore || !receiver?.paused) {
        callLastHandler(() => this.#close());
        return receiver?.abort();
      }
    } else if (wasWriting) {
      // `onClose` waits for the reader, which may itself be waiting for `onDrain`.
      callLastHandler(() => this.#tell(() => this.onStopSending(0)));
    }
    callLastHandler(() => this.closeIfFinished());
  }

  #close(): void {
    this.#isClosed = true;
    this.#context.remove(this);
    this.#tell(() => this.onClose(this.#closeError));
  }

  #reportStop(): void {
    if (this.#stopCode >= 0 && !this.#isClosed) this.#tell(() => this.onStopSending(this.#stopCode));
  }

  #tell(call: () => void): void {
    const isHeard = this.onReset !== ignore || this.onStopSending !== ignore || this.onClose !== ignore;
    if (this.receiver?.paused && !isHeard) return void (this.#missed ??= []).push(call);
    this.#catchUp();
    call();
  }

  #catchUp(): void {
    while (this.#missed?.length) this.#missed.shift()!();
  }

  #writable(): SendHalf {
    if (this.sender) return this.sender;
    throw new RingstackError('ERR_STREAM_NOT_WRITABLE', `stream ${this.id} only carries data from the peer`);
  }
}
