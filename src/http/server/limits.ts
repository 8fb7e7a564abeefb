/** Limits on how slow and how large a request may be, whichever protocol carries it. */
import type { RequestLimits } from '../../http3/api.ts';
import { Http3Error, invalidArgument } from '../../http3/errors.ts';

export type Limits = Required<RequestLimits>;

/** How long an upload may stand still once nobody waits for it. As long as node:http keeps an idle connection. */
export const UPLOAD_PATIENCE_MS = 5000;
/** A cancelled request frees its stream but not its handler, so the stream limit does not bound these. */
export const MAX_ABANDONED_HANDLERS = 1000;
/** How long a closing server waits for a client with no requests, which may well have gone. */
export const IDLE_CLIENT_GRACE_MS = 500;

const SWEEPS_PER_TIMEOUT = 10;
const LONGEST_SWEEP_MS = 5000;

export function requestLimits(options: RequestLimits): Limits {
  const checked = (name: keyof Limits, min: number, preset: number): number => {
    const value = options[name] ?? preset;
    if (value === Infinity || (Number.isSafeInteger(value) && value >= min)) return value;
    throw invalidArgument(
      `${name} must be a whole number from ${min}, or Infinity for no limit, not ${value}`,
    );
  };
  return {
    headersTimeoutMs: checked('headersTimeoutMs', 1, 60_000),
    bodyTimeoutMs: checked('bodyTimeoutMs', 1, 300_000),
    sendTimeoutMs: checked('sendTimeoutMs', 1, Infinity),
    maxBodySize: checked('maxBodySize', 0, Infinity),
  };
}

/** One timer looks over all requests this often, so that a request needs none of its own. */
export function sweepIntervalMs({ headersTimeoutMs, bodyTimeoutMs, sendTimeoutMs }: Limits): number {
  const shortest = Math.min(headersTimeoutMs, bodyTimeoutMs, sendTimeoutMs);
  return Math.min(Math.ceil(shortest / SWEEPS_PER_TIMEOUT), LONGEST_SWEEP_MS);
}

export function startSweeping(limits: Limits, sweep: (elapsedMs: number) => void): NodeJS.Timeout {
  const intervalMs = sweepIntervalMs(limits);
  return setInterval(sweep, intervalMs, intervalMs).unref();
}

/** Adds up the sweeps that found something waiting, with no progress between them. */
export class Stall {
  #ms = 0;
  #progress: number | undefined;

  /**
   * `progress` is any number that changes when there is some, or undefined while nothing waits. Returns how long
   * there has surely been none.
   */
  measure(progress: number | undefined, elapsedMs: number): number {
    this.#ms = progress !== undefined && progress === this.#progress ? this.#ms + elapsedMs : 0;
    this.#progress = progress;
    return this.#ms;
  }
}

export function bodyTooLarge({ maxBodySize }: Limits): Http3Error {
  const message = `the request's body is larger than ${maxBodySize} bytes; raise maxBodySize to accept it`;
  return new Http3Error('ERR_HTTP3_BODY_TOO_LARGE', message);
}

export function bodyStalled({ bodyTimeoutMs }: Limits): Http3Error {
  const message = `the request's body stood still for ${bodyTimeoutMs} ms; raise bodyTimeoutMs to wait longer`;
  return new Http3Error('ERR_HTTP3_TIMEOUT', message);
}

export function responseStalled({ sendTimeoutMs }: Limits): Http3Error {
  const message = `the client took none of the response for ${sendTimeoutMs} ms; raise sendTimeoutMs to wait longer`;
  return new Http3Error('ERR_HTTP3_TIMEOUT', message);
}
