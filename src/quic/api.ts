/** What applications, HTTP/3 among them, see of a QUIC connection. Handlers are plain properties. */
import type { X509Certificate } from 'node:crypto';
import type { CipherSuiteName } from '../crypto/provider.ts';
import type { DatagramSocket, SocketAddress } from '../socket/contract.ts';
import type { GroupName } from '../tls/session.ts';
import type { CongestionName } from './options.ts';

/** The receiving half of a stream. */
export interface ByteSource {
  /** The next bytes, in order. They are lent until the handler returns, and count as consumed. */
  onData: (bytes: Uint8Array, start: number, end: number) => void;
  /** Everything has been delivered. */
  onEnd: () => void;
  /** Holds back `onData` and `onEnd`, and with them the peer's credit. Takes effect at once. */
  pause(): void;
  /** Delivers what was held back, before it returns or, inside `onData`, straight after that. */
  resume(): void;
  /** For a reader with a queue: `count` delivered bytes are still unread, and go on filling the window. */
  setUnread?(count: number): void;
}

/** The sending half of a stream. */
export interface ByteSink {
  /**
   * Queues `chunk` without copying it: leave it unchanged until `onReleased`, which is called once the
   * peer has it or the stream has failed. Returns false when enough is queued: wait for `onDrain`.
   * Once the sending half is reset or the connection is closed, writes are discarded and return false.
   */
  write(chunk: Uint8Array, onReleased?: () => void): boolean;
  /** There is room for more, after `write` returned false. */
  onDrain: () => void;
  /** Ends the sending half, after what has been written. */
  end(): void;
}

/** A stream of bytes. Its handlers run in an async context of its own. See also `toWebStreams`. */
export interface QuicStream extends ByteSource, ByteSink {
  readonly id: number;
  readonly bidirectional: boolean;
  /** For a reader with a queue: `count` delivered bytes are still unread, and go on filling the window. */
  setUnread(count: number): void;
  /** Set it to false before writing, and a client's bytes wait for the handshake. False once that is complete. */
  sendsEarly: boolean;

  /**
   * Streams of a lower `urgency`, 0 to 7, send first. Among equals the incremental ones take turns, and the
   * others go one at a time, in order of ID. A stream starts at 3, and incremental.
   */
  setPriority(urgency: number, incremental: boolean): void;

  /** Abandons the sending half (RESET_STREAM). Does nothing if that half is absent or finished. */
  reset(errorCode: number): void;
  /** Abandons the receiving half (STOP_SENDING); nothing more is delivered. Likewise harmless. */
  stopSending(errorCode: number): void;

  /** The peer abandoned its sending half, so `onEnd` will not come. */
  onReset: (errorCode: number) => void;
  /**
   * The peer wants no more; the sending half has been reset, and `onDrain` will not come. Also called, with 0,
   * if the peer closes the connection before `end` and `onClose` has to wait for a paused reader.
   */
  onStopSending: (errorCode: number) => void;
  /**
   * Last call, made exactly once: both halves are finished, or the connection closed first with `error`.
   * A paused stream whose data has all arrived outlives a close by the peer, until it is read or stopped.
   * One that is incomplete does not: `resume` inside this handler delivers what came in order.
   * A stream that is paused before it has handlers keeps its bytes, resets and close until `resume`.
   */
  onClose: (error?: Error) => void;
}

/** Counts since the connection began, and the present state of its path. */
export interface ConnectionStats {
  readonly packetsSent: number;
  readonly packetsReceived: number;
  readonly packetsLost: number;
  /** Packets that counted as lost, and were then acknowledged. */
  readonly spuriousLosses: number;
  readonly acksSent: number;
  readonly bytesRetransmitted: number;
  /** How often no acknowledgment came in time. */
  readonly probeTimeouts: number;
  readonly keyUpdates: number;
  readonly smoothedRttMs: number;
  /** `custom` is a controller of your own. */
  readonly congestion: CongestionName | 'custom';
  /** How many bytes may be in flight. */
  readonly congestionWindow: number;
  /** The largest UDP payload known to cross the path. */
  readonly pathMtu: number;
  /**
   * Whether this side marks its packets. `off`: the socket cannot. `testing`: up to ten are marked, until the peer
   * confirms one. Each new path starts there, and a probe timeout leads back there from `capable`.
   */
  readonly ecn: 'off' | 'testing' | 'capable' | 'failed';
  /** Packets sent as ECN-capable. */
  readonly ecnPacketsSent: number;
  /** Those of them that the peer says a router marked as congested. */
  readonly ecnMarksReported: number;
  /** Packets that arrived so marked. */
  readonly ecnMarksReceived: number;
  /** Received packets that were discarded, by reason. */
  readonly drops: Readonly<Record<string, number>>;
}

