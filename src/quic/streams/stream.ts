import { checkInteger } from '../../common/arguments.ts';
import { RingstackError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import type { QuicStream } from '../api.ts';
import { checkErrorCode } from '../errors.ts';
import type { Scope } from '../scope.ts';
import { ReceiveHalf } from './receive-half.ts';
import { SendHalf } from './send-half.ts';
import type { Rank } from './send-scheduler.ts';
import type { Streams } from './streams.ts';

/** Bits of a stream ID (RFC 9000 §2.1). */
export const SERVER_INITIATED = 1;
export const UNIDIRECTIONAL = 2;

/** What an adapter must know beyond the handlers, since the application may still use the stream itself. */
interface StreamWatcher {
  onResetByUs(): void;
  onStoppedByUs(): void;
  /** The peer, or its silence, ended the connection. A paused stream that is resumed here loses nothing. */
  onConnectionLost(): void;
}

/** The handlers that a stream keeps calls for, while it is paused and has none of them. */
type Notice = 'onReset' | 'onStopSending' | 'onClose';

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
  /** For HTTP/3, whose streams all have the same handlers: these find their request here, and need no closure. */
  owner: unknown;

  readonly id: number;
  readonly bidirectional: boolean;
  /** Calls its handlers. */
  readonly scope: Scope;
  readonly sender: SendHalf | undefined;
  readonly receiver: ReceiveHalf | undefined;
  /** Within the peer's stream limit, so frames may name it. */
  isAdmitted: boolean;
  /** The application has it, so handlers may be called. */
  isAnnounced: boolean;

  readonly #streams: Streams;
  #watcher: StreamWatcher | undefined;
  /** The code of the peer's STOP_SENDING, once it has come. */
  #stopCode = -1;
  /** Calls that came while it was paused and had no handlers yet. */
  #missed: [Notice, number | Error | undefined][] | undefined;
  #isConnectionLost = false;
  #isClosed = false;
  #closeError: Error | undefined;

  constructor(id: number, streams: Streams, openedByPeer: boolean, sendLimit: number) {
    this.id = id;
    this.bidirectional = !(id & UNIDIRECTIONAL);
    this.#streams = streams;
    this.scope = streams.newScope();
    this.isAdmitted = openedByPeer;
    this.isAnnounced = !openedByPeer;
    if (this.bidirectional || !openedByPeer) this.sender = new SendHalf(this, streams, sendLimit);
    if (this.bidirectional || openedByPeer) this.receiver = new ReceiveHalf(this, streams, openedByPeer);
  }

  get sendsEarly(): boolean {
    return this.#streams.isEarly && this.sender?.isHeld === false;
  }

  set sendsEarly(isAllowed: boolean) {
    if (!this.sender || !this.#streams.isEarly) return;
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
    if (this.sender) this.#streams.scheduler.prioritise(this.sender, urgency, incremental);
  }

  /** For WebTransport's `sendOrder`. */
  setRank(rank: Rank): void {
    if (this.sender) this.#streams.scheduler.rank(this.sender, rank);
  }

  /** Writes the first few bytes, which arrive even after a reset if the peer takes RESET_STREAM_AT. */
  writeHeader(header: Uint8Array, onReleased: () => void): void {
    if (this.#streams.peerTakesResetAt) this.#writable().reliableHeader = header;
    this.write(header, onReleased);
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
    this.#catchUp();
    this.receiver.deliver();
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
    const error = this.scope.call(handler, undefined, this);
    if (error) return this.#giveUp(error);
    this.isAnnounced = true;
    this.#reportStop();
    this.receiver?.deliver();
    this.closeIfFinished();
  }

  handleData(bytes: Uint8Array, start: number, end: number): void {
    const error = this.scope.call(this.onData, this, bytes, start, end);
    if (error) this.#giveUp(error);
  }

  handleReset(errorCode: number): void {
    this.#tell('onReset', errorCode);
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
    if (this.sender?.isFinished && !this.#closeError) this.onSent();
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
        this.#close();
        return receiver?.abort();
      }
    } else if (wasWriting) {
      // `onClose` waits for the reader, which may itself be waiting for `onDrain`.
      this.#tell('onStopSending', 0);
    }
    this.closeIfFinished();
  }

  /** A reader has thrown. The connection may have closed before, and left this stream to be read. */
  #giveUp(error: Error): void {
    this.receiver?.abort();
    this.abort(error, true);
  }

  #close(): void {
    this.#isClosed = true;
    this.#streams.remove(this);
    this.#tell('onClose', this.#closeError);
  }

  #reportStop(): void {
    if (this.#stopCode < 0 || this.#isClosed) return;
    this.#tell('onStopSending', this.#stopCode);
  }

  #tell(notice: Notice, detail: number | Error | undefined): void {
    const isHeard = this.onReset !== ignore || this.onStopSending !== ignore || this.onClose !== ignore;
    if (this.receiver?.paused && !isHeard) return void (this.#missed ??= []).push([notice, detail]);
    this.#catchUp();
    this.#notify(notice, detail);
  }

  #catchUp(): void {
    while (this.#missed?.length) this.#notify(...this.#missed.shift()!);
  }

  #notify(notice: Notice, detail: number | Error | undefined): void {
    this.scope.call(this[notice] as (detail: unknown) => void, this, detail);
  }

  #writable(): SendHalf {
    if (this.sender) return this.sender;
    throw new RingstackError('ERR_STREAM_NOT_WRITABLE', `stream ${this.id} only carries data from the peer`);
  }
}
