import type { TransportSettings } from '../options.ts';

/** Room for most requests, so that a small budget does not cost each of them a round trip. */
const MIN_SHARE = 4096;
const RESERVED_PART = 1 / 3;
/** No stream takes all that is free, so those that are being read drift towards equal windows. */
const MOST_OF_FREE = 7 / 8;

/**
 * Divides `connectionWindow` among the streams that the peer opens. The peer spends connection credit on
 * whichever stream it likes, so only stream credit can bound memory without starving a reader. Each stream
 * that may exist has a share to itself, and borrows the rest of its window from a pool.
 */
export class ReceiveBudget {
  /** The window that a stream starts with, and never falls below. */
  readonly share: number;
  lent = 0;
  readonly #pool: number;

  constructor({ connectionWindow, streamWindow, maxStreams, maxUnidirectionalStreams }: TransportSettings) {
    const streams = Math.max(1, maxStreams + maxUnidirectionalStreams);
    const reserved = RESERVED_PART * connectionWindow;
    this.share = Math.min(
      streamWindow,
      connectionWindow,
      Math.max(MIN_SHARE, Math.floor(reserved / streams)),
    );
    this.#pool = connectionWindow - Math.min(reserved, streams * this.share);
  }

  /** The widest window for a stream that has `loan` and may never be read: half the pool is kept from it. */
  onTrust(loan: number): number {
    return this.share + Math.max(0, Math.floor(this.#pool / 2 - (this.lent - loan)));
  }

  /** The widest window for a stream that has `loan`, and a reader that its window holds back. */
  onNeed(loan: number): number {
    return this.share + Math.max(0, Math.floor(MOST_OF_FREE * (this.#pool - (this.lent - loan))));
  }
}
