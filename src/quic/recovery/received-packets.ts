import { MAX_ACK_RANGES } from '../wire/limits.ts';
import { RangeSet } from '../../common/range-set.ts';
import { writeVarint } from '../wire/varint.ts';
import { ACK } from '../wire/frames.ts';
import type { PacketDraft } from '../connection/packet-draft.ts';

/** Below the 25 ms that peers assume, since timers run late. */
const ACK_DELAY = 20;
const PACKETS_PER_ACK = 2;
/** The default ack_delay_exponent, 3, makes the unit eight microseconds. */
const DELAY_UNITS_PER_MS = 1000 / 2 ** 3;
const MAX_RANGE_LENGTH = 16;

/** Which packets of one space have arrived, and when to say so (RFC 9000 §13.2). */
export class ReceivedPackets {
  largest = -1;
  /** When an ACK must go at the latest; Infinity while none is owed. */
  ackDeadline = Infinity;

  readonly #numbers = new RangeSet();
  readonly #delaysAcks: boolean;
  #largestArrivedAt = 0;
  #elicitingSinceAck = 0;
  #forgottenBelow = 0;
  /** The peer has seen an ACK of everything that we had up to here. */
  #confirmedUpTo = -1;
  #lateArrivals = 0;

  constructor(delaysAcks: boolean) {
    this.#delaysAcks = delaysAcks;
  }

  isDuplicate(number: number): boolean {
    return number <= this.largest && (number < this.#forgottenBelow || this.#numbers.has(number));
  }

  add(number: number, ackEliciting: boolean, now: number): void {
    const numbers = this.#numbers;
    const inOrder = number === this.largest + 1;
    numbers.add(number, number + 1);
    if (number > this.largest) {
      this.largest = number;
      this.#largestArrivedAt = now;
    } else {
      this.#lateArrivals++;
      this.#confirmedUpTo = Math.min(this.#confirmedUpTo, number - 1);
    }
    if (numbers.count > MAX_ACK_RANGES) {
      this.#forgottenBelow = numbers.end(0);
      numbers.delete(0, this.#forgottenBelow);
    }
    if (!ackEliciting) return;
    const urgent = ++this.#elicitingSinceAck >= PACKETS_PER_ACK || !inOrder || !this.#delaysAcks;
    this.ackDeadline = Math.min(this.ackDeadline, urgent ? now : now + ACK_DELAY);
  }

  /** Writes the newest ranges that fit, down to those that the peer is known to have seen. */
  writeAck(packet: PacketDraft, now: number): void {
    const { bytes } = packet;
    const numbers = this.#numbers;
    const newest = numbers.count - 1;
    bytes[packet.at] = ACK;
    let at = writeVarint(bytes, packet.at + 1, this.largest);
    at = writeVarint(bytes, at, Math.floor((now - this.#largestArrivedAt) * DELAY_UNITS_PER_MS));
    const countAt = at++;
    at = writeVarint(bytes, at, this.largest - numbers.start(newest));

    let index = newest - 1;
    const hasGaps = index >= 0 && numbers.end(index) - 1 > this.#confirmedUpTo;
    for (; index >= 0 && numbers.end(index) - 1 > this.#confirmedUpTo; index--) {
      if (at + MAX_RANGE_LENGTH > packet.end) break;
      at = writeVarint(bytes, at, numbers.start(index + 1) - numbers.end(index) - 1);
      at = writeVarint(bytes, at, numbers.end(index) - 1 - numbers.start(index));
    }
    bytes[countAt] = newest - 1 - index;
    const isWhole = at + MAX_RANGE_LENGTH <= packet.end;
    packet.at = at;

    this.ackDeadline = Infinity;
    this.#elicitingSinceAck = 0;
    if (hasGaps && isWhole) this.#shortenOnceSeen(packet);
  }

  /** §13.2.4: ranges that the peer has seen need not be repeated. */
  #shortenOnceSeen(packet: PacketDraft): void {
    const largest = this.largest;
    const lateArrivals = this.#lateArrivals;
    packet.watch({
      onAcked: () => {
        if (lateArrivals === this.#lateArrivals) this.#confirmedUpTo = Math.max(this.#confirmedUpTo, largest);
      },
      onLost: () => {},
    });
  }
}
