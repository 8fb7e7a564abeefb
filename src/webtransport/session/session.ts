/** One session, in either role, from its CONNECT request to its end. */
import { toError } from '../../common/errors.ts';
import type { HttpStream } from '../../http3/api.ts';
import { ignore } from '../../common/runtime.ts';
import type { QuicConnection } from '../../quic/api.ts';
import type { Stream } from '../../quic/streams/stream.ts';
import type {
  WebTransportBidirectionalStream,
  WebTransportCloseInfo,
  WebTransportSendStreamOptions,
} from '../api.ts';
import { WebTransportError, type WebTransportErrorOptions } from '../errors.ts';
import { CapsuleReader, closeCapsule, drainCapsule } from '../wire/capsules.ts';
import { toHttpCode } from '../wire/codes.ts';
import { datagramOverhead, emitDatagram, streamHeader } from '../wire/prefixes.ts';
import { DataStream, type StreamOwner } from './data-stream.ts';
import { Datagrams } from './datagrams.ts';
import { Deferred } from './deferred.ts';
import { IncomingStreams } from './incoming-streams.ts';
import { abandon, type ParkedStream } from './parked-stream.ts';

/** How long the peer has to end its half of the CONNECT stream, once ours has ended. */
const CLOSE_PATIENCE_MS = 3000;
/** What fits any path, for a session that has none yet. */
const LEAST_DATAGRAM_SIZE = 1024;

type CloseInfo = Required<WebTransportCloseInfo>;

export class Session implements StreamOwner {
  state: 'connecting' | 'open' | 'ended' = 'connecting';
  protocol = '';
  id = 0;
  connection: QuicConnection | undefined;
  readonly ready = new Deferred();
  readonly draining = new Deferred();
  readonly closed = new Deferred<CloseInfo>();
  readonly settled = this.ready.promise.catch(ignore);
  readonly streams = new Set<DataStream>();
  readonly bidirectional = new IncomingStreams(this, ({ halves }) => halves);
  readonly unidirectional = new IncomingStreams(this, ({ halves }) => halves.readable);
  readonly datagrams: Datagrams;
  onEnd: () => void = ignore;

  readonly #errors = new WeakSet<object>();
  #request: HttpStream | undefined;
  #closeTimer: NodeJS.Timeout | undefined;

  constructor(datagramsType?: 'bytes') {
    const maxSize = (): number =>
      this.connection
        ? Math.max(0, this.connection.maxDatagramSize - datagramOverhead(this.id))
        : LEAST_DATAGRAM_SIZE;
    const send = (payload: Uint8Array): boolean =>
      this.connection!.sendDatagram(emitDatagram(this.id, payload));
    this.datagrams = new Datagrams({ settled: this.settled, maxSize, send }, datagramsType);
  }

  /** Takes over the handlers of the CONNECT stream. */
  attach(connection: QuicConnection, request: HttpStream, id: number): void {
    this.connection = connection;
    this.#request = request;
    this.id = id;
    const capsules = new CapsuleReader({
      onClose: (info) => this.#closeInOrder(info),
      onDrain: () => this.draining.resolve(),
      onDatagram: (payload) => this.datagrams.receive(payload),
    });
    request.onData = (bytes, start, end) => capsules.read(bytes, start, end);
    request.onEnd = () => {
      capsules.end();
      this.#closeInOrder({ closeCode: 0, reason: '' });
    };
    request.onClose = (error) => {
      clearTimeout(this.#closeTimer);
      this.fail(error ?? new Error('the request has ended'));
    };
  }

  open(protocol: string): void {
    this.state = 'open';
    this.protocol = protocol;
    this.ready.resolve();
  }

  error(message: string, options: WebTransportErrorOptions): WebTransportError {
    const error = new WebTransportError(message, options);
    this.#errors.add(error);
    return error;
  }

  /** Whether `error` only says that this session, or one of its streams, has ended. */
  raised(error: unknown): boolean {
    return this.#errors.has(error as object);
  }

  addStream(stream: ParkedStream): void {
    (stream.quic.bidirectional ? this.bidirectional : this.unidirectional).add(stream);
  }

  async createStream(
    bidirectional: boolean,
    options?: WebTransportSendStreamOptions,
  ): Promise<WebTransportBidirectionalStream> {
    if (this.state === 'connecting') await this.settled;
    this.#checkOpen();
    const quic = this.connection!.openStream({ unidirectional: !bidirectional });
    const { halves } = new DataStream(quic, this);
    const acknowledged = new Deferred();
    quic.write(streamHeader(bidirectional, this.id), acknowledged.resolve);
    if ((quic as Stream).isAdmitted) return halves;
    if (options?.waitUntilAvailable === false) {
      abandon(quic, toHttpCode(0));
      throw new DOMException('the peer allows no more streams for now', 'QuotaExceededError');
    }
    // Otherwise a peer that allows no more streams could make us queue them without end.
    await acknowledged.promise;
    this.#checkOpen();
    return halves;
  }

  /** Asks both applications to finish. */
  drain(tellsPeer: boolean): void {
    if (tellsPeer && this.state === 'open') this.#request!.write(drainCapsule());
    this.draining.resolve();
  }

  close(closeCode: number, reason: string): void {
    if (this.state === 'open') this.#request!.write(closeCapsule(closeCode, reason));
    this.#closeInOrder({ closeCode, reason });
  }

  /** Ends the session abruptly, and resets its request. */
  fail(thrown: unknown): void {
    if (this.state === 'ended') return;
    const cause = toError(thrown);
    const error = this.error(`the WebTransport session failed: ${cause.message}`, {
      source: 'session',
      cause,
    });
    this.#end(error);
    this.#request?.abort(error);
  }

  /** Ends the session, and leaves its request to whoever will answer it. */
  detach(): void {
    if (this.#request) this.#request.onData = this.#request.onEnd = ignore;
    this.#request = undefined;
    this.fail(new Error('it was not accepted'));
  }

  #checkOpen(): void {
    if (this.state === 'open' && !this.connection!.closed) return;
    const error = new DOMException('the session has ended', 'InvalidStateError');
    this.#errors.add(error);
    throw error;
  }

  #closeInOrder(info: CloseInfo): void {
    if (this.state !== 'open') return this.fail(new Error('it was closed before it was ready'));
    const request = this.#request!;
    request.end();
    this.#closeTimer = setTimeout(() => request.abort(), CLOSE_PATIENCE_MS).unref();
    this.#end(this.error('the session is closed', { source: 'session' }), info);
  }

  #end(error: Error, info?: CloseInfo): void {
    this.state = 'ended';
    this.ready.reject(error);
    this.draining.resolve();
    if (info) this.closed.resolve(info);
    else this.closed.reject(error);
    this.bidirectional.end(info ? undefined : error);
    this.unidirectional.end(info ? undefined : error);
    this.datagrams.end(error, info !== undefined);
    for (const stream of [...this.streams]) stream.fail(error);
    this.onEnd();
  }
}
