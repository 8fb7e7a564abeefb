/** What both ends of an HTTP/3 connection share: the unidirectional streams, and the way it closes. */
import { concat, EMPTY } from '../../common/bytes.ts';
import { StreamTable } from '../../common/stream-table.ts';
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import { qlogOf, shareConnectionContext } from '../../quic/connection/connection.ts';
import { QuicError } from '../../quic/errors.ts';
import type { TransportOptions } from '../../quic/options.ts';
import type { HttpLimits, ServerStream } from '../api.ts';
import { ControlStreamReader, settingsFrame } from './control-stream.ts';
import { codeName, H3Code, Http3Error, invalidArgument, Violation } from '../errors.ts';
import type { FieldLines } from '../wire/fields.ts';
import { headersFrame, VarintReader } from '../wire/frames.ts';
import { type DecoderEvents, type DecoderLimits, QpackDecoder } from '../qpack/decoder.ts';
import { decoderStreamChecker } from '../qpack/encoder.ts';
import { ignore } from '../../common/runtime.ts';
import { Http3Qlog } from './qlog.ts';
import type { RequestStream } from './request-stream.ts';

export const ALPN = 'h3';

/** Stream types (RFC 9114 §6.2, RFC 9204 §4.2). */
const CONTROL_STREAM = 0x00;
const PUSH_STREAM = 0x01;
const ENCODER_STREAM = 0x02;
const DECODER_STREAM = 0x03;
const CRITICAL_STREAMS = 3;

/** Decoder instructions that may wait for a peer that does not read them. */
const MAX_QUEUED_INSTRUCTION_BYTES = 1 << 19;
const FIRST_INSTRUCTION_BYTES = 128;

type Reader = (bytes: Uint8Array, start: number, end: number) => void;

/** An extended CONNECT (RFC 9220). */
export interface ConnectStream extends ServerStream {
  /** Answers with no more than a status, and stops reading. */
  refuse(status: number): void;
}

/** How a protocol that is built on HTTP/3, such as WebTransport, takes part in a connection (RFC 9114 §9). */
export interface Extension {
  /** Identifiers and values, in turn, to add to our SETTINGS. */
  readonly settings: readonly number[];
  /** The peer's. It may throw a `Violation`. */
  handleSettings(settings: ReadonlyMap<number, number>): void;
  /** Told of a frame that HTTP/3 would skip. It may throw a `Violation`. */
  checkUnknownFrame(type: number): void;
  /** Every stream that the peer opens comes here first. */
  handleStream(stream: QuicStream): void;
  /** The server has begun to close the connection. */
  handleGoaway(): void;
  /** On a server, allows extended CONNECT (RFC 9220), and is its handler. */
  handleConnect?(request: ConnectStream, streamId: number, protocol: string): Promise<void>;
}

/** Called once for each connection. */
export type Extend = (session: Session) => Extension;

export interface SessionOptions extends HttpLimits {
  readonly extend?: Extend;
  /** Identifiers and values to add to our SETTINGS, if there is no extension to give its own. */
  readonly settings?: readonly number[];
}

export function decoderLimits({ maxHeaderSize = 65_536 }: HttpLimits): DecoderLimits {
  if (!Number.isSafeInteger(maxHeaderSize) || maxHeaderSize <= 0) {
    throw invalidArgument(`maxHeaderSize must be a positive whole number, not ${maxHeaderSize}`);
  }
  return { maxTableCapacity: 4096, maxBlockedStreams: 100, maxSectionSize: maxHeaderSize };
}

/** Throws, before any socket is opened, if the options cannot carry HTTP/3. */
export function checkOptions(options: HttpLimits & TransportOptions): void {
  decoderLimits(options);
  const { maxUnidirectionalStreams: given = CRITICAL_STREAMS } = options;
  // RFC 9114 §6.2
  if (given < CRITICAL_STREAMS) {
    throw invalidArgument(
      `HTTP/3 needs a maxUnidirectionalStreams of at least ${CRITICAL_STREAMS}, not ${given}`,
    );
  }
}

export abstract class Session<R extends RequestStream = RequestStream> implements DecoderEvents {
  onClose: (error?: Error) => void = ignore;

