/** The stream interface under `serve` and `fetch`. As in QUIC, handlers are plain properties. */
import type { X509Certificate } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { ByteSink, ByteSource, QuicConnection } from '../quic/api.ts';
import type { SocketAddress } from '../socket/contract.ts';

/** By lower-case name. Repeated lines are joined by ", ", `cookie` by "; ", and `set-cookie` is a list. */
export type IncomingHeaders = IncomingHttpHeaders;

/** A list makes one line for each item. Fields that belong to HTTP/1.1 connections are left out. */
export type OutgoingHeaders = Readonly<Record<string, string | number | readonly string[] | undefined>>;

/** One request and its response. It is a source of the peer's body, and a sink for ours. */
export interface HttpStream extends ByteSource, ByteSink {
  /**
   * Ends our message. If it falls short of its content-length, the stream fails instead. Over HTTP/1.1, the last
   * byte of a body of stated length waits for this call, so that a body that fails late cannot look whole.
   */
  end(trailers?: OutgoingHeaders): void;
  /** Comes before `onEnd`, which is called only for a body that is complete. */
  onTrailers: (trailers: IncomingHeaders) => void;
  /** Abandons both directions. `onClose` gets `reason`, or else ERR_HTTP3_ABORTED. */
  abort(reason?: Error): void;
  /** Last call, made exactly once: the response has been delivered, or `error` says why not. */
  onClose: (error?: Error) => void;
  readonly closed: boolean;
}

/** Who the client is, if the server has `requestCert`. */
export interface PeerIdentity {
  /** The client has proved that it holds this certificate's key. */
  readonly peerCertificate: X509Certificate | undefined;
  /** Whether `ca` vouches for it. With `rejectUnauthorized: false`, check this before believing the certificate. */
  readonly authorized: boolean;
}

/** A request that a server has received. A body that nobody reads is dropped. */
export interface ServerStream extends HttpStream, PeerIdentity {
  readonly protocol: 'h3' | 'h2' | 'http/1.1';
  readonly remote: SocketAddress;
  readonly method: string;
  readonly authority: string;
  /** With its query, and still percent-encoded. */
  readonly path: string;
  /** `host` is always there, and equals `authority`. */
  readonly headers: IncomingHeaders;
  /**
   * It came as early data, here or to a proxy, and so has an `early-data` header (RFC 8470). If acting on a
   * copy of it could do harm, answer 425, and the client sends it again after the handshake.
   */
  readonly early: boolean;

  /**
   * Sends the response's header, after any number of 1xx ones; writing without it sends a 200. A response
   * that cannot have a body (to HEAD, or 204, 205 or 304) also ends here. 1xx, 204 and 205 lose their
   * `content-length`. A `date` is added unless you give one, or an empty list.
   *
   * Throws on an invalid status or field. If the client cannot take the header, it does not throw: the client
   * gets a 500 or a reset, and `onClose` and the server's `onError` get the error.
   */
  respond(status: number, headers?: OutgoingHeaders): void;
  /** Whether the final status has been sent. */
  readonly responded: boolean;
  /** Drops the rest of the request's body, and stops a client that sends too much more. The response goes on. */
  stopReading(): void;
}

/** Set the stream's handlers before returning or awaiting, or pause it. Throwing or rejecting gives a 500. */
export type StreamHandler = (stream: ServerStream) => void | Promise<void>;

/** What a client's request begins with. */
export interface RequestHead {
  /** Default `GET`. */
  method?: string;
  /** With its query, and percent-encoded. */
  path: string;
  /** A `host` here replaces the connection's authority. */
  headers?: OutgoingHeaders;
}

/** A request that a client has sent. Call `end` even if there is no body. */
export interface ClientStream extends HttpStream {
  onResponse: (status: number, headers: IncomingHeaders) => void;
  /** A 1xx response. */
  onInformational: (status: number, headers: IncomingHeaders) => void;
  /** The server wants no more of the body, so `onDrain` will not come. The response goes on. */
  onStopSending: () => void;
}

/** One connection to a server. It keeps the process alive only while a request is waiting for the network. */
export interface Http3Client {
  readonly connection: QuicConnection;
  /** False once either side has begun to close. */
  readonly acceptsRequests: boolean;
  /** Throws on an invalid field, and ERR_HTTP3_REJECTED unless `acceptsRequests`. */
  request(head: RequestHead): ClientStream;
  /** Closes once the pending requests have finished. */
  close(): void;
  /** Closes at once. */
  destroy(): void;
  /** Called once. `error` is absent if either side closed in order. */
  onClose: (error?: Error) => void;
}

/** What a server allows a request. `Infinity` lifts a limit. None of them hurries a handler. */
export interface RequestLimits {
  /** How long a request's header may take to arrive. Default 60,000. */
  headersTimeoutMs?: number;
  /**
   * How long a handler may wait for more of a body, while it writes nothing either. Time in which it has paused
   * the body, or is behind with it, does not count. Default 300,000.
   */
  bodyTimeoutMs?: number;
  /**
   * How long a client may leave a response unread. Past it the response is cut off, and the handler gets
   * ERR_HTTP3_TIMEOUT. Default: no limit, because a paused video does just that.
   *
   * The server sees a client read only when its buffers make room, which can take megabytes. Over HTTP/2, the
   * time does not count while the connection carries other responses.
   */
  sendTimeoutMs?: number;
  /**
   * The largest body to accept, in bytes. A larger `content-length` is refused before the handler runs, and before
   * any 100 Continue. Default: no limit.
   */
  maxBodySize?: number;
}

/** A request that is over. Its text is the client's. */
export interface AccessEntry extends Pick<
  ServerStream,
  'remote' | 'protocol' | 'method' | 'path' | 'headers'
> {
  /** 0 if it was never answered. */
  readonly status: number;
  /** Of the response's body, as far as it was written. */
  readonly bytes: number;
  /** Why the response was not delivered. */
  readonly error: Error | undefined;
}

/** What both a client and a server limit. */
export interface HttpLimits {
  /** The largest header or trailer section to accept, counting 32 bytes extra a field. Default 65,536. */
  maxHeaderSize?: number;
}
