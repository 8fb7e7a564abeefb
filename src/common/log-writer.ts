/** Writes a log without waiting for its reader. What cannot be written is queued, up to a limit, and then dropped. */
import { constants } from 'node:fs';
import { toError } from './errors.ts';

/** The flags to open a log with. */
export const APPEND_NONBLOCKING =
  constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK | constants.O_NOCTTY;

const MAX_QUEUED_BYTES = 4 << 20;
const RETRY_MS = 20;
const REPORT_EVERY_MS = 10_000;
/** How long `finish` waits for a reader that takes nothing. */
const PATIENCE_MS = 1000;

export interface LogTarget {
  /** As a message calls it. */
  readonly name: string;
  /** What its records are. Default `lines`. */
  readonly unit?: string;
  /** Returns how many bytes it took. It throws EAGAIN if there is no room. */
  write(bytes: Buffer): number;
  readonly warn: (message: string) => void;
}

export class LogWriter {
  dropped = 0;
  /** The last write failed, and not for want of room in a pipe. */
  isFailing = false;

  readonly #target: LogTarget;
  /** Each is written on its own, because a pipe keeps a short write whole among those of other processes. */
  readonly #queue: { bytes: Buffer; records: number }[] = [];
  readonly #finishAtExit = (): void => void this.finish();
  #queuedBytes = 0;
  #retries: NodeJS.Timeout | undefined;
  #reported = { dropped: 0, at: -Infinity };

  constructor(target: LogTarget) {
    this.#target = target;
  }

  /** It keeps `bytes`, which hold this many whole `records`. */
  write(bytes: Buffer, records = 1): void {
    if (this.#queuedBytes < MAX_QUEUED_BYTES) {
      this.#queue.push({ bytes, records });
      this.#queuedBytes += bytes.length;
    } else this.dropped += records;
    this.#flush();
  }

  /** Blocks for as long as the reader keeps taking what is queued. Returns false if the rest had to be dropped. */
  finish(): boolean {
    for (let idleMs = 0; this.#queuedBytes > 0 && idleMs < PATIENCE_MS;) {
      const before = this.#queuedBytes;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, RETRY_MS);
      this.#flush();
      if (this.isFailing) break;
      idleMs = this.#queuedBytes < before ? 0 : idleMs + RETRY_MS;
    }
    const rest = this.#queue.splice(0);
    for (const { records } of rest) this.dropped += records;
    this.#queuedBytes = 0;
    this.#flush();
    return rest.length === 0;
  }

  #flush(): void {
    const { name, unit = 'lines', warn } = this.#target;
    try {
      for (let next; (next = this.#queue[0]);) {
        const written = this.#target.write(next.bytes);
        this.isFailing = false;
        this.#queuedBytes -= written;
        if (written < next.bytes.length) next.bytes = next.bytes.subarray(written);
        else this.#queue.shift();
      }
    } catch (thrown) {
      const { code, message } = toError(thrown) as NodeJS.ErrnoException;
      const wasFailing = this.isFailing;
      this.isFailing = code !== 'EAGAIN';
      if (this.isFailing && !wasFailing) warn(`cannot write ${name}: ${message}`);
    }
    const isBehind = this.#queue.length > 0;
    this.#setRetrying(isBehind);

    if (this.dropped === this.#reported.dropped) return;
    if (isBehind && performance.now() < this.#reported.at + REPORT_EVERY_MS) return;
    this.#reported = { dropped: this.dropped, at: performance.now() };
    const why = this.isFailing ? 'it cannot be written' : 'its reader did not keep up';
    warn(`dropped ${this.dropped} ${unit} of ${name} so far, because ${why}.`);
  }

  #setRetrying(isBehind: boolean): void {
    if (isBehind === (this.#retries !== undefined)) return;
    clearInterval(this.#retries);
    this.#retries = isBehind ? setInterval(() => this.#flush(), RETRY_MS).unref() : undefined;
    process[isBehind ? 'on' : 'off']('exit', this.#finishAtExit);
  }
}
