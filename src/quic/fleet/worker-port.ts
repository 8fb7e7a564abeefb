/** The seam between a server and src/workers. Nothing here is public. */
import type { DatagramBatch, SocketAddress } from '../../socket/contract.ts';
import type { NativeOptions } from '../../socket/options.ts';

/** What a worker may ask of its listening endpoint. */
export interface WorkerEndpoint {
  hasHandshakes(): boolean;
  /** Sends a Stateless Reset for this connection ID. */
  reset(id: Uint8Array, client: SocketAddress): void;
}

/** One worker's part of a port that several processes share. */
export interface WorkerPort {
  /** The UDP socket that the primary process has bound. The server closes it. */
  readonly socket: Pick<NativeOptions, 'adoptFd' | 'queueShare'>;
  /** The same for the listening TCP socket. */
  readonly tcpFd: number | undefined;
  /** Counts up, and gives no two of the processes the same number. */
  readonly nextNonce: () => number;
  /** The server sets this once it listens. */
  endpoint: WorkerEndpoint | undefined;
  /** Names the worker in the last byte of a new connection ID. Returns false if that ID cannot be used. */
  markId(id: Uint8Array): boolean;
  /**
   * Is offered a datagram whose connection ID is unknown here. Returns true if another worker has to answer it.
   * With `mayBeNew`, the ID may be one that a client made up.
   */
  forward(batch: DatagramBatch, index: number, mayBeNew?: boolean): boolean;
  /** A client has begun to use this ID. Returns what to call when the ID is withdrawn. */
  onIdUsed(id: Uint8Array, client: SocketAddress): () => void;
}
