import { MAX_UNACKNOWLEDGED_BYTES } from '../../wire/limits.ts';
import {
  type Acknowledged,
  type CongestionController,
  INITIAL_WINDOW,
  type PathState,
} from '../controller.ts';
import { BETA, Bounds, flightAtLoss, HEADROOM, lossThreshold } from './bounds.ts';
import { type Burst, PathModel } from './model.ts';

const PACING_MARGIN = 0.01;
const MIN_PIPE_PACKETS = 4;
/** The same for every flow, so that among flows which their windows hold back, the smaller ones gain. */
const SPARE_PACKETS = 4;
/** Each end works in turns of about a timer tick, so this much is in flight however short the path. */
const QUANTUM_MS = 1;
const QUANTA_IN_FLIGHT = 3;
/** After this many losses in a flight, Startup grows only as a probe does for some rounds, or may end. */
const STARTUP_LOSSES = 6;
const GENTLE_ROUNDS = 3;
/** Fewer runs of losses in a round may be one burst of noise, and do not end Startup. */
const STARTUP_LOST_RANGES = 6;
/** The rise in the round trip that counts as a queue, as a share of it. */
const QUEUE_SHARE = 1 / 16;
/**
 * Startup sends a flight in 1 / 2.77 of a round trip. If that leaves no queue, the path holds about two and a half
 * such flights, so the next may be this much of a flight more than double.
 */
const STARTUP_EXTRA_GROWTH = 0.5;
const MAX_DRAIN_ROUNDS = 3;
const MAX_ROUNDS_BETWEEN_PROBES = 63;
const PROBE_RTT_DURATION = 200;
/** However long a round takes, some must measure the rate. */
const MIN_ROUNDS_BETWEEN_PROBE_RTTS = 3;
/** Each further round with an ECN mark takes this much off the flight. */
const ECN_BETA = 0.9;

/** BBR's states. After DRAIN it cycles through DOWN, CRUISE, REFILL and UP, with a PROBE_RTT every five seconds. */
interface Phase {
  readonly name: string;
  readonly pacingGain: number;
  readonly windowGain: number;
  /** It sends faster than it knows to be safe, or prepares to. */
  readonly isProbing: boolean;
}

const STARTUP: Phase = { name: 'startup', pacingGain: 2.77, windowGain: 2, isProbing: true };
const DRAIN: Phase = { name: 'drain', pacingGain: 0.5, windowGain: 2, isProbing: false };
const DOWN: Phase = { name: 'probe_bw_down', pacingGain: 0.9, windowGain: 2, isProbing: false };
const CRUISE: Phase = { name: 'probe_bw_cruise', pacingGain: 1, windowGain: 2, isProbing: false };
const REFILL: Phase = { name: 'probe_bw_refill', pacingGain: 1, windowGain: 2, isProbing: true };
const UP: Phase = { name: 'probe_bw_up', pacingGain: 1.25, windowGain: 2.25, isProbing: true };
const PROBE_RTT: Phase = { name: 'probe_rtt', pacingGain: 1, windowGain: 0.5, isProbing: false };

/** BBR version 3 (draft-ietf-ccwg-bbr): paces at the measured rate, and probes now and then for more. */
export class Bbr implements CongestionController<Burst> {
  window = INITIAL_WINDOW;

  readonly #path: PathState;
  readonly #model = new PathModel();
  readonly #bounds = new Bounds(this.#model.delivery);
  #phase = STARTUP;
  #phaseRound = 0;
  #hasFilledPipe = false;
  #pacingRate = 0;
  #isRestarting = false;
  #isAfterOutage = false;
  #windowBeforeCut = 0;
  #gentleUntilRound = 0;

  #nextProbeAt = 0;
  #probeEndedAt = -Infinity;
  #cycleRound = 0;
  /** ACKs and losses still tell of the last probe, which has stopped or not. */
  #hearsProbe = false;
  #isProbeEnding = false;
  #lastProbeLost = false;
  #lastProbeWasCautious = false;
  #hasFinishedCycle = false;
  #probeRttEndsAt = Infinity;
  #probeRttRound = -Infinity;

  #recoveryStart = -Infinity;
  #phaseBeforeLoss: Phase | undefined;

  constructor(path: PathState) {
    this.#path = path;
  }

