import type { ControlFrame, ControlQueue } from '../connection/control-queue.ts';
import { ACK_FREQUENCY, writeFrame } from '../wire/frames.ts';
import type { Recovery } from './recovery.ts';

const ACKS_PER_FLIGHT = 8;
const MIN_PACKETS_PER_ACK = 2;
const MAX_PACKETS_PER_ACK = 64;
/** A flight is watched for a round trip, and for at least this long, before the request is changed. */
const MIN_INTERVAL = 25;

/** Asks the peer for as few ACKs as our flight can do with (draft-ietf-quic-ack-frequency). */
export class AckRequests {
  readonly #recovery: Recovery;
  readonly #control: ControlQueue;
  #frame: ControlFrame | undefined;
  #sequence = 0;
  #packetsPerAck = MIN_PACKETS_PER_ACK;
  #reorderingThreshold = 0;
  #largestFlight = 0;
  #reviewAt = -Infinity;

  constructor(recovery: Recovery, control: ControlQueue) {
    this.#recovery = recovery;
    this.#control = control;
  }

  /** Call before each ACK of a 1-RTT packet is taken in. */
  review(now: number): void {
    const { bytesInFlight, segmentSize, rtt, reordering, peerParameters } = this.#recovery;
    this.#largestFlight = Math.max(this.#largestFlight, bytesInFlight);
    if (now < this.#reviewAt || peerParameters.minAckDelay < 0) return;
    this.#reviewAt = now + Math.max(rtt.smoothed, MIN_INTERVAL);
    // Powers of two, so that not every change in the flight needs a frame.
    const share = 2 ** Math.floor(Math.log2(this.#largestFlight / segmentSize / ACKS_PER_FLIGHT));
    const packetsPerAck = Math.min(Math.max(share, MIN_PACKETS_PER_ACK), MAX_PACKETS_PER_ACK);
    this.#largestFlight = 0;
    const isAsBefore = !this.#frame || reordering.packetThreshold === this.#reorderingThreshold;
    if (packetsPerAck === this.#packetsPerAck && isAsBefore) return;
    this.#packetsPerAck = packetsPerAck;
    this.#reorderingThreshold = reordering.packetThreshold;

    // Never above the peer's own maximum, which the probe timeout goes on allowing for.
    const delayMs = Math.min(rtt.smoothed / 4, peerParameters.maxAckDelay);
    const delay = Math.max(Math.floor(1000 * delayMs), peerParameters.minAckDelay);
    const fields = [this.#sequence++, packetsPerAck - 1, delay, reordering.packetThreshold];
    this.#frame?.cancel();
    this.#frame = this.#control.send((bytes, at) => writeFrame(bytes, at, ACK_FREQUENCY, ...fields));
  }
}
