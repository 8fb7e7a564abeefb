import { AsyncResource } from 'node:async_hooks';
import { StreamTable } from '../../common/stream-table.ts';
import type { QuicConnection } from '../api.ts';
import type { ControlFrame, ControlQueue } from '../connection/control-queue.ts';
import { QuicError, violation } from '../errors.ts';
import type { TransportSettings } from '../options.ts';
import type { Recovery } from '../recovery/recovery.ts';
import { Scope } from '../scope.ts';
import * as Frame from '../wire/frames.ts';
import { DEFAULT_PARAMETERS, type TransportParameters } from '../wire/transport-parameters.ts';
import { isWorthAnnouncing, ReceiveBudget, ReceiveWindow } from './receive-window.ts';
import { SendScheduler } from './send-scheduler.ts';
import { SERVER_INITIATED, Stream, UNIDIRECTIONAL } from './stream.ts';

const kindOf = (id: number): number => (id & UNIDIRECTIONAL ? 1 : 0);
const indexOf = (id: number): number => Math.floor(id / 4);

/** The streams of a connection: opens them, finds them for frames, and forgets them (RFC 9000 §2, §3). */
export class Streams {
  readonly settings: TransportSettings;
  readonly control: ControlQueue;
  readonly recovery: Recovery;
  readonly window: ReceiveWindow;
  readonly budget: ReceiveBudget;
  readonly scheduler: SendScheduler;
  /** A client is sending early data. */
  isEarly = false;

  readonly #connection: QuicConnection;
  readonly #fail: (thrown: unknown) => void;
  readonly #plainScope: Scope;
  readonly #ourBit: number;
  readonly #byId = new StreamTable<Stream>();
  /** Both are indexed by kind: bidirectional, then unidirectional. */
  readonly #incoming: IncomingLimit[];
  readonly #outgoing: OutgoingLimit[];
  readonly #unannounced: Stream[] = [];
  #sharesContext = false;
  #peerParameters = DEFAULT_PARAMETERS;
  #lastReceiving: Stream | undefined;
  #closeError: Error | undefined;

