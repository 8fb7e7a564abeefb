/** How a protocol that is built on HTTP/3, such as WebTransport, takes part in a connection (RFC 9114 §9). */
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import type { ServerStream } from '../api.ts';
import type { Violation } from '../errors.ts';

export interface ExtensionHost {
  readonly connection: QuicConnection;
  /** Closes the connection, because the peer broke a rule. */
  fail(violation: Violation): void;
  /** Hands over a stream of the peer's that is HTTP's own, by setting its handlers. */
  acceptStream(stream: QuicStream): void;
}

/** An extended CONNECT (RFC 9220). */
export interface ConnectStream extends ServerStream {
  /** Answers with no more than a status, and stops reading. */
  refuse(status: number): void;
}

export interface Extension {
  /** Identifiers and values, in turn, to add to our SETTINGS. */
  readonly settings: readonly number[];
  /** The peer's. It may throw a `Violation`. */
  handleSettings(settings: ReadonlyMap<number, number>): void;
  /** Every stream that the peer opens comes here first. */
  handleStream(stream: QuicStream): void;
  /** The server has begun to close the connection. */
  handleGoaway(): void;
  /** On a server, allows extended CONNECT (RFC 9220), and is its handler. */
  handleConnect?(request: ConnectStream, streamId: number, protocol: string): Promise<void>;
}

/** Called once for each connection. */
export type Extend = (host: ExtensionHost) => Extension;