/** A client's is `pending` until the server has said. A server's is `accepted` or `none`. */
export type EarlyDataStatus = 'none' | 'pending' | 'accepted' | 'rejected';

/**
 * A connection whose handshake is complete, or which has early data. The peer's streams and datagrams wait until
 * their handler is set, even after the peer has closed. A handler that throws, or whose promise rejects, closes
 * this connection only. The error goes to `onClose` or, if that is not possible, to a process warning.
 */
export interface QuicConnection {
  /** The application protocol that both sides chose. */
  readonly alpn: string;
  /** The QUIC version in use. For a client that sends early data, it can change until the handshake is complete. */
  readonly quicVersion: 1 | 2;
  /** The name that the client asked for (SNI). */
  readonly serverName: string | undefined;
  readonly cipherSuite: CipherSuiteName;
  /** Whether a saved session was used. */
  readonly resumed: boolean;
  /** The peer's chain, with its own certificate first. */
  readonly peerCertificates: readonly X509Certificate[];
  /** Whether a trusted CA vouches for the first of them. */
  readonly authorized: boolean;
  /** The key exchange. A client that sends early data knows it once the server has answered. */
  readonly group: GroupName | undefined;
  /** The socket in use, for its address, mode and statistics. A server's connections share one. */
  readonly socket: DatagramSocket;
  /** The peer's present address. */
  readonly remote: SocketAddress;
  readonly closed: boolean;

  /** What became of 0-RTT. What a server rejects is sent again, with no help from the application. */
  readonly earlyData: EarlyDataStatus;
  /** False only with early data. Until then, what a server reads may be a copy that an attacker sent. */
  readonly handshakeComplete: boolean;
  /** `handshakeComplete` has become true. If the handshake fails, `onClose` is called instead. */
  onHandshakeComplete: () => void;

  /** Past the peer's stream limit, the stream queues its data until the limit rises. Throws once closed. */
  openStream(options?: { unidirectional?: boolean }): QuicStream;
  /** How many more bidirectional streams the peer's limit allows now. */
  readonly availableStreams: number;
  /** The peer has raised that limit. */
  onStreamsAvailable: () => void;
  /** The peer opened a stream. Set the stream's handlers before returning, or pause it. */
  onStream: ((stream: QuicStream) => void) | undefined;

  /** The largest datagram (RFC 9221) that can be sent now; 0 if the peer takes none. */
  readonly maxDatagramSize: number;
  /** Copies and queues `data`. Returns false, and sends nothing, if the queue is full. */
  sendDatagram(data: Uint8Array): boolean;
  /** The datagram is the handler's to keep. */
  onDatagram: ((data: Uint8Array) => void) | undefined;

  /** Whether to send PINGs so that a silent connection does not time out. */
  keepAlive: boolean;
  /** Starts a key update (RFC 9001 §6) as soon as that is allowed. */
  updateKeys(): void;
  /**
   * Client only: moves to a new local socket (RFC 9000 §9). It rejects, and the connection stays where it was, if
   * the new path is dead, another move is under way, or the server gives no spare connection ID in about 3 s.
   */
  migrate(local?: { address?: string; port?: number }): Promise<void>;

  /**
   * Closes at once, with an application error code. What is unacknowledged or unread is lost. A client has sent
   * the end of its handshake and its CONNECTION_CLOSE before `onClose` is called, so its socket can be closed there.
   */
  close(errorCode?: number, reason?: string): void;
  /**
   * Called once, after the streams' `onClose`. `error` is absent after our own `close`, and after the
   * peer's with code 0. Otherwise it is a `QuicError`, a `TlsError`, or what a handler threw.
   * If the connection closed before it had this handler, the handler is called as it is set.
   */
  onClose: (error?: Error) => void;

  /** A copy of the counters. */
  stats(): ConnectionStats;
  /** Client only: whether this connection keeps the process alive. */
  ref(): void;
  unref(): void;
}

/** Counts since the server started, but for `connections`, which are those open now. */
export interface ServerStats {
  readonly connections: number;
  readonly accepted: number;
  /** Of those, the ones whose early data was taken. */
  readonly acceptedEarly: number;
  readonly handshakesFailed: number;
  readonly retries: number;
  readonly versionNegotiations: number;
  readonly statelessResets: number;
  readonly packetsSent: number;
  readonly packetsReceived: number;
  readonly packetsLost: number;
  readonly bytesRetransmitted: number;
  /** Received packets that were discarded, by reason. */
  readonly drops: Readonly<Record<string, number>>;
}
