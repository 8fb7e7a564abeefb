/** What an endpoint needs when it is one of several processes on a port. src/workers provides it. */
import type { DatagramBatch, SocketAddress } from '../../socket/contract.ts';

/** Names the option of `listen`, which is no part of the public interface. */
export const SIBLINGS = Symbol('siblings');

/** What the workers' side may ask of a listening endpoint. */
export interface SharedEndpoint {
  isShakingHands(): boolean;
  /** Tells a client that the connection with this ID is no more. */
  reset(id: Uint8Array, client: SocketAddress): void;
}

export interface Siblings {
  /** What this process's connection IDs end with. */
  readonly worker: number;
  /** Counts up, and gives no two of the processes the same number. */
  readonly nextNonce: () => number;
  onListening(endpoint: SharedEndpoint): void;
  /**
   * Is offered a datagram whose ID is unknown here and names `worker`. True if it is another's to answer.
   * With `mayBeNew`, the ID may be one that a client made up.
   */
  takeStray(worker: number, batch: DatagramBatch, index: number, mayBeNew?: boolean): boolean;
  /** A client has begun to use this ID. Returns what to call when the ID is withdrawn. */
  onIdUsed(id: Uint8Array, client: SocketAddress): () => void;
}
