import { APPLICATION } from '../../tls/session.ts';
import type { PacketSpace } from '../connection/packet-space.ts';
import type { RttEstimator } from './rtt.ts';
import { ACK_ELICITING, MTU_PROBE } from './sent-packets.ts';

const PROBES_PER_TIMEOUT = 2;

export interface ProbeContext {
  readonly rtt: RttEstimator;
  /** With the peer's ACK delay. */
  readonly probeTimeout: number;
  readonly handshakeConfirmed: boolean;
  readonly peerValidatedUs: boolean;
}

/** Has something sent again when no ACK comes (RFC 9002 §6.2). */
export class ProbeTimer {
  timeoutsInARow = 0;
  /** A client with nothing in flight counts from here (§6.2.2.1). */
  lastEventAt = 0;

  readonly #context: ProbeContext;
  readonly #spaces: readonly PacketSpace[];

  constructor(context: ProbeContext, spaces: readonly PacketSpace[]) {
    this.#context = context;
    this.#spaces = spaces;
  }

  /** §6.2.1 */
  get deadline(): number {
    const { rtt, probeTimeout, peerValidatedUs } = this.#context;
    const space = this.#earliestSpace();
    // A probe that has not left yet, for want of a slot, is not made more urgent by another timeout.
    if (space.probesOwed > 0) return Infinity;
    let period = space.level === APPLICATION ? probeTimeout : rtt.probeTimeout;
    if (this.timeoutsInARow > 0) period *= 2 ** this.timeoutsInARow;
    if (space.elicitingInFlight > 0) return space.lastElicitingAt + period;
    return peerValidatedUs ? Infinity : this.lastEventAt + period;
  }

  handleTimeout(now: number): void {
    const expired = this.#earliestSpace();
    expired.probesOwed = expired.elicitingInFlight > 0 ? PROBES_PER_TIMEOUT : 1;
    // §6.2.4: handshake data is small, and needed whole, so all of it goes again.
    for (const space of this.#spaces) {
      if (space.level !== APPLICATION) requeueOldest(space, Infinity);
      else if (space === expired) requeueOldest(space, PROBES_PER_TIMEOUT);
      if (space.elicitingInFlight > 0) space.probesOwed = Math.max(space.probesOwed, 1);
    }
    this.timeoutsInARow++;
    this.lastEventAt = now;
  }

  /** A second probe repeats the first's handshake data, as a PING would bring the peer no further. */
  onProbeSent(space: PacketSpace): void {
    if (--space.probesOwed > 0 && space.level !== APPLICATION && !space.crypto.hasData)
      requeueOldest(space, 1);
  }

  #earliestSpace(): PacketSpace {
    if (this.#context.handshakeConfirmed) return this.#spaces[APPLICATION];
    const [initial, handshake] = this.#spaces;
    if (initial.elicitingInFlight === 0) return handshake.keys ? handshake : initial;
    return handshake.elicitingInFlight > 0 && handshake.lastElicitingAt < initial.lastElicitingAt
      ? handshake
      : initial;
  }
}

function requeueOldest({ sent }: PacketSpace, count: number): void {
  for (let number = sent.oldest; number < sent.next && count > 0; number++) {
    if ((sent.flags(number) & (ACK_ELICITING | MTU_PROBE)) !== ACK_ELICITING) continue;
    sent.requeue(number);
    count--;
  }
}
