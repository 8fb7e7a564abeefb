import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { MAX_TIMER_MS } from '../../common/runtime.ts';
import type { DatagramSocket } from '../../socket/contract.ts';
import type { Endpoint } from './endpoint.ts';

/** How long one event-loop turn may spend sending, so that ACKs and the application's timers get theirs. */
const TURN_BUDGET_MS = 0.4;

/** Turns and timers serve every connection, so they must not carry the async context of whoever woke one. */
const neutral = new AsyncResource('RingstackDriver');

/** The sockets that users gave to `listen`. A second user of one would take its handlers from the server. */
export const lentToServers = new WeakSet<DatagramSocket>();
/** The driver that the clients on a socket share. */
export const clientDrivers = new WeakMap<DatagramSocket, Driver>();

/** Runs an endpoint on the event loop. It is the only part of QUIC with a clock and a timer. */
export class Driver {
  readonly endpoint: Endpoint;
  #isTurnQueued = false;
  #timer: NodeJS.Timeout | undefined;
  #timerDueAt = Infinity;

  constructor(endpoint: Endpoint) {
    this.endpoint = endpoint;
    endpoint.onWake = this.#queueTurn;
  }

  get now(): number {
    return performance.now();
  }

  attach(socket: DatagramSocket): void {
    const { endpoint } = this;
    socket.onBatch = (batch) => endpoint.handleBatch(socket, batch, this.now);
    socket.onDrain = () => endpoint.handleDrain();
    socket.onError = (error) => endpoint.handleDeliveryError(socket, error);
  }

  /** A turn runs after the sockets have been read, so a late timer never overtakes the ACK that it waits for. */
  readonly #queueTurn = (): void => {
    if (this.#isTurnQueued) return;
    this.#isTurnQueued = true;
    neutral.runInAsyncScope(setImmediate, undefined, this.#onImmediate);
  };

  /** On Node 26, a socket's read may still be waiting as a tick. */
  readonly #onImmediate = (): void => process.nextTick(this.#runTurn);

  readonly #runTurn = (): void => {
    const { endpoint } = this;
    let now = this.now;
    const endAt = now + TURN_BUDGET_MS;
    endpoint.handleTimeout(now);
    let hasMore: boolean;
    while ((hasMore = endpoint.pollTransmit(now)) && (now = this.now) < endAt);

    this.#isTurnQueued = false;
    if (hasMore) this.#queueTurn();
    else this.#armTimer(endpoint.deadline, now);
  };

  readonly #onTimer = (): void => {
    this.#timerDueAt = Infinity;
    this.#queueTurn();
  };

  /** Deadlines mostly move later. A timer that fires early costs less than setting it anew each time. */
  #armTimer(deadline: number, now: number): void {
    if (deadline >= this.#timerDueAt && deadline < Infinity) return;
    clearTimeout(this.#timer);
    this.#timerDueAt = deadline;
    if (deadline === Infinity) return;
    const delay = Math.min(Math.max(Math.ceil(deadline - now), 0), MAX_TIMER_MS);
    // The sockets decide whether the process stays alive.
    this.#timer = setTimeout(this.#onTimer, delay).unref();
  }
}
