/** One session, in either role, from its CONNECT request to its end. */
import { AsyncResource } from 'node:async_hooks';
import { toError } from '../common/errors.ts';
import { warnOfUnknownOptions } from '../common/known-options.ts';
import { Deferred, handled, ignore } from '../common/runtime.ts';
import type { HttpStream } from '../http3/api.ts';
import type { QuicConnection } from '../quic/api.ts';
import type { Stream } from '../quic/streams/stream.ts';
import type {
  WebTransportBidirectionalStream,
  WebTransportCloseInfo,
  WebTransportConnectionStats,
  WebTransportDatagramDuplexStream,
  WebTransportSendStream,
  WebTransportSendStreamOptions,
  WebTransportSession,
} from './api.ts';
import { Datagrams } from './datagrams.ts';
import { WebTransportError, type WebTransportErrorOptions } from './errors.ts';
import { FlowControl, type Windows } from './flow-control.ts';
import { abandon, DataStream, IncomingStreams, type PausedStream, toSendOrder } from './streams.ts';
import {
  type CapsuleHandler,
  CapsuleReader,
  closeCapsule,
  drainCapsule,
  FLOW_CONTROL_ERROR,
  SESSION_GONE,
  streamHeader,
  toHttpCode,
} from './wire.ts';

/** How long the peer has to end its half of the CONNECT stream, once ours has ended. */
const CLOSE_PATIENCE_MS = 3000;
/** Resets overtake a closing capsule that is sent with them, and Chromium then blames the streams. */
const RESET_DELAY_MS = 50;

type CloseInfo = Required<WebTransportCloseInfo>;

const noMoreStreams = (): DOMException =>
  new DOMException('the peer allows no more streams for now', 'QuotaExceededError');

export class Session {
  state: 'connecting' | 'open' | 'ended' = 'connecting';
  reliability: WebTransportSession['reliability'] = 'pending';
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
  /** Arrivals can run the application's code at once, through `pipeTo`. They do so in this async context. */
  context = new AsyncResource('WebTransport');
  onEnd: () => void = ignore;
  /** Nothing more is expected of the peer. */
  onPeerDone: () => void = ignore;
  resetRequest: (error: Error, code: number) => void = ignore;
  flow: FlowControl | undefined;
  /** The code with which we reset the request, if it says why the session failed. */
  errorCode: number | undefined;

