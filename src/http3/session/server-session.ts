/** The server's end of an HTTP/3 connection. */
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type { HttpLimits } from '../api.ts';
import { H3Code } from '../errors.ts';
import { GOAWAY, integerFrame } from '../wire/frames.ts';
import type { Priority } from '../wire/priority.ts';
import { MAX_ABANDONED_HANDLERS, type Responder } from '../serving/handler.ts';
import type { Extend } from './extension.ts';
import { IncomingRequest } from './incoming-request.ts';
import { Session } from './session.ts';

const STREAM_ID_STEP = 4;
/** Priorities kept for requests that have not come yet (RFC 9218 §7). */
const MAX_EARLY_PRIORITIES = 256;

export type ServerSessionOptions = Responder & HttpLimits & { readonly extend?: Extend };

export class ServerSession extends Session {
  readonly options: ServerSessionOptions;
  #nextRequestId = 0;
  #goingAway = false;
  #goawayDelivered = false;
  #abandonedHandlers = 0;
  #earlyPriorities: Map<number, Priority> | undefined;

  constructor(connection: QuicConnection, options: ServerSessionOptions) {
    super(connection, true, options, options.extend);
    this.options = options;
    this.peerControl.onPriority = (id, priority) => this.#reprioritise(id, priority);
    if (connection.handshakeComplete) return;
    connection.onHandshakeComplete = () => {
      for (const request of this.requests.values()) (request as IncomingRequest).runIfPostponed();
    };
  }

  get idle(): boolean {
    return this.requests.size === 0;
  }

  /** RFC 9114 §5.2: refuses new requests, and closes once the client has that news and every response. */
  close(): void {
    if (this.#goingAway) return;
    this.#goingAway = true;
    this.extension?.handleGoaway();
    for (const request of this.requests.values()) (request as IncomingRequest).refuseUnheardBody();
    this.control.write(integerFrame(GOAWAY, [this.#nextRequestId]), () => {
      this.#goawayDelivered = true;
      if (this.idle) this.destroy();
    });
  }

  /** Applies the time limits. */
  sweep(elapsedMs: number): void {
    for (const request of this.requests.values()) (request as IncomingRequest).sweep(elapsedMs);
  }

  /** A request has failed while its handler runs on. */
  abandon(handler: Promise<void>): void {
    if (++this.#abandonedHandlers >= MAX_ABANDONED_HANDLERS) this.close();
    void handler.then(() => this.#abandonedHandlers--);
  }

  protected acceptBidirectional(quic: QuicStream): void {
    if (this.#goingAway && quic.id >= this.#nextRequestId) {
      quic.reset(H3Code.H3_REQUEST_REJECTED);
      quic.stopSending(H3Code.H3_REQUEST_REJECTED);
      this.decoder.cancel(quic.id);
      return;
    }
    this.#nextRequestId = Math.max(this.#nextRequestId, quic.id + STREAM_ID_STEP);
    const request = new IncomingRequest(this, quic);
    this.requests.add(quic.id, request);
    const priority = this.#earlyPriorities?.get(quic.id);
    if (priority && this.#earlyPriorities!.delete(quic.id)) request.prioritise(priority);
  }

  #reprioritise(id: number, priority: Priority): void {
    const request = this.requests.get(id) as IncomingRequest | undefined;
    if (request) return request.prioritise(priority);
    const early = (this.#earlyPriorities ??= new Map<number, Priority>()).set(id, priority);
    if (early.size > MAX_EARLY_PRIORITIES) early.delete(early.keys().next().value!);
  }

  /** A client's GOAWAY concerns only pushes, and we make none. */
  protected handleGoaway(): void {}

  protected handleIdle(): void {
    if (this.#goawayDelivered) this.destroy();
  }
}
