import { CE, NOT_ECT } from '../../common/ecn.ts';
import { RangeSet } from '../../common/range-set.ts';
import type { PacketDraft } from '../connection/packet-draft.ts';
import { ACK, ACK_ECN } from '../wire/frames.ts';
import { MAX_ACK_RANGES } from '../wire/limits.ts';
import { writeVarint } from '../wire/varint.ts';
import { AckSchedule } from './ack-frequency.ts';
import { EcnCounts } from './ecn.ts';

/** The default ack_delay_exponent, 3, makes the unit eight microseconds. */
const DELAY_UNITS_PER_MS = 1000 / 2 ** 3;
const MAX_RANGE_LENGTH = 16;

/** Which packets of one space have arrived, and when to say so (RFC 9000 §13.2). */
export class ReceivedPackets {
  largest = -1;
  /** When an ACK must go at the latest; Infinity while none is owed. */
  ackDeadline = Infinity;
  acksSent = 0;
  /** Handshake packets have none, and are acknowledged at once. */
  readonly schedule: AckSchedule | undefined;
  readonly ecn = new EcnCounts();

  readonly #numbers = new RangeSet();
  #largestArrivedAt = 0;
  #elicitingSinceAck = 0;
  #gapsSinceAck = 0;
  #largestReported = -1;
  /** The oldest missing packet that no ACK has yet shown to be lost. */
  #unreportedGap = Infinity;
  #forgottenBelow = 0;
  /** The peer has seen an ACK of everything that we had up to here. */
  #confirmedUpTo = -1;
  #lateArrivals = 0;
  #followsMark = false;

  constructor(delaysAcks: boolean) {
    this.schedule = delaysAcks ? new AckSchedule() : undefined;
  }

  isDuplicate(number: number): boolean {
    return number <= this.largest && (number < this.#forgottenBelow || this.#numbers.has(number));
  }

  /** Several packets come together only if they are the next in order. */
  add(first: number, ackEliciting: boolean, roundTrip: number, now: number, ecn = NOT_ECT, count = 1): void {
    this.ecn.add(ecn, count);
    const numbers = this.#numbers;
    const inOrder = first === this.largest + 1;
    const number = first + count - 1;
    numbers.add(first, number + 1);
    if (number > this.largest) {
      this.largest = number;
      this.#largestArrivedAt = now;
      if (!inOrder) this.#gapsSinceAck++;
    } else {
      this.#lateArrivals++;
      this.#confirmedUpTo = Math.min(this.#confirmedUpTo, number - 1);
    }
    if (numbers.count > MAX_ACK_RANGES) {
      this.#forgottenBelow = numbers.end(0);
      numbers.delete(0, this.#forgottenBelow);
    }
    if (!inOrder) this.#findUnreportedGap();
    if (!ackEliciting) return;
    const { schedule } = this;
    const due = schedule?.deadline((this.#elicitingSinceAck += count), count, roundTrip, now) ?? now;
    // A gap that the peer would take for a loss, or a packet that it has already given up on.
    const threshold = schedule?.reorderingThreshold || Infinity;
    const isUrgent = number - this.#unreportedGap >= threshold || this.#largestReported - number >= threshold;
    const isCongested = ecn === CE && schedule?.hurriesFor(this.#followsMark);
    this.#followsMark = ecn === CE;
    this.ackDeadline = Math.min(
      this.ackDeadline,
      isUrgent || isCongested || this.#gapsSinceAck > MAX_ACK_RANGES / 4 ? now : due,
    );
  }

  /** Overrides the schedule. With Infinity, no ACK is owed. */
  acknowledgeAt(deadline: number): void {
    this.ackDeadline = deadline;
  }

  /** Writes the newest ranges that fit, down to those that the peer is known to have seen. */
  writeAck(packet: PacketDraft, now: number): void {
    const { bytes } = packet;
    const numbers = this.#numbers;
    const newest = numbers.count - 1;
    const ecnLength = this.ecn.encodedLength;
    const end = packet.end - ecnLength;
    bytes[packet.at] = ecnLength > 0 ? ACK_ECN : ACK;
    let at = writeVarint(bytes, packet.at + 1, this.largest);
    at = writeVarint(bytes, at, Math.floor((now - this.#largestArrivedAt) * DELAY_UNITS_PER_MS));
    const countAt = at++;
    at = writeVarint(bytes, at, this.largest - numbers.start(newest));

    let index = newest - 1;
    const hasGaps = index >= 0 && numbers.end(index) - 1 > this.#confirmedUpTo;
    for (; index >= 0 && numbers.end(index) - 1 > this.#confirmedUpTo; index--) {
      if (at + MAX_RANGE_LENGTH > end) break;
      at = writeVarint(bytes, at, numbers.start(index + 1) - numbers.end(index) - 1);
      at = writeVarint(bytes, at, numbers.end(index) - 1 - numbers.start(index));
    }
    bytes[countAt] = newest - 1 - index;
    const isWhole = at + MAX_RANGE_LENGTH <= end;
    packet.at = ecnLength > 0 ? this.ecn.write(bytes, at) : at;

    this.ackDeadline = Infinity;
    this.#elicitingSinceAck = this.#gapsSinceAck = 0;
    this.#largestReported = this.largest;
    this.acksSent++;
    if (this.#unreportedGap < Infinity) this.#findUnreportedGap();
    if (hasGaps && isWhole) this.#shortenOnceSeen(packet);
  }

  #findUnreportedGap(): void {
    const numbers = this.#numbers;
    const firstUnreported = this.#largestReported - (this.schedule?.reorderingThreshold ?? 0) + 1;
    this.#unreportedGap = Infinity;
    for (
      let index = numbers.count - 1;
      index >= 0 && numbers.start(index) > Math.max(firstUnreported, 0);
      index--
    ) {
      this.#unreportedGap = Math.max(index > 0 ? numbers.end(index - 1) : 0, firstUnreported);
    }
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