  readonly connection: QuicConnection;
  readonly limits: DecoderLimits;
  readonly decoder: QpackDecoder;
  readonly peerControl: ControlStreamReader;
  readonly extension: Extension | undefined;
  readonly qlog: Http3Qlog | undefined;
  /** By stream ID, until QUIC has finished with them. */
  protected readonly requests = new StreamTable<R>();
  protected readonly control: QuicStream;

  readonly #isServer: boolean;
  readonly #peerStreamTypes = new Set<number>();
  readonly #decoderStream: QuicStream;
  #queuedInstructions = EMPTY;
  #queuedLength = 0;
  #instructionsInFlight = false;
  #error: Http3Error | undefined;

  constructor(connection: QuicConnection, isServer: boolean, options: SessionOptions) {
    if (isServer) shareConnectionContext(connection);
    this.connection = connection;
    this.#isServer = isServer;
    const log = qlogOf(connection);
    this.qlog = log && new Http3Qlog(log);
    this.limits = decoderLimits(options);
    this.decoder = new QpackDecoder(this.limits, this);
    this.extension = options.extend?.(this);
    this.peerControl = new ControlStreamReader(isServer, (id) => this.handleGoaway(id), this.extension);
    const settings = settingsFrame(this.limits, this.extension?.settings ?? options.settings);
    this.control = this.#openCritical(concat([Uint8Array.of(CONTROL_STREAM), settings]));
    this.qlog?.created(this.control, settings);
    this.#decoderStream = this.#openCritical(Uint8Array.of(DECODER_STREAM));
    connection.onClose = (error) => {
      for (const request of this.requests.values()) request.outliveConnection(error);
      this.onClose(this.#error ?? (isOrderly(error) ? undefined : error));
    };
  }

  get idle(): boolean {
    return this.requests.size === 0;
  }

  /** Begins to take the peer's streams, some of which may be waiting already. */
  start(): this {
    this.connection.onStream = (stream) => {
      if (this.extension) this.extension.handleStream(stream);
      else this.acceptStream(stream);
    };
    return this;
  }

  /** Fails a request, with an error code of the extension's choice. */
  resetRequest(id: number, error: Error, errorCode: number): void {
    this.requests.get(id)?.fail(error, errorCode);
  }

  /** Takes a stream of the peer's that is HTTP's own. */
  acceptStream(stream: QuicStream): void {
    if (stream.bidirectional) this.acceptBidirectional(stream);
    else this.#acceptUnidirectional(stream);
  }

  destroy(): void {
    if (!this.connection.closed) this.connection.close(H3Code.H3_NO_ERROR);
  }

  /** Closes the connection, because the peer broke a rule. */
  fail({ errorCode, message }: Violation): void {
    if (this.connection.closed) return;
    this.#error = new Http3Error('ERR_HTTP3_PROTOCOL', `the peer broke HTTP/3: ${message}`, errorCode);
    this.connection.close(errorCode, message);
  }

  /** Why a request failed, given the error with which QUIC closed its stream. */
  explain(error: Error | undefined): Error {
    if (this.#error) return this.#error;
    const code = applicationCode(error);
    if (error && code === undefined) return error;
    const detail = code === undefined ? '' : ` (${codeName(code)})`;
    return new Http3Error(
      'ERR_HTTP3_CLOSED',
      `the connection closed before the response was complete${detail}`,
      code,
    );
  }

  /** As `headersFrame`. The bytes may be shared with other streams. */
  encodeFields(lines: FieldLines, dataLength: number): Uint8Array {
    return headersFrame(lines, dataLength);
  }

  /** QUIC has finished with the stream, or it is no longer worth waiting for. */
  forget(streamId: number): void {
    this.requests.delete(streamId);
    if (!this.idle) return;
    this.connection.keepAlive = false;
    this.handleIdle();
  }

  unblocked(streamId: number): void {
    this.requests.get(streamId)?.unblock();
  }

  /** One write is in flight at a time, so a burst of requests costs two writes and not one each. */
  sendInstruction(bytes: Uint8Array, length: number): void {
    const start = this.#queuedLength;
    this.#queuedLength += length;
    if (this.#queuedLength > this.#queuedInstructions.length) {
      const larger = Buffer.allocUnsafe(FIRST_INSTRUCTION_BYTES + 2 * start);
      larger.set(this.#queuedInstructions);
      this.#queuedInstructions = larger;
    }
    for (let at = 0; at < length; at++) this.#queuedInstructions[start + at] = bytes[at];
    if (!this.#instructionsInFlight) this.#flushInstructions();
    else if (this.#queuedLength > MAX_QUEUED_INSTRUCTION_BYTES) {
      this.fail(new Violation('H3_EXCESSIVE_LOAD', 'the QPACK decoder stream is not being read'));
    }
  }

  add(request: R): void {
    // RFC 9114 §5.1: a slow handler or a quiet event stream must not look like a dead connection.
    if (this.idle) this.connection.keepAlive = true;
    this.requests.add(request.id, request);
  }

  protected sendControl(frame: Uint8Array, onReleased?: () => void): void {
    this.qlog?.created(this.control, frame);
    this.control.write(frame, onReleased);
  }

  protected abstract acceptBidirectional(stream: QuicStream): void;
  protected abstract handleGoaway(id: number): void;
  /** The last request has gone. */
  protected abstract handleIdle(): void;

  readonly #flushInstructions = (): void => {
    this.#instructionsInFlight = this.#queuedLength > 0;
    if (this.#queuedLength === 0) return;
    const queued = this.#queuedInstructions.subarray(0, this.#queuedLength);
    this.#queuedInstructions = EMPTY;
    this.#queuedLength = 0;
    this.#decoderStream.write(queued, this.#flushInstructions);
  };

  readonly #criticalStreamClosed = (): void => {
    this.fail(new Violation('H3_CLOSED_CRITICAL_STREAM', 'a control or QPACK stream was closed'));
  };

  #openCritical(opening: Uint8Array): QuicStream {
    const stream = this.connection.openStream({ unidirectional: true });
    stream.onStopSending = this.#criticalStreamClosed;
    stream.setPriority(0, true);
    stream.write(opening);
    return stream;
  }

  #acceptUnidirectional(stream: QuicStream): void {
    const type = new VarintReader();
    let read: Reader | undefined;
    stream.onData = (bytes, start, end) => {
      try {
        while (!read && start < end) if (type.push(bytes[start++])) read = this.#adopt(stream, type.value);
        if (start < end) read?.(bytes, start, end);
      } catch (error) {
        if (!(error instanceof Violation)) throw error;
        this.fail(error);
      }
    };
  }

  #adopt(stream: QuicStream, type: number): Reader {
    if (type > DECODER_STREAM) {
      stream.stopSending(H3Code.H3_STREAM_CREATION_ERROR);
      return ignore;
    }
    if (type === PUSH_STREAM) {
      throw new Violation(
        this.#isServer ? 'H3_STREAM_CREATION_ERROR' : 'H3_ID_ERROR',
        'push was not allowed',
      );
    }
    if (this.#peerStreamTypes.has(type)) {
      throw new Violation('H3_STREAM_CREATION_ERROR', `a second stream of type ${type}`);
    }
    this.#peerStreamTypes.add(type);
    stream.onEnd = stream.onReset = this.#criticalStreamClosed;
    if (type === CONTROL_STREAM) {
      const log = this.qlog?.controlReader(stream);
      return (bytes, start, end) => {
        this.peerControl.read(bytes, start, end);
        log?.(bytes, start, end);
      };
    }
    if (type === ENCODER_STREAM)
      return (bytes, start, end) => this.decoder.handleInstructions(bytes, start, end);
    return decoderStreamChecker();
  }
}

function applicationCode(error: Error | undefined): number | undefined {
  return error instanceof QuicError && error.code === 'ERR_QUIC_APPLICATION' ? error.errorCode : undefined;
}

/** RFC 9114 §8: an unknown code means the same as H3_NO_ERROR. */
function isOrderly(error: Error | undefined): boolean {
  const code = applicationCode(error);
  if (code === undefined) return error === undefined;
  return code === H3Code.H3_NO_ERROR || !Object.values<number>(H3Code).includes(code);
}
