import type { Recovery } from '../recovery/recovery.ts';

/** Often enough for a NAT, which may forget a silent flow after 30 s (RFC 9000 §10.1.2). */
const MAX_KEEP_ALIVE_INTERVAL = 15_000;

/** Ends a silent connection, or keeps it from being silent (RFC 9000 §10.1). */
export class IdleTimer {
  keepAlive = false;
  timeout: number;
  readonly #recovery: Recovery;
  #lastActivityAt: number;
  #awaitsReply = false;

  constructor(timeout: number, recovery: Recovery, now: number) {
    this.timeout = timeout;
    this.#recovery = recovery;
    this.#lastActivityAt = now;
  }

  get expiresAt(): number {
    return this.#lastActivityAt + Math.max(this.timeout, 3 * this.#recovery.probeTimeout);
  }

  /**
   * A sender that `isBlocked` by flow control is not idle (§4.1). With a packet already unanswered, loss
   * recovery does the asking.
   */
  pingAt(isBlocked: boolean): number {
    if (!(this.keepAlive || isBlocked) || this.#awaitsReply) return Infinity;
    return this.#lastActivityAt + Math.min(this.timeout / 2, MAX_KEEP_ALIVE_INTERVAL);
  }

  applyPeerTimeout(timeout: number): void {
    if (timeout > 0) this.timeout = Math.min(this.timeout, timeout);
  }

  onReceived(now: number): void {
    this.#lastActivityAt = now;
    this.#awaitsReply = false;
  }

  onAckElicitingSent(now: number): void {
    if (!this.#awaitsReply) this.#lastActivityAt = now;
    this.#awaitsReply = true;
  }
}
