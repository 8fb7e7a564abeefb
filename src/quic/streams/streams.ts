import { StreamTable } from '../../common/stream-table.ts';
import type { QuicStream } from '../api.ts';
import type { ControlQueue } from '../connection/control-queue.ts';
import { violation } from '../errors.ts';
import type { TransportSettings } from '../options.ts';
import type { Recovery } from '../recovery/recovery.ts';
import { DEFAULT_PARAMETERS, type TransportParameters } from '../wire/transport-parameters.ts';
import { ReceiveBudget } from './receive-budget.ts';
import { ReceiveWindow, type WindowContext } from './receive-window.ts';
import { SendScheduler } from './send-scheduler.ts';
import { IncomingLimit, OutgoingLimit } from './stream-limits.ts';
import { SERVER_INITIATED, Stream, type StreamContext, UNIDIRECTIONAL } from './stream.ts';

const kindOf = (id: number): number => (id & UNIDIRECTIONAL ? 1 : 0);
const indexOf = (id: number): number => Math.floor(id / 4);

/** What streams need of their connection. */
export interface StreamsOwner extends WindowContext {
  readonly isServer: boolean;
  readonly settings: TransportSettings;
  readonly closing: { fail(error: unknown): void };
  readonly wake: () => void;
}

/** The streams of a connection: opens them, finds them for frames, and forgets them (RFC 9000 §2, §3). */
export class Streams implements StreamContext {
  readonly settings: TransportSettings;
  readonly control: ControlQueue;
  readonly recovery: Recovery;
  readonly window: ReceiveWindow;
  readonly budget: ReceiveBudget;
  readonly scheduler: SendScheduler;
  handler: ((stream: QuicStream) => void) | undefined;
  onAvailable = (): void => {};
  isEarly = false;

  readonly #connection: StreamsOwner;
  readonly #ourBit: number;
  readonly #byId = new StreamTable<Stream>();
  /** Both are indexed by kind: bidirectional, then unidirectional. */
  readonly #incoming: IncomingLimit[];
  readonly #outgoing: OutgoingLimit[];
  readonly #unannounced: Stream[] = [];
  #peerParameters = DEFAULT_PARAMETERS;
  #lastReceiving: Stream | undefined;
  #closeError: Error | undefined;

  constructor(connection: StreamsOwner) {
    const { settings, control } = connection;
    this.#connection = connection;
    this.#ourBit = connection.isServer ? SERVER_INITIATED : 0;
    this.settings = settings;
    this.control = control;
    this.recovery = connection.recovery;
    this.window = new ReceiveWindow(this, undefined, settings.connectionWindow, settings.connectionWindow);
    this.budget = new ReceiveBudget(settings);
    this.scheduler = new SendScheduler(control, connection.wake);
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
    if (bidirectional && isRaised) this.onAvailable();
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
    while (this.handler && this.#unannounced.length > 0) {
      const stream = this.#unannounced.shift()!;
      if (this.#closeError) stream.announceLate(this.handler, this.#closeError);
      else stream.announce(this.handler);
    }
  }

  remove(stream: Stream): void {
    this.#byId.delete(stream.id);
    if (stream === this.#lastReceiving) this.#lastReceiving = undefined;
    if (!this.#isOurs(stream.id)) this.#incoming[kindOf(stream.id)].onClosed();
  }

  fail(error: unknown): void {
    this.#connection.closing.fail(error);
  }

  /** Unless we closed the connection, what has arrived is kept, also for a handler that is set later. */
  abort(createError: () => Error, byUs: boolean): void {
    const streams = this.#byId.values();
    this.#byId.clear();
    this.#lastReceiving = undefined;
    if (streams.length === 0) return;
    const error = (this.#closeError = createError());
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
      this.#unannounced.push(stream);
      incoming.onOpened();
    }
    this.announceWaiting();
  }
}
