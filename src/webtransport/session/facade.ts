/** What an application sees of a session. */
import type {
  BufferSource,
  WebTransportBidirectionalStream,
  WebTransportCloseInfo,
  WebTransportConnectionStats,
  WebTransportDatagramDuplexStream,
  WebTransportSendStreamOptions,
  WebTransportSession,
} from '../api.ts';
import type { Session } from './session.ts';

export class SessionFacade implements WebTransportSession {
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
    return this.#session.state === 'connecting' ? 'pending' : 'supports-unreliable';
  }

  createBidirectionalStream(
    options?: WebTransportSendStreamOptions,
  ): Promise<WebTransportBidirectionalStream> {
    return this.#session.createStream(true, options);
  }

  async createUnidirectionalStream(
    options?: WebTransportSendStreamOptions,
  ): Promise<WritableStream<BufferSource>> {
    return (await this.#session.createStream(false, options)).writable;
  }

  async getStats(): Promise<WebTransportConnectionStats> {
    await this.ready;
    const { packetsSent, packetsReceived, packetsLost, smoothedRttMs } = this.#session.connection!.stats();
    const datagrams = { ...this.#session.datagrams.stats };
    return { packetsSent, packetsReceived, packetsLost, smoothedRtt: smoothedRttMs, datagrams };
  }

  close(info?: WebTransportCloseInfo): void {
    this.#session.close((info?.closeCode ?? 0) >>> 0, String(info?.reason ?? ''));
  }
}
