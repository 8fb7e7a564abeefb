/** The W3C's WebTransport interface, which both ends of a session have. */
import type { PeerIdentity } from '../http3/api.ts';

/** What a writer takes. */
export type BufferSource = ArrayBuffer | ArrayBufferView;

/** Why a session was closed. */
export interface WebTransportCloseInfo {
  /** From 0 to 2^32 - 1. */
  closeCode?: number;
  /** Cut to 1,024 bytes of UTF-8. */
  reason?: string;
}

/** The half of a stream that sends. */
export interface WebTransportSendStream extends WritableStream<BufferSource> {
  /** Of a session's streams that have bytes to send, those with the highest value go first. Default 0. */
  sendOrder: number;
}

/** The two halves of a stream. */
export interface WebTransportBidirectionalStream {
  readonly readable: ReadableStream<Uint8Array>;
  /** Closing it resolves once the peer has everything. */
  readonly writable: WebTransportSendStream;
}

/** The options for a new stream. */
export interface WebTransportSendStreamOptions {
  /** The first value of the stream's `sendOrder`. */
  sendOrder?: number;
  /** Default true. If false, reaching the peer's stream limit rejects with a QuotaExceededError. */
  waitUntilAvailable?: boolean;
}

/** A session's datagrams. */
export interface WebTransportDatagramDuplexStream {
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable: WritableStream<BufferSource>;
  createWritable(): WritableStream<BufferSource>;
  /** A larger datagram is dropped. It grows as the path's MTU is discovered. */
  readonly maxDatagramSize: number;
  /** How many unread datagrams are kept. The oldest make way for new ones. Default 256. */
  incomingMaxBufferedDatagrams: number;
  /** A write waits when this many datagrams of its stream have not left yet. Default 1. */
  outgoingMaxBufferedDatagrams: number;
  /** The older name of `incomingMaxBufferedDatagrams`. */
  incomingHighWaterMark: number;
  /** The older name of `outgoingMaxBufferedDatagrams`. */
  outgoingHighWaterMark: number;
  /** Milliseconds after which a waiting datagram is dropped. Default null: no limit. */
  incomingMaxAge: number | null;
  outgoingMaxAge: number | null;
}

/** The datagrams that this side has dropped, by cause. */
export interface WebTransportDatagramStats {
  droppedIncoming: number;
  expiredIncoming: number;
  /** Too large for the path. */
  droppedOutgoing: number;
  expiredOutgoing: number;
}

/** What `getStats` gives. The packets are those of the whole connection. */
export interface WebTransportConnectionStats {
  readonly packetsSent: number;
  readonly packetsReceived: number;
  readonly packetsLost: number;
  readonly smoothedRtt: number;
  readonly datagrams: WebTransportDatagramStats;
}

/** A session, as the server or the client sees it. */
export interface WebTransportSession {
  readonly ready: Promise<void>;
  /** Resolves if either side closed the session in order. Otherwise it rejects with a `WebTransportError`. */
  readonly closed: Promise<Required<WebTransportCloseInfo>>;
  /** Resolves when the session is asked to finish, as by a server that is closing, or has ended. */
  readonly draining: Promise<void>;
  /** The one of the client's `protocols` that the server chose, or empty. */
  readonly protocol: string;
  readonly reliability: 'pending' | 'supports-unreliable';
  readonly congestionControl: 'default';
  readonly datagrams: WebTransportDatagramDuplexStream;
  readonly incomingBidirectionalStreams: ReadableStream<WebTransportBidirectionalStream>;
  readonly incomingUnidirectionalStreams: ReadableStream<ReadableStream<Uint8Array>>;
  /** Waits while the peer's stream limit is reached. */
  createBidirectionalStream(
    options?: WebTransportSendStreamOptions,
  ): Promise<WebTransportBidirectionalStream>;
  createUnidirectionalStream(options?: WebTransportSendStreamOptions): Promise<WebTransportSendStream>;
  getStats(): Promise<WebTransportConnectionStats>;
  /** Streams that are still open fail. */
  close(info?: WebTransportCloseInfo): void;
}

/** Accepts a session, and says who asks for it. */
export interface Accept extends PeerIdentity {
  /** Answers 200. It rejects if the client has gone. */
  (options?: { protocol?: string; headers?: Record<string, string> }): Promise<WebTransportSession>;
  /** What the client offers as `protocol`, with its favourite first. */
  readonly protocols: readonly string[];
  readonly remote: { readonly address: string; readonly port: number };
}

/**
 * Calls `accept`, or refuses the session by returning a Response. The session outlives the handler.
 * `request.method` is `GET`, because a Request cannot be a CONNECT. `request.signal` aborts when the session ends.
 */
export type WebTransportHandler = (
  request: Request,
  accept: Accept,
) => Response | void | Promise<Response | void>;
