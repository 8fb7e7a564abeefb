/** What recovery tells a congestion controller, and what it asks of one. Times are in milliseconds. */

/** RFC 9002 §7.2: ten packets of the size that most paths turn out to carry. */
export const INITIAL_WINDOW = 14_720;

/** The sender's view of its path. Recovery keeps it current. */
export interface PathState {
  readonly rtt: { readonly latest: number; readonly smoothed: number; readonly minimum: number };
  readonly bytesInFlight: number;
  /** The size of a full datagram. */
  readonly segmentSize: number;
  /** When the window last held a packet back. */
  readonly windowFullAt: number;
}

/** What one ACK frame newly acknowledged. It is lent for the call. */
export interface Acknowledged<Stamp = unknown> {
  readonly bytes: number;
  /** Those of `bytes` that were sent while the window was the limit (RFC 9002 §7.8). */
  readonly windowLimitedBytes: number;
  readonly oldestSentAt: number;
  readonly newestSentAt: number;
  readonly newestStamp: Stamp;
}

/** A `Stamp` is what a controller wants to remember about a packet. It comes back with the packet's fate. */
export interface CongestionController<Stamp = unknown> {
  /** The bytes that may be in flight. */
  readonly window: number;
  /** In bytes a millisecond. */
  readonly pacingRate: number;

  /** A packet or a train of them, already counted as in flight. */
  onSent(size: number, now: number): Stamp;
  /** There is room to send, but nothing that may be sent. */
  onApplicationLimited(): void;
  /** Comes after the losses that the same ACK revealed. */
  onAcked(acknowledged: Acknowledged<Stamp>, now: number): void;
  onLost(size: number, sentAt: number, stamp: Stamp, now: number): void;
  /** Nothing got through for several round trips (RFC 9002 §7.6). */
  onPersistentCongestion(): void;
  /** Every packet of the last run of losses has been acknowledged after all. */
  onSpuriousLoss(): void;
  /** A router marked a packet, sent no later than `sentAt`, in place of dropping it (RFC 9002 §7.1). */
  onEcnMark(sentAt: number, now: number): void;
}
