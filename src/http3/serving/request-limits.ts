/** Limits on how slow and how large a request may be, whichever protocol carries it. */
import type { RequestLimits, ServerStream } from '../api.ts';
import { Http3Error, invalidArgument } from '../errors.ts';

export type Limits = Required<RequestLimits>;

export const DEFAULT_LIMITS: Limits = {
  headersTimeoutMs: 60_000,
  bodyTimeoutMs: 300_000,
  maxBodySize: Infinity,
};

const SWEEPS_PER_TIMEOUT = 10;
const LONGEST_SWEEP_MS = 5000;
const NOT_WAITING = -1;

export function requestLimits(options: RequestLimits): Limits {
  const checked = (name: keyof Limits, min: number): number => {
    const value = options[name] ?? DEFAULT_LIMITS[name];
    if (value === Infinity || (Number.isSafeInteger(value) && value >= min)) return value;
    throw invalidArgument(
      `${name} must be a whole number from ${min}, or Infinity for no limit, not ${value}`,
    );
  };
  return {
    headersTimeoutMs: checked('headersTimeoutMs', 1),
    bodyTimeoutMs: checked('bodyTimeoutMs', 1),
    maxBodySize: checked('maxBodySize', 0),
  };
}

/** One timer looks over all requests this often, so that a request needs none of its own. */
export function sweepIntervalMs({ headersTimeoutMs, bodyTimeoutMs }: Limits): number {
  return Math.min(
    Math.ceil(Math.min(headersTimeoutMs, bodyTimeoutMs) / SWEEPS_PER_TIMEOUT),
    LONGEST_SWEEP_MS,
  );
}

export function startSweeping(limits: Limits, sweep: (elapsedMs: number) => void): NodeJS.Timeout {
  const intervalMs = sweepIntervalMs(limits);
  return setInterval(sweep, intervalMs, intervalMs).unref();
}

/** Adds up the sweeps that found something waiting, with no progress between them. */
export class Stall {
  #ms = NOT_WAITING;
  #progress = 0;

  /** `progress` is any number that changes when there is some. Returns how long there has surely been none. */
  measure(isWaiting: boolean, progress: number, elapsedMs: number): number {
    if (!isWaiting) this.#ms = NOT_WAITING;
    else this.#ms = this.#ms === NOT_WAITING || progress !== this.#progress ? 0 : this.#ms + elapsedMs;
    this.#progress = progress;
    return this.#ms;
  }
}

/** A request as its server knows it. */
export interface ServedRequest extends ServerStream {
  /** The final status, or 0. */
  readonly status: number;
  readonly bytesWritten: number;
  /** Answers in the handler's place. From then on `respond` and `abort` do nothing. */
  dismiss(status: number): void;
  /** For a handler's fault that nothing would catch: takes the request from it with a 500, and tells `onError`. */
  fault(error: Error): void;
}

export function bodyTooLarge({ maxBodySize }: Limits): Http3Error {
  const message = `the request's body is larger than ${maxBodySize} bytes; raise maxBodySize to accept it`;
  return new Http3Error('ERR_HTTP3_BODY_TOO_LARGE', message);
}

export function bodyStalled({ bodyTimeoutMs }: Limits): Http3Error {
  const message = `the request's body stood still for ${bodyTimeoutMs} ms; raise bodyTimeoutMs to wait longer`;
  return new Http3Error('ERR_HTTP3_TIMEOUT', message);
}
