/** A request that a client has sent, and its response. */
import type { QuicStream } from '../../quic/api.ts';
import type { ClientStream, IncomingHeaders, OutgoingHeaders } from '../api.ts';
import { type BadMessage, H3Code, Http3Error, malformed, Violation } from '../errors.ts';
import type { FieldLines } from '../qpack/decoder.ts';
import { contentLength, type OutgoingFields, parseResponse, responseHasBody } from '../wire/fields.ts';
import { PUSH_PROMISE } from '../wire/frames.ts';
import { ignore } from '../../common/runtime.ts';
import { RequestStream } from './request-stream.ts';
import type { Session } from './session.ts';

/** A large chunk is written in pieces, so that a slow upload shows its progress. */
const PIECE_BYTES = 256 << 10;

interface Owner extends Session {
  countWaiting(change: 1 | -1): void;
  closeIfFinished(): void;
}

export class OutgoingRequest extends RequestStream implements ClientStream {
  onResponse: (status: number, headers: IncomingHeaders) => void = ignore;
  onInformational: (status: number, headers: IncomingHeaders) => void = ignore;
  onStopSending: () => void = ignore;

  readonly #session: Owner;
  readonly method: string;
  #waiting = false;
  /** Chunks of the body that the server has not acknowledged. */
  #unacknowledged = 0;
  #stalls = 0;

  constructor(session: Owner, quic: QuicStream, method: string) {
    super(session, quic);
    this.#session = session;
    this.method = method;
    quic.sendsEarly = false;
  }

  get streamId(): number {
    return this.quic.id;
  }

  /** Without this, it waits for the handshake. */
  sendEarly(): void {
    this.quic.sendsEarly = true;
  }

  /** For the network, and not for its reader. */
  get waiting(): boolean {
    return this.#waiting;
  }

  get unanswered(): boolean {
    return this.awaitingHead;
  }

  /** For how many calls in a row the server has kept it waiting. A pause of our own does not count. */
  countStall(): number {
    const isServersTurn = !this.paused && (this.sendingOver || this.#unacknowledged > 0);
    return (this.#stalls = isServersTurn ? this.#stalls + 1 : 0);
  }

  send(fields: OutgoingFields): void {
    try {
      this.sendFields(fields, fields.contentLength);
    } catch (error) {
      this.abort();
      throw error;
    }
    this.#updateWaiting();
  }

  override pause(): void {
    super.pause();
    this.#updateWaiting();
  }

  override resume(): void {
    super.resume();
    this.#updateWaiting();
  }

  override write(chunk: Uint8Array, onReleased?: () => void): boolean {
    while (chunk instanceof Uint8Array && chunk.length > PIECE_BYTES) {
      this.write(chunk.subarray(0, PIECE_BYTES));
      chunk = chunk.subarray(PIECE_BYTES);
    }
    const hasRoom = super.write(chunk, () => {
      this.#unacknowledged--;
      this.#stalls = 0;
      onReleased?.();
    });
    this.#unacknowledged++;
    return hasRoom;
  }

  override handleData(bytes: Uint8Array, start: number, end: number): void {
    this.#stalls = 0;
    this.onData(bytes, start, end);
  }

  override end(trailers?: OutgoingHeaders): void {
    super.end(trailers);
    this.#updateWaiting();
  }

  override checkFrame(type: number, length: number, known: boolean): void {
    if (type === PUSH_PROMISE) throw new Violation('H3_ID_ERROR', 'push was not allowed');
    super.checkFrame(type, length, known);
  }

  protected handleHead(lines: FieldLines): void {
    const { status, headers } = parseResponse(lines);
    this.#stalls = 0;
    if (status < 200) return this.onInformational(status, headers);
    this.expectBody(responseHasBody(this.method, status) ? contentLength(headers) : 0);
    this.onResponse(status, headers);
  }

  protected missingHead(): BadMessage {
    return malformed('the stream ended before a response');
  }

  protected override resetError(errorCode: number): Http3Error {
    const unprocessed = errorCode === H3Code.H3_REQUEST_REJECTED && this.awaitingHead;
    return unprocessed ? rejected('the server refused it') : super.resetError(errorCode);
  }

  /** RFC 9114 §4.1: a server may answer without the rest of the body. */
  protected handleStopSending(): void {
    this.sendingOver = true;
    this.#updateWaiting();
    if (!this.closed) this.guard(() => this.onStopSending());
  }

  protected handleUserError(error: Error): void {
    if (this.closed) throw error;
    this.fail(error);
  }

  protected succeeded(): boolean {
    return this.receivingOver;
  }

  protected override handleClose(error: Error | undefined): void {
    this.#updateWaiting();
    super.handleClose(error);
    this.#session.closeIfFinished();
  }

  /** Like a paused socket, a response that nobody reads does not keep the process alive. */
  #updateWaiting(): void {
    const waiting = !this.closed && !(this.paused && this.sendingOver);
    if (waiting !== this.#waiting) this.#session.countWaiting(waiting ? 1 : -1);
    this.#waiting = waiting;
  }
}

export function rejected(why: string): Http3Error {
  return new Http3Error(
    'ERR_HTTP3_REJECTED',
    `the request was not processed: ${why}`,
    H3Code.H3_REQUEST_REJECTED,
  );
}
