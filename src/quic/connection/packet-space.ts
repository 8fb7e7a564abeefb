import { randomInt } from 'node:crypto';
import { ReceivedPackets } from '../recovery/received-packets.ts';
import { type PacketContents, SentPackets } from '../recovery/sent-packets.ts';
import { APPLICATION, type Level } from '../../tls/session.ts';
import { CryptoStream } from './crypto-stream.ts';
import type { PacketKeys } from './packet-keys.ts';

const NOTHING: PacketContents = {
  flags: 0,
  stream: undefined,
  streamOffset: 0,
  streamLength: 0,
  frames: undefined,
};
const FIRST_SKIP_WITHIN = 256;
const MAX_SKIP_INTERVAL = 2 ** 16;

/** What is kept apart for Initial, Handshake and 1-RTT packets (RFC 9000 §12.3). */
export class PacketSpace {
  readonly level: Level;
  readonly sent = new SentPackets();
  readonly received: ReceivedPackets;
  readonly crypto: CryptoStream;
  /** Absent before TLS gives them, and after they are discarded. */
  keys: PacketKeys | undefined = undefined;
  isDiscarded = false;

  largestAcked = -1;
  /** A number that we left out. A peer that acknowledges it is guessing (§21.4). */
  skippedNumber = -1;
  elicitingInFlight = 0;
  lastElicitingAt = -Infinity;
  lossTime = Infinity;
  /** Ack-eliciting packets to send now, whatever the congestion window says. */
  probesOwed = 0;
  #nextSkip = FIRST_SKIP_WITHIN + randomInt(FIRST_SKIP_WITHIN);

  constructor(level: Level, onCryptoData: (data: Uint8Array) => void) {
    this.level = level;
    this.received = new ReceivedPackets(level === APPLICATION);
    this.crypto = new CryptoStream(onCryptoData);
  }

  skipNumberIfDue(now: number): void {
    if (this.sent.next < this.#nextSkip) return;
    this.skippedNumber = this.sent.next;
    this.sent.push(NOTHING, 0, undefined, now);
    const interval = Math.min(this.sent.next, MAX_SKIP_INTERVAL);
    this.#nextSkip = this.sent.next + interval + randomInt(interval);
  }

  discard(): void {
    this.keys?.dispose();
    this.keys = undefined;
    this.isDiscarded = true;
    this.received.ackDeadline = Infinity;
    this.crypto.discard();
  }
}