  /** `fail` closes the connection, because a handler threw. */
  constructor(
    connection: QuicConnection,
    isServer: boolean,
    settings: TransportSettings,
    control: ControlQueue,
    recovery: Recovery,
    fail: (thrown: unknown) => void,
  ) {
    this.#connection = connection;
    this.#fail = fail;
    this.#plainScope = new Scope(fail);
    this.#ourBit = isServer ? SERVER_INITIATED : 0;
    this.settings = settings;
    this.control = control;
    this.recovery = recovery;
    this.window = new ReceiveWindow(this, undefined, settings.connectionWindow, settings.connectionWindow);
    this.budget = new ReceiveBudget(settings);
    this.scheduler = new SendScheduler(control);
    this.#incoming = [
      new IncomingLimit(control, true, settings.maxStreams),
      new IncomingLimit(control, false, settings.maxUnidirectionalStreams),
    ];
    this.#outgoing = [new OutgoingLimit(control, true), new OutgoingLimit(control, false)];
  }

  /** Something waits for credit that the peer's application has yet to free. */
  get isBlocked(): boolean {
    return this.scheduler.isBlocked || this.#outgoing[0].isBlocked || this.#outgoing[1].isBlocked;
  }

  get peerTakesResetAt(): boolean {
    return (this.#peerParameters.resetStreamAt ?? this.#peerParameters.olderResetStreamAt) !== undefined;
  }

  /** For a layer above that has async contexts of its own: streams then run in the connection's. */
  shareContext(): void {
    this.#sharesContext = true;
  }

  newScope(): Scope {
    return this.#sharesContext
      ? this.#plainScope
      : new Scope(this.#fail, new AsyncResource('RingstackStream'));
  }

  applyPeerParameters(parameters: TransportParameters): void {
    this.#peerParameters = parameters;
    this.scheduler.raiseLimit(parameters.initialMaxData);
    // These were opened for early data, under the limits of an earlier connection.
    for (const stream of this.#byId.values())
      stream.sender!.raiseLimit(this.#sendLimit(stream.bidirectional));
    this.raiseStreamLimit(true, parameters.initialMaxStreamsBidi);
    this.raiseStreamLimit(false, parameters.initialMaxStreamsUni);
  }

  /** The server has rejected early data, so every stream starts again and waits for new limits. */
  rewind(): void {
    this.scheduler.rewind();
    for (const outgoing of this.#outgoing) outgoing.limit = 0;
    for (const stream of this.#byId.values()) stream.rewind();
  }

  beginEarly(): void {
    this.isEarly = true;
  }

  /** Lets go the streams that waited for the handshake. */
  endEarly(): void {
    for (const stream of this.#byId.values()) stream.sendsEarly = true;
    this.isEarly = false;
  }

  open(bidirectional: boolean): Stream {
    const outgoing = this.#outgoing[bidirectional ? 0 : 1];
    const id = this.#ourId(outgoing.opened, bidirectional);
    const stream = new Stream(id, this, false, this.#sendLimit(bidirectional));
    this.#byId.add(id, stream);
    if (outgoing.opened < outgoing.limit) stream.admit();
    outgoing.onOpened();
    return stream;
  }

  get available(): number {
    return this.#outgoing[0].limit - this.#outgoing[0].admitted;
  }

  raiseStreamLimit(bidirectional: boolean, limit: number): void {
    const outgoing = this.#outgoing[bidirectional ? 0 : 1];
    const firstWaiting = outgoing.admitted;
    const isRaised = limit > outgoing.limit;
    outgoing.raise(limit);
    for (let index = firstWaiting; index < outgoing.admitted; index++) {
      this.#byId.get(this.#ourId(index, bidirectional))?.admit();
    }
    if (bidirectional && isRaised)
      this.#plainScope.call(this.#connection.onStreamsAvailable, this.#connection);
  }

  /** The stream for a frame about the peer's data; undefined if it has closed. */
  receiving(id: number): Stream | undefined {
    const last = this.#lastReceiving;
    if (last !== undefined && last.id === id) return last;
    if (id & UNIDIRECTIONAL && this.#isOurs(id))
      throw violation('STREAM_STATE_ERROR', `stream ${id} is send-only`);
    return (this.#lastReceiving = this.#find(id));
  }

  /** The stream for a frame about our data; undefined if it has closed. */
  sending(id: number): Stream | undefined {
    if (id & UNIDIRECTIONAL && !this.#isOurs(id))
      throw violation('STREAM_STATE_ERROR', `stream ${id} is receive-only`);
    return this.#find(id);
  }

  announceWaiting(): void {
    while (this.#unannounced.length > 0 && this.#connection.onStream) {
      const stream = this.#unannounced.shift()!;
      const closeError = this.#closeError;
      stream.announce(this.#connection.onStream);
      if (closeError) stream.abort(closeError, false);
    }
  }

  remove(stream: Stream): void {
    this.#byId.delete(stream.id);
    if (stream === this.#lastReceiving) this.#lastReceiving = undefined;
    if (!this.#isOurs(stream.id)) this.#incoming[kindOf(stream.id)].onClosed();
  }

  /** Unless we closed the connection, what has arrived is kept, also for a handler that is set later. */
  abort(cause: Error | undefined, byUs: boolean): void {
    const streams = this.#byId.values();
    this.#byId.clear();
    this.#lastReceiving = undefined;
    if (streams.length === 0) return;
    const error = cause ?? new QuicError('ERR_QUIC_CLOSED', 'the connection closed before the stream');
    this.#closeError = error;
    if (byUs) this.#unannounced.length = 0;
    for (const stream of streams) if (byUs || stream.isAnnounced) stream.abort(error, byUs);
    this.announceWaiting();
  }

  #sendLimit(bidirectional: boolean): number {
    const { initialMaxStreamDataBidiRemote, initialMaxStreamDataUni } = this.#peerParameters;
    return bidirectional ? initialMaxStreamDataBidiRemote : initialMaxStreamDataUni;
  }

  #ourId(index: number, bidirectional: boolean): number {
    return 4 * index + (bidirectional ? 0 : UNIDIRECTIONAL) + this.#ourBit;
  }

  #isOurs(id: number): boolean {
    return (id & SERVER_INITIATED) === this.#ourBit;
  }

  #find(id: number): Stream | undefined {
    if (!this.#isOurs(id)) this.#openUpTo(id);
    else if (indexOf(id) >= this.#outgoing[kindOf(id)].admitted) {
      throw violation('STREAM_STATE_ERROR', `stream ${id} has not been opened`);
    }
    return this.#byId.get(id);
  }

  /** §3.2: naming a stream opens it, and all of its kind below it. */
  #openUpTo(id: number): void {
    const incoming = this.#incoming[kindOf(id)];
    if (indexOf(id) < incoming.opened) return;
    incoming.check(indexOf(id));
    while (incoming.opened <= indexOf(id)) {
      const nextId = 4 * incoming.opened + (id & 3);
      const stream = new Stream(nextId, this, true, this.#peerParameters.initialMaxStreamDataBidiLocal);
      this.#byId.add(nextId, stream);
      incoming.onOpened();
      const { onStream } = this.#connection;
      if (nextId === id && onStream && this.#unannounced.length === 0) return stream.announce(onStream);
      this.#unannounced.push(stream);
    }
    this.announceWaiting();
  }
}

/** How many streams of one kind the peer may open (RFC 9000 §4.6). Each one that closes lets it open another. */
class IncomingLimit {
  opened = 0;
  readonly #atOnce: number;
  readonly #update: ControlFrame;
  #closed = 0;
  #limit: number;

  constructor(control: ControlQueue, bidirectional: boolean, atOnce: number) {
    const type = bidirectional ? Frame.MAX_STREAMS_BIDI : Frame.MAX_STREAMS_UNI;
    this.#atOnce = this.#limit = atOnce;
    this.#update = control.create((bytes, at) => {
      this.#limit = this.#closed + atOnce;
      return Frame.writeFrame(bytes, at, type, this.#limit);
    });
  }

  check(index: number): void {
    if (index >= this.#limit)
      throw violation('STREAM_LIMIT_ERROR', `only ${this.#limit} streams are allowed so far`);
  }

  onOpened(): void {
    this.opened++;
    this.#announceIfDue();
  }

  onClosed(): void {
    this.#closed++;
    this.#announceIfDue();
  }

  #announceIfDue(): void {
    const freed = this.#closed + this.#atOnce - this.#limit;
    if (isWorthAnnouncing(freed, this.#limit - this.opened, this.#atOnce)) this.#update.schedule();
  }
}

/** The same for ours. Those past the limit exist, but say nothing until it rises. */
class OutgoingLimit {
  opened = 0;
  limit = 0;
  readonly #blocked: ControlFrame;

  constructor(control: ControlQueue, bidirectional: boolean) {
    const type = bidirectional ? Frame.STREAMS_BLOCKED_BIDI : Frame.STREAMS_BLOCKED_UNI;
    this.#blocked = control.create((bytes, at) => Frame.writeFrame(bytes, at, type, this.limit));
  }

  get admitted(): number {
    return Math.min(this.opened, this.limit);
  }

  /** Streams wait for others to close. A peer that allows none at all is not worth waiting for. */
  get isBlocked(): boolean {
    return this.opened > this.limit && this.limit > 0;
  }

  onOpened(): void {
    if (this.opened++ === this.limit) this.#blocked.schedule();
  }

  raise(limit: number): void {
    if (limit <= this.limit) return;
    this.limit = limit;
    if (this.opened > limit) this.#blocked.schedule();
  }
}
