/** The server's end of an HTTP/3 connection. */
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import { H3Code } from '../errors.ts';
import type { FieldLines } from '../wire/fields.ts';
import { GOAWAY, integerFrame } from '../wire/frames.ts';
import type { Priority } from '../wire/priority.ts';
import { RecentFields } from './recent-fields.ts';
import type { RequestStream } from './request-stream.ts';
import { Session, type SessionOptions } from './session.ts';

const STREAM_ID_STEP = 4;
/** Priorities kept for requests that have not come yet (RFC 9218 §7). */
const MAX_EARLY_PRIORITIES = 256;
/** Chromium calls a WebTransport session lost if the connection closes together with it. */
const LINGER_MS = 50;

export abstract class ServerSession<R extends RequestStream> extends Session<R> {
  readonly recent = new RecentFields();
  #nextRequestId = 0;
  #goingAway = false;
  #goawayDelivered = false;
  #earlyPriorities: Map<number, Priority> | undefined;

  constructor(connection: QuicConnection, options: SessionOptions) {
    super(connection, true, options);
    this.peerControl.onPriority = (id, priority) => this.#reprioritise(id, priority);
  }

  /** RFC 9114 §5.2: refuses new requests, and closes once the client has that news and every response. */
  close(): void {
    if (this.#goingAway) return;
    this.#goingAway = true;
    this.extension?.handleGoaway();
    this.sendControl(integerFrame(GOAWAY, [this.#nextRequestId]), () => {
      this.#goawayDelivered = true;
      if (this.idle) this.destroy();
    });
  }

  override encodeFields(lines: FieldLines, dataLength: number): Uint8Array {
    return this.recent.headersFrame(lines, dataLength);
  }

  protected abstract createRequest(quic: QuicStream): R;

  protected acceptBidirectional(quic: QuicStream): void {
    if (this.#goingAway && quic.id >= this.#nextRequestId) {
      quic.reset(H3Code.H3_REQUEST_REJECTED);
      quic.stopSending(H3Code.H3_REQUEST_REJECTED);
      this.decoder.cancel(quic.id);
      return;
    }
    this.#nextRequestId = Math.max(this.#nextRequestId, quic.id + STREAM_ID_STEP);
    const request = this.createRequest(quic);
    this.add(request);
    const priority = this.#earlyPriorities?.get(quic.id);
    if (priority && this.#earlyPriorities!.delete(quic.id)) request.prioritise(priority);
  }

  #reprioritise(id: number, priority: Priority): void {
    const request = this.requests.get(id);
    if (request) return request.prioritise(priority);
    const early = (this.#earlyPriorities ??= new Map<number, Priority>()).set(id, priority);
    if (early.size > MAX_EARLY_PRIORITIES) early.delete(early.keys().next().value!);
  }

  /** A client's GOAWAY concerns only pushes, and we make none. */
  protected handleGoaway(): void {}

  protected handleIdle(): void {
    if (!this.#goawayDelivered) return;
    if (this.extension) setTimeout(() => this.idle && this.destroy(), LINGER_MS).unref();
    else this.destroy();
  }
}