  readonly #errors = new WeakSet<object>();
  readonly #capsules: CapsuleHandler = {
    onClose: (info) => this.#closeInOrder(info),
    onDrain: () => this.draining.resolve(),
    onDatagram: (payload) => this.addDatagram(payload),
    onForbidden: () => this.#failFlow('sent a capsule with the limit of one stream'),
  };
  #request: HttpStream | undefined;
  #closeTimer: NodeJS.Timeout | undefined;

  constructor(datagramsType?: 'bytes') {
    this.datagrams = new Datagrams(this, datagramsType);
  }

  /** A connection that has closed tells its sessions a moment later. */
  get isOpen(): boolean {
    return this.state === 'open' && !this.connection!.closed;
  }

  /** Takes over the handlers of the CONNECT stream. */
  attach(connection: QuicConnection, request: HttpStream, id: number): void {
    this.connection = connection;
    this.#request = request;
    this.id = id;
    const capsules = new CapsuleReader(this.#capsules);
    request.onData = (bytes, start, end) => capsules.read(bytes, start, end);
    request.onEnd = () => {
      capsules.end();
      this.#closeInOrder({ closeCode: 0, reason: '' });
      this.onPeerDone();
    };
    request.onClose = (error) => {
      clearTimeout(this.#closeTimer);
      this.fail(error ?? new Error('the request has ended'));
    };
  }

  /** Without `windows`, the peer's draft knows no flow control. */
  open(protocol: string, peerSettings: ReadonlyMap<number, number>, windows?: Windows): void {
    this.state = 'open';
    this.protocol = protocol;
    this.reliability = 'supports-unreliable';
    this.ready.resolve();
    this.datagrams.flush();
    if (!windows) return;
    const flow = (this.flow = new FlowControl(this.#request!, windows, peerSettings, (what) =>
      this.#failFlow(what),
    ));
    if (flow.credits) this.#capsules.onLimit = (...capsule) => flow.handleCapsule(...capsule);
    // Safari is reported to wait for a capsule of each limit, and a capsule must raise its limit.
    for (const grant of Object.values(flow.grants)) grant.raise(1);
  }

  /** Fails the session if `promise` takes longer than `ms`. Resolves at once if the session ends. */
  within<T>(ms: number, why: string, promise: Promise<T>): Promise<T | void> {
    const timer = setTimeout(() => this.fail(new Error(why)), ms).unref();
    return Promise.race([promise, this.settled]).finally(() => clearTimeout(timer));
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

  addStream(stream: PausedStream): void {
    if (this.flow) stream.meter(this.flow);
    this.context.runInAsyncScope(() => this[stream.kind].add(stream));
  }

  addDatagram(payload: Uint8Array): void {
    if (this.state !== 'ended') this.context.runInAsyncScope(() => this.datagrams.receive(payload));
  }

  async createStream(
    bidirectional: boolean,
    options?: WebTransportSendStreamOptions,
  ): Promise<WebTransportBidirectionalStream> {
    warnOfUnknownOptions('a WebTransport stream', options, { sendOrder: true, waitUntilAvailable: true });
    if (this.state === 'connecting') await this.settled;
    this.#checkOpen();
    const sendOrder = toSendOrder(options?.sendOrder);
    const credit = this.flow?.credits?.[bidirectional ? 'bidirectional' : 'unidirectional'];
    while (credit?.take(1) === 0) {
      if (options?.waitUntilAvailable === false) throw noMoreStreams();
      await new Promise<void>((resume) => credit.wait({ sendOrder, resume }));
      this.#checkOpen();
    }
    const quic = this.connection!.openStream({ unidirectional: !bidirectional }) as Stream;
    const header = streamHeader(bidirectional, this.id);
    const { halves } = new DataStream(quic, this, { headerLength: header.length, credit });
    halves.writable.sendOrder = sendOrder;
    if (!quic.isAdmitted && options?.waitUntilAvailable === false) {
      abandon(quic, toHttpCode(0));
      throw noMoreStreams();
    }
    const acknowledged = new Deferred();
    quic.writeHeader(header, acknowledged.resolve);
    if (quic.isAdmitted) return halves;
    // Otherwise a peer that allows no more streams could make us queue them without end.
    await acknowledged.promise;
    this.#checkOpen();
    return halves;
  }

  stats(): WebTransportConnectionStats {
    if (this.reliability === 'pending') this.#checkOpen();
    const { packetsSent, packetsReceived, packetsLost, smoothedRttMs } = this.connection!.stats();
    const datagrams = { ...this.datagrams.stats };
    return { packetsSent, packetsReceived, packetsLost, smoothedRtt: smoothedRttMs, datagrams };
  }

  /** Asks both applications to finish. */
  drain(tellsPeer: boolean): void {
    if (tellsPeer && this.state === 'open') this.#request!.write(drainCapsule());
    this.draining.resolve();
  }

  close(closeCode: number, reason: string): void {
    if (this.state === 'open') this.#request!.write(closeCapsule(closeCode, reason));
    this.#closeInOrder({ closeCode, reason }, true);
  }

  /** Our half of the request has ended, so the peer's must follow. */
  awaitPeersEnd(): void {
    this.#closeTimer ??= setTimeout(() => {
      this.#request!.abort();
      this.onPeerDone();
    }, CLOSE_PATIENCE_MS).unref();
  }

  /** Ends the session abruptly, and resets its request, with `code` if that is given. */
  fail(thrown: unknown, code?: number): void {
    if (this.state === 'ended') return;
    const cause = toError(thrown);
    const message = `the WebTransport session failed: ${cause.message}`;
    const error = this.error(message, { source: 'session', cause });
    this.errorCode = code;
    this.#end(error);
    if (code !== undefined) this.resetRequest(error, code);
    this.#request?.abort(error);
    this.#resetStreams();
  }

  /** Ends the session, and leaves its request to whoever will answer it. */
  detach(): void {
    if (this.#request) this.#request.onData = this.#request.onEnd = ignore;
    this.#request = undefined;
    this.fail(new Error('it was not accepted'));
  }

  #failFlow(what: string): void {
    this.fail(new Error(`the peer ${what}`), FLOW_CONTROL_ERROR);
  }

  #checkOpen(): void {
    if (this.isOpen) return;
    const error = new DOMException('the session has ended', 'InvalidStateError');
    this.#errors.add(error);
    throw error;
  }

  #closeInOrder(info: CloseInfo, isOurs = false): void {
    if (this.state !== 'open') return this.fail(new Error('it was closed before it was ready'));
    this.#request!.end();
    this.awaitPeersEnd();
    this.#end(this.error('the session is closed', { source: 'session' }), info);
    if (isOurs) setTimeout(() => this.#resetStreams(), RESET_DELAY_MS).unref();
    else this.#resetStreams();
  }

  #end(error: Error, info?: CloseInfo): void {
    this.state = 'ended';
    this.flow?.end();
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

  #resetStreams(): void {
    for (const { quic } of [...this.streams]) abandon(quic, SESSION_GONE);
  }
}

/** What an application sees of a session. */
export class PublicSession implements WebTransportSession {
  readonly ready: Promise<void>;
  readonly closed: Promise<Required<WebTransportCloseInfo>>;
  readonly draining: Promise<void>;
  readonly congestionControl = 'default';
  readonly datagrams: WebTransportDatagramDuplexStream;
  readonly incomingBidirectionalStreams: ReadableStream<WebTransportBidirectionalStream>;
  readonly incomingUnidirectionalStreams: ReadableStream<ReadableStream<Uint8Array>>;
  readonly #session: Session;

  constructor(session: Session) {
    this.#session = session;
    this.ready = session.ready.promise;
    this.closed = session.closed.promise;
    this.draining = session.draining.promise;
    this.datagrams = session.datagrams;
    this.incomingBidirectionalStreams = session.bidirectional.readable;
    this.incomingUnidirectionalStreams = session.unidirectional.readable;
  }

  get protocol(): string {
    return this.#session.protocol;
  }

  get reliability(): 'pending' | 'supports-unreliable' {
    return this.#session.reliability;
  }

  createBidirectionalStream(
    options?: WebTransportSendStreamOptions,
  ): Promise<WebTransportBidirectionalStream> {
    return handled(this.#session.createStream(true, options));
  }

  createUnidirectionalStream(options?: WebTransportSendStreamOptions): Promise<WebTransportSendStream> {
    return handled(this.#session.createStream(false, options).then(({ writable }) => writable));
  }

  getStats(): Promise<WebTransportConnectionStats> {
    return handled(this.#session.settled.then(() => this.#session.stats()));
  }

  close(info?: WebTransportCloseInfo): void {
    warnOfUnknownOptions('close', info, { closeCode: true, reason: true });
    this.#session.close((info?.closeCode ?? 0) >>> 0, String(info?.reason ?? ''));
  }
}