  get pacingRate(): number {
    // An ECN mark can end Startup before any rate is known, and at a rate of zero none ever would be.
    if (this.#hasFilledPipe && this.#pacingRate > 0) return this.#pacingRate;
    if (this.#model.round < this.#gentleUntilRound && this.#bandwidth() > 0)
      return UP.pacingGain * this.#bandwidth();
    // Rate samples lag a round behind, which would slow the doubling of the window. After a loss, they lead.
    const doubling = this.#model.delivery.lost > 0 ? 0 : STARTUP.pacingGain * this.window;
    const flight = Math.max(STARTUP.pacingGain * INITIAL_WINDOW, doubling);
    return Math.max(this.#pacingRate, flight / Math.max(this.#path.rtt.smoothed, 0.001));
  }

  get state(): string {
    return this.#phase.name;
  }

  #bandwidth(): number {
    return Math.min(this.#model.maxBandwidth.value, this.#bounds.shortTermRate);
  }

  #bdp(): number {
    return this.#model.minRtt < Infinity ? this.#bandwidth() * this.#model.minRtt : INITIAL_WINDOW;
  }

  #minWindow(): number {
    return MIN_PIPE_PACKETS * this.#path.segmentSize;
  }

  onSent(size: number, now: number, number: number): Burst {
    const { bytesInFlight } = this.#path;
    if (bytesInFlight === size && this.#model.delivery.isAppLimited) this.#restartFromIdle(now);
    return this.#model.delivery.onSent(size, number, bytesInFlight, now);
  }

  /** With more in flight than the path holds, the path is the limit even so. One MTU probe must not pass for that. */
  onApplicationLimited(): void {
    const { bytesInFlight } = this.#path;
    const pathHolds = Math.max(this.#flightFor(UP.pacingGain), this.#hasFilledPipe ? 0 : INITIAL_WINDOW);
    if (bytesInFlight < pathHolds) this.#model.delivery.markAppLimited(bytesInFlight);
  }

  onAcked({ bytes, windowLimitedBytes, newestStamp: newest }: Acknowledged<Burst>, now: number): void {
    const model = this.#model;
    model.onAcked(bytes, newest, newest.inFlight <= this.#probeRttWindow(), now);
    if (this.#bounds.onAcked(newest, now)) this.#endLossRound(newest);
    model.measureBunching(bytes, this.#bandwidth(), this.window, !this.#hasFilledPipe, now);
    if (this.#hasFilledPipe) this.#adaptLongTerm(bytes, newest);
    this.#advancePhase(newest, now);
    if (model.isRttStale && this.#mayProbeRtt()) this.#startProbeRtt();
    this.#isRestarting = false;
    this.#pace(this.#phase.pacingGain);
    // The ACK that ends an outage tells of packets from before it.
    this.#sizeWindow(
      this.#isAfterOutage ? 0 : bytes,
      this.#hasRoomToSpare(now - newest.sentAt) ? windowLimitedBytes : 0,
    );
    this.#isAfterOutage = false;
  }

  onLost(size: number, sentAt: number, burst: Burst, now: number, number: number): void {
    if (sentAt > this.#recoveryStart) {
      this.#recoveryStart = now;
      this.#phaseBeforeLoss = this.#phase;
      if (this.#phase !== PROBE_RTT) this.#windowBeforeCut = this.window;
      this.#bounds.save();
    }
    this.#model.delivery.lost += size;
    // What a probe lost has been answered by ending it.
    if (sentAt > this.#probeEndedAt) this.#bounds.onLost(size, number);
    if (!this.#wasTooLossy(burst)) return;
    if (this.#phase === STARTUP && this.#model.delivery.lost - burst.lost >= STARTUP_LOSSES * size) {
      this.#gentleUntilRound = this.#model.round + GENTLE_ROUNDS;
    }
    if (!this.#hearsProbe) return;
    const flight = burst.inFlight - (burst.lastNumber - number) * size;
    const lost = this.#model.delivery.lost - burst.lost;
    const tooHigh = flightAtLoss(flight, lost, size, this.#lossThreshold(lost));
    this.#abandonProbe(burst.isAppLimited ? this.#bounds.longTermFlight : tooHigh, now);
  }

  onPersistentCongestion(): void {
    this.window = this.#minWindow();
    this.#isAfterOutage = true;
  }

  onSpuriousLoss(): void {
    const before = this.#phaseBeforeLoss;
    if (!before) return;
    this.#phaseBeforeLoss = undefined;
    this.#recoveryStart = -Infinity;
    this.#bounds.restore();
    this.#gentleUntilRound = 0;
    if (this.#phase === PROBE_RTT) return;
    this.window = Math.max(this.window, this.#windowBeforeCut);
    if (before === UP && this.#lastProbeLost && this.#phase !== UP) {
      this.#lastProbeLost = false;
      this.#startRefill();
    } else if (before === STARTUP && !this.#model.hasPlateaued) {
      this.#hasFilledPipe = false;
      this.#enter(STARTUP);
    }
  }

  /** The draft leaves this open. A mark means a queue, so the flight falls to what the path alone holds. */
  onEcnMark(sentAt: number, now: number): void {
    this.#phaseBeforeLoss = undefined;
    if (sentAt <= this.#recoveryStart) return;
    this.#recoveryStart = now;
    const flight = Math.min(Math.max(this.#bounds.latestVolume, this.#path.bytesInFlight), this.window);
    if (this.#phase === STARTUP) this.#startDrain();
    else if (this.#phase.isProbing) this.#abandonProbe(flight, now);
    this.#bounds.shortTermFlight = Math.max(BETA * flight, Math.min(this.#bdp(), ECN_BETA * flight));
    this.#sizeWindow(0);
  }

  // Losses

  #showsQueue(rtt: number): boolean {
    const { minRtt } = this.#model;
    return rtt > minRtt + Math.max(QUEUE_SHARE * minRtt, QUANTUM_MS);
  }

  #hasRoomToSpare(rtt: number): boolean {
    const { minRtt, delivery } = this.#model;
    return this.#phase === STARTUP && delivery.lost === 0 && rtt <= (1 + QUEUE_SHARE) * minRtt;
  }

  /** In a short flight, one packet is above 2%, and it may have been lost by chance. */
  #lossThreshold(lost: number, rtt = this.#path.rtt.latest): number {
    return lossThreshold(lost > this.#path.segmentSize && this.#showsQueue(rtt));
  }

  #wasTooLossy(burst: Burst): boolean {
    const lost = this.#model.delivery.lost - burst.lost;
    return lost > burst.inFlight * this.#lossThreshold(lost);
  }

  #endLossRound(newest: Burst): void {
    const bounds = this.#bounds;
    const { lostBytes, latestVolume } = bounds;
    const hasQueue = this.#showsQueue(bounds.leastRtt);
    const isHeavy = lostBytes > (latestVolume + lostBytes) * this.#lossThreshold(lostBytes, bounds.leastRtt);
    if (this.#phase === STARTUP && isHeavy && this.#lossEndsStartup(newest)) {
      bounds.longTermFlight = Math.max(this.#bdp() / (1 - HEADROOM), latestVolume);
      this.#startDrain();
    } else if (!this.#phase.isProbing && isHeavy) {
      bounds.cutShortTerm(this.#model.maxBandwidth.value, this.window);
    } else if (!this.#phase.isProbing) {
      bounds.shortTermRate = Math.max(bounds.shortTermRate, bounds.latestRate);
      if (lostBytes > 0 && hasQueue)
        bounds.cutFlight(this.window, this.#flightFor(1, this.#model.extraAcked.value));
    }
    bounds.startRound();
  }

  #lossEndsStartup(newest: Burst): boolean {
    const { lostBytes, lostRanges } = this.#bounds;
    const { minRtt, flatRounds } = this.#model;
    if (lostRanges >= STARTUP_LOST_RANGES && flatRounds > 0) return true;
    // A sender that pauses has no flat rounds. On a path so short that a flight is one burst, whatever the pace,
    // it would overflow the queue for ever.
    const isShortPath = minRtt < QUANTA_IN_FLIGHT * QUANTUM_MS;
    return newest.isAppLimited && isShortPath && lostBytes >= STARTUP_LOSSES * this.#path.segmentSize;
  }

  #abandonProbe(flight: number, now: number): void {
    this.#lastProbeLost = true;
    this.#hearsProbe = false;
    this.#bounds.longTermFlight = Math.max(
      flight,
      BETA * Math.min(this.#bdp() + this.#model.extraAcked.value, this.window),
    );
    if (!this.#phase.isProbing) return;
    this.#probeEndedAt = now;
    this.#startDown(now);
  }

  #adaptLongTerm(bytes: number, newest: Burst): void {
    const model = this.#model;
    const bounds = this.#bounds;
    if (this.#isProbeEnding && model.isRoundStart) {
      this.#isProbeEnding = this.#hearsProbe = false;
      if (!newest.isAppLimited) model.maxBandwidth.advance();
      this.#hasFinishedCycle ||= !newest.isAppLimited;
      if (this.#lastProbeWasCautious && !this.#lastProbeLost) return this.#startRefill();
    }
    if (this.#wasTooLossy(newest)) return;
    bounds.longTermFlight = Math.max(bounds.longTermFlight, newest.inFlight);
    if (this.#phase !== UP || !this.#isHeldByLongTerm(newest)) return;
    bounds.grow(bytes);
    if (model.isRoundStart) bounds.quickenGrowth(this.window, this.#path.segmentSize);
  }

  #isHeldByLongTerm(newest: Burst): boolean {
    const isAtLimit = this.window + this.#path.segmentSize >= this.#bounds.longTermFlight;
    return isAtLimit && this.#path.windowFullAt >= newest.sentAt;
  }

  // Phases

  #advancePhase(newest: Burst, now: number): void {
    const model = this.#model;
    const { bytesInFlight } = this.#path;
    switch (this.#phase) {
      case STARTUP:
        if (model.hasPlateaued) this.#endStartupIfFull();
        return;
      case DRAIN:
        if (bytesInFlight <= this.#flightFor(1) || model.round > this.#phaseRound + MAX_DRAIN_ROUNDS)
          this.#startDown(now);
        return;
      case DOWN:
        if (this.#isTimeToProbe(now)) this.#startRefill();
        else if (bytesInFlight <= Math.min(this.#flightFor(1), this.#bounds.flightWithHeadroom))
          this.#enter(CRUISE);
        return;
      case CRUISE:
        if (this.#isTimeToProbe(now)) this.#startRefill();
        return;
      case REFILL:
        if (model.round > this.#phaseRound) this.#startUp();
        return;
      case UP:
        return this.#continueUp(newest, now);
      default:
        return this.#continueProbeRtt(now);
    }
  }

  #enter(phase: Phase): void {
    this.#phase = phase;
    this.#phaseRound = this.#model.round;
  }

  /** A full link shows a queue or drops packets. Without either, it was a busy host that held the rate down. */
  #endStartupIfFull(): void {
    const model = this.#model;
    const { latest, smoothed } = this.#path.rtt;
    if (this.#showsQueue(Math.min(latest, smoothed)) || model.round < this.#gentleUntilRound)
      this.#startDrain();
    else model.seekPlateau(model.delivery.rate);
  }

  #startDrain(): void {
    this.#hasFilledPipe = true;
    this.#enter(DRAIN);
  }

  #startDown(now: number): void {
    this.#bounds.startRound();
    this.#model.startRound();
    // Random, so that flows do not probe in step.
    this.#nextProbeAt = now + 2000 + this.#path.randomInt(1000);
    this.#cycleRound = this.#model.round - this.#path.randomInt(2);
    this.#isProbeEnding = true;
    this.#enter(DOWN);
  }

  /** No more often than Reno would fill the same pipe and lose a packet. */
  #isTimeToProbe(now: number): boolean {
    const packets = Math.min(this.#bdp(), this.window) / this.#path.segmentSize;
    const rounds = this.#model.round - this.#cycleRound;
    return (
      now > this.#nextProbeAt ||
      (!this.#isProbeEnding && rounds >= Math.min(packets, MAX_ROUNDS_BETWEEN_PROBES))
    );
  }

  #startRefill(): void {
    this.#bounds.liftShortTerm();
    this.#model.startRound();
    this.#lastProbeWasCautious = this.#isProbeEnding = false;
    this.#enter(REFILL);
  }

  #startUp(): void {
    this.#hearsProbe = true;
    this.#model.seekPlateau(this.#model.delivery.rate);
    this.#bounds.quickenGrowth(this.window, this.#path.segmentSize);
    this.#enter(UP);
  }

  #continueUp(newest: Burst, now: number): void {
    const model = this.#model;
    const isHeld = this.#isHeldByLongTerm(newest);
    // The flight that lost packets last time is only touched. If that goes well, the next probe follows at once.
    this.#lastProbeWasCautious = isHeld && this.#lastProbeLost;
    if (isHeld && !this.#lastProbeLost) return model.seekPlateau(model.delivery.rate);
    if (!isHeld && !model.hasPlateaued) return;
    this.#lastProbeLost = false;
    this.#startDown(now);
  }

  /** A probe that has found no queue yet has none to drain, and on a long path it would never get to finish. */
  #mayProbeRtt(): boolean {
    if (this.#isRestarting || this.#phase === PROBE_RTT) return false;
    if (this.#model.round < this.#probeRttRound + MIN_ROUNDS_BETWEEN_PROBE_RTTS) return false;
    return !this.#phase.isProbing || this.#showsQueue(this.#path.rtt.latest);
  }

  #startProbeRtt(): void {
    // Where every cycle is cut short here, the old rate must still be forgotten.
    if (this.#hasFilledPipe && !this.#hasFinishedCycle) this.#model.maxBandwidth.advance();
    this.#hasFinishedCycle = false;
    this.#windowBeforeCut = this.window;
    this.#probeRttEndsAt = Infinity;
    this.#hearsProbe = this.#isProbeEnding = this.#lastProbeWasCautious = false;
    this.#enter(PROBE_RTT);
  }

  #continueProbeRtt(now: number): void {
    const model = this.#model;
    const { bytesInFlight } = this.#path;
    model.delivery.markAppLimited(bytesInFlight);
    if (this.#probeRttEndsAt < Infinity) {
      if (model.round > this.#phaseRound) this.#endProbeRttIfDue(now);
    } else if (bytesInFlight <= this.#probeRttWindow()) {
      this.#probeRttEndsAt = now + PROBE_RTT_DURATION;
      this.#phaseRound = model.round;
      model.startRound();
    }
  }

  #endProbeRttIfDue(now: number): void {
    if (now <= this.#probeRttEndsAt) return;
    this.#model.onRttProbed(now);
    this.#probeRttRound = this.#model.round;
    this.#bounds.liftShortTerm();
    this.window = Math.max(this.window, this.#windowBeforeCut);
    if (this.#hasFilledPipe) this.#startDown(now);
    this.#enter(this.#hasFilledPipe ? CRUISE : STARTUP);
  }

  #restartFromIdle(now: number): void {
    this.#isRestarting = true;
    this.#model.endBunch(now);
    if (this.#phase === PROBE_RTT) this.#endProbeRttIfDue(now);
    else this.#pace(1);
  }

  // The rate and the window

  #pace(gain: number): void {
    // With no queue at all, every late timer leaves the link idle.
    const hasRoom = this.#bounds.shortTermRate === Infinity && !this.#showsQueue(this.#path.rtt.smoothed);
    const rate = gain * this.#bandwidth() * (hasRoom ? 1 + PACING_MARGIN : 1 - PACING_MARGIN);
    if (this.#hasFilledPipe || rate > this.#pacingRate) this.#pacingRate = rate;
  }

  #flightFor(gain: number, extra = 0): number {
    return Math.max(
      gain * this.#bdp() + extra,
      QUANTA_IN_FLIGHT * QUANTUM_MS * this.#bandwidth(),
      this.#minWindow(),
    );
  }

  #probeRttWindow(): number {
    return Math.max(PROBE_RTT.windowGain * this.#bdp(), QUANTUM_MS * this.#bandwidth(), this.#minWindow());
  }

  #sizeWindow(ackedBytes: number, spareBytes = 0): void {
    const phase = this.#phase;
    const bounds = this.#bounds;
    const { extraAcked, delivery } = this.#model;
    const target = this.#flightFor(
      phase.windowGain,
      extraAcked.value + (SPARE_PACKETS + (phase === UP ? 2 : 0)) * this.#path.segmentSize,
    );
    let { window } = this;
    if (this.#hasFilledPipe) window = Math.min(window + ackedBytes, target);
    else if (window < target || delivery.delivered < INITIAL_WINDOW) window += ackedBytes;
    window += STARTUP_EXTRA_GROWTH * spareBytes;

    if (phase === PROBE_RTT) window = Math.min(window, this.#probeRttWindow());
    const longTerm =
      phase === CRUISE || phase === PROBE_RTT ? bounds.flightWithHeadroom : bounds.longTermFlight;
    window = Math.min(window, longTerm, bounds.shortTermFlight, MAX_UNACKNOWLEDGED_BYTES);
    this.window = Math.max(window, this.#minWindow());
  }
}
